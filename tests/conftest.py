import os
import shutil
from pathlib import Path

import pytest
import torch

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
DEVICES = ["cpu"] + ["cuda"] * torch.cuda.is_available()

if "CXX" not in os.environ and shutil.which("g++"):
    # The unoptimised formulas get a cache of their own, so that no real fit ever loads them.
    KEOPS_CACHE = Path(__file__).resolve().parents[1] / ".pytest_cache" / "keops"
    KEOPS_CACHE.mkdir(parents=True, exist_ok=True)
    os.environ.update(
        CXX=str(Path(__file__).with_name("quick-compiler")), KEOPS_CACHE_FOLDER=str(KEOPS_CACHE)
    )


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture(scope="session")
def data_file():
    """Find a real data set by its file name. The sets are not ours to ship, so tests skip without them."""

    def find(name):
        if not (DATA / name).exists():
            pytest.skip(f"the real data set {name} is not beside the project")
        return DATA / name

    return find
