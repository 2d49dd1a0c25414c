"""What only a new process can show."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from reference import blobs

import torchctsne as ct
from torchctsne._compiled import in_parallel, using_threads

ROOT = Path(ct.__file__).parents[1]


def run(code, folder, **environment):
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **environment}
    command = [sys.executable, "-c", code]
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=200)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_a_new_process_without_a_compiler_loads_fits_and_compiles_nothing(tmp_path):
    X, blob = blobs(150)
    model = ct.ConditionalTSNE(max_iter=20, align=True, random_state=0).fit(X, blob)
    model.save(tmp_path / "model.npz")
    places = model.transform(X + 0.5, blob)
    np.savez(tmp_path / "data.npz", X=X, blob=blob)
    code = """
import numpy as np, sklearn.base, torch, torchctsne as ct
from numba.core import event

X, blob = np.load("data.npz").values()
with event.install_recorder("numba:run_pass") as compiling:
    model = ct.load("model.npz")
    np.savez("found.npz", model.transform(X + 0.5, blob), sklearn.base.clone(model).fit_transform(X, blob))
print("passes", len(compiling.buffer))
print(ct.CTSNELoss(1 - np.eye(3)).backend_for(torch.empty(9000, 5)))
try:
    ct.ConditionalTSNE(backend="keops").fit(X)
except RuntimeError as error:
    print(error)
"""
    passes, fallback, refusal = run(code, tmp_path, PATH="", CXX="g++").splitlines()
    assert (passes, fallback) == ("passes 0", "Dense()")
    assert "Install g++" in refusal
    found_places, found_map = np.load(tmp_path / "found.npz").values()
    np.testing.assert_array_equal(found_places, places)
    np.testing.assert_array_equal(found_map, model.embedding_)


@pytest.mark.skipif(sys.platform != "linux", reason="forking after threads is for Linux only")
def test_a_forked_child_can_fit(tmp_path):
    code = """
import multiprocessing, numpy as np, torch

def fit():
    import torchctsne as ct
    X = np.random.default_rng(0).normal(size=(2500, 8))
    model = ct.ConditionalTSNE(perplexity=5, max_iter=5, align=True, random_state=0)
    return model.fit_transform(X, np.arange(len(X)) % 2)

def in_child():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(fit).get(timeout=90)

torch.set_num_threads(2)
torch.ones(10**6).sum()  # starts the threads that a child would wait for
before_import = in_child()
here = fit()
print(np.array_equal(before_import, here), np.array_equal(in_child(), here))
"""
    assert run(code, tmp_path).split() == ["True", "True"]


def test_a_cached_loop_goes_stale_with_its_helpers(tmp_path):
    package = tmp_path / "copy"
    (package / "_compiled").mkdir(parents=True)
    shutil.copy(ROOT / "torchctsne" / "_compiled" / "jit.py", package / "_compiled")
    (package / "loop.py").write_text(
        "from _compiled.jit import *\nfrom helper import number\n@compiled\ndef loop(): return number()"
    )
    for number in (1, 22):
        (package / "helper.py").write_text(
            f"from _compiled.jit import inlined\n@inlined\ndef number(): return {number}"
        )
        assert run("from loop import loop; print(loop())", package) == f"{number}\n"
    assert list(package.rglob("*.nbi"))


class Dropped:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_ctrl_c_stops_a_fit_even_where_python_drops_it():
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread gets signals")
    steps, usual = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            ct.ConditionalTSNE(callbacks=lambda step, *_: steps.append(bool(Dropped()))).fit(blobs(100)[0])
        with pytest.raises(KeyboardInterrupt), using_threads(2):
            in_parallel([lambda: bool(Dropped())] * 2 + [lambda: time.sleep(0.01)] * 9)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, usual)
    assert len(steps) == 1


def test_it_runs_with_no_writable_cache(tmp_path):
    shutil.copytree(
        ROOT / "torchctsne", tmp_path / "torchctsne", ignore=shutil.ignore_patterns("__pycache__")
    )
    for package in tmp_path.rglob("__init__.py"):
        (package.parent / "__pycache__").touch()  # a file in the folder's place stops even root
    code = """
import numpy as np, torchctsne as ct
P = ct.perplexity_affinities(1 - np.eye(4), 1, metric="precomputed")
print(ct.__file__, round(P.to_scipy().sum()))
"""
    nowhere = str(tmp_path / "torchctsne" / "__pycache__" / "home")
    path, total = run(code, tmp_path, HOME=nowhere, XDG_CACHE_HOME=nowhere, NUMBA_CACHE_DIR="").split()
    assert Path(path).is_relative_to(tmp_path)
    assert total == "1"
    assert not list(tmp_path.rglob("*.nbi"))
