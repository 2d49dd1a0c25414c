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


def run(workload: Workload) -> Report:
    rows = []
    for n_ranks in (1, 2):
        with tempfile.TemporaryDirectory() as folder:
            np.save(Path(folder, "X.npy"), workload.rows()[0])
            torchrun = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={n_ranks}"]
            meeting = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
            variables = environment(threads=1, GLOO_SOCKET_IFNAME=_LOOPBACK)
            subprocess.run([*torchrun, *meeting, "-m", __name__, folder], cwd=ROOT, env=variables, check=True)
            each = pd.DataFrame(json.loads(file.read_text()) for file in Path(folder).glob("*.json"))
        rows.append({"ranks": n_ranks} | each.max().to_dict())
    table = pd.DataFrame(rows)
    return Report(tables={"ranks": table.assign(**{"speed-up": table["seconds"][0] / table["seconds"]})})


def _one_rank(folder: Path) -> None:
    dist.init_process_group("gloo")
    X = np.load(folder / "X.npy")
    model = ct.ConditionalTSNE(process_group="world", random_state=0, verbose=False).fit(
        X[:20_000]
    )  # warms up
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
    _one_rank(Path(sys.argv[1]))
