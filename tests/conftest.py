import os
import shutil
from pathlib import Path

if "PYTEST_XDIST_WORKER" in os.environ:  # threads that spin would starve the other worker
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    os.environ.setdefault("OMP_WAIT_POLICY", "passive")

import pytest
import torch

# It must be set up before the first backward pass, and rests on private functions of recent releases.
if torch.__version__ >= "2.13":
    import simulated_device
else:
    collect_ignore = ["test_devices.py"]

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
SLOW_FILES = (
    "test_loss",
    "test_distributed",
    "test_processes",
    "test_experiments",
    "test_estimators",
    "test_explorer",
)
DEVICES = ["cpu"] + ["cuda"] * torch.cuda.is_available()

COMPILER = str(Path(__file__).with_name("quick-compiler"))
if os.environ.get("CXX", COMPILER) == COMPILER and shutil.which("g++"):
    # The unoptimised formulas get a cache of their own, so that no real fit ever loads them.
    KEOPS_CACHE = (
        Path(__file__).resolve().parents[1]
        / ".pytest_cache"
        / f"keops{os.environ.get('PYTEST_XDIST_WORKER', '')}"
    )
    KEOPS_CACHE.mkdir(parents=True, exist_ok=True)
    os.environ.update(CXX=COMPILER, KEOPS_CACHE_FOLDER=str(KEOPS_CACHE))


def pytest_addoption(parser):
    parser.addoption(
        "--simulated", action="store_true", help="run only the device tests, on the simulated one"
    )


def pytest_generate_tests(metafunc):
    if "device" in metafunc.fixturenames:
        devices = [simulated_device.SIM] if metafunc.config.option.simulated else DEVICES
        metafunc.parametrize("device", list(map(torch.device, devices)), ids=str)


def pytest_collection_modifyitems(config, items):
    items.sort(
        key=lambda item: item.path.stem not in SLOW_FILES
    )  # or one worker would end long after the other
    if config.option.simulated:  # KeOps has no kernels for it
        items[:] = [
            item for item in items if "device" in item.fixturenames and "keops" not in item.name.lower()
        ]


@pytest.fixture(scope="session")
def data_file():
    """Find a real data set by its file name. The sets are not ours to ship, so tests skip without them."""

    def find(name):
        if not (DATA / name).exists():
            pytest.skip(f"the real data set {name} is not beside the project")
        return DATA / name

    return find
