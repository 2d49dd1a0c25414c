"""One fit shared among processes of one thread each, started by torchrun on this machine."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch.distributed as dist

import torchctsne as ct
from experiments.benchmarks.data import Workload
from experiments.benchmarks.isolated import ROOT, environment, peak_gb
from experiments.study import Report

_LOOPBACK = "lo" if sys.platform == "linux" else "lo0"
_ROWS = 1_000_000
_TURNS = 5  # of each case, whose median counts


def run(workload: Workload) -> Report:
    """Two fits that share nothing show the most that a second core of this machine can give."""
    cases = {
        "One rank": (1, "world"),
        "Two ranks": (2, "world"),
        "Two fits of their own at once": (2, "alone"),
    }
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "X.npy"), workload.grown(_ROWS)[0])
        runs = [{"run": name} | _launch(folder, *case) for _ in range(_TURNS) for name, case in cases.items()]
    by_case = pd.DataFrame(runs).groupby("run", sort=False)
    table = by_case.median()
    table.insert(1, "fastest", by_case["seconds"].min())
    table.insert(2, "slowest", by_case["seconds"].max())
    table["speed-up"] = [1, 1, 2] / table["seconds"] * table["seconds"].iloc[0]
    return Report(tables={"ranks": table.reset_index()})


def _launch(folder: str, n_processes: int, group: str) -> dict[str, float]:
    torchrun = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={n_processes}"]
    meeting = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    variables = environment(threads=1, GLOO_SOCKET_IFNAME=_LOOPBACK)
    subprocess.run([*torchrun, *meeting, "-m", __name__, folder, group], cwd=ROOT, env=variables, check=True)
    each = [json.loads(Path(folder, f"{rank}.json").read_text()) for rank in range(n_processes)]
    return pd.DataFrame(each).max().to_dict()


def _one_rank(folder: Path, group: str | None) -> None:
    dist.init_process_group("gloo")
    X = np.load(folder / "X.npy", mmap_mode="r")
    model = ct.ConditionalTSNE(process_group=group, random_state=0, verbose=False)
    model.fit(X[:20_000])  # to warm up
    dist.barrier()
    start = time.perf_counter()
    model.fit(X)
    result = {
        "seconds": time.perf_counter() - start,
        "peak GB per rank": peak_gb(),
        "KL": model.kl_divergence_,
    }
    (folder / f"{dist.get_rank()}.json").write_text(json.dumps(result))
    dist.destroy_process_group()


if __name__ == "__main__":
    _one_rank(Path(sys.argv[1]), "world" if sys.argv[2] == "world" else None)
