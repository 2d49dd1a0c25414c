"""What a process pays before its work begins: compiling, and imports."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmarks.data import Workload, generate
from experiments.benchmarks.isolated import environment, fit_apart
from experiments.study import Report

_RUNS = 15


def run_compile(workload: Workload) -> Report:
    """How much longer a process's first fit takes than its second: with an empty cache, then a full one."""
    X, labels = generate(9000)
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        for process in ("first after installing", "later"):
            fit = fit_apart(
                "torchctsne, labels", X, labels, workload.threads, workload.limit, NUMBA_CACHE_DIR=cache
            )
            rows.append(
                {"process": process, "extra seconds, imports included": fit.warm_up_seconds - fit.seconds}
            )
    return Report(tables={"compile": pd.DataFrame(rows)})


def run_command(workload: Workload) -> Report:
    """The median time of `embed` on a small table, and of importing torch, run in turn."""
    with tempfile.TemporaryDirectory() as folder:
        table, output = workload.table_in(Path(folder)), Path(folder, "map.csv")
        commands = {
            'python -c "import torch"': ["-c", "import torch"],
            "torchctsne embed --prior batch": [
                "-m",
                "torchctsne",
                "embed",
                str(table),
                "--prior=batch",
                f"--output={output}",
            ],
        }

        def seconds(arguments: list[str]) -> float:
            start = time.perf_counter()
            subprocess.run(
                [sys.executable, *arguments],
                env=environment(workload.threads),
                check=True,
                capture_output=True,
            )
            return time.perf_counter() - start

        runs = [list(map(seconds, commands.values())) for _ in range(2 if workload.quick else 1 + _RUNS)]
    medians = np.median(runs[1:], axis=0)  # the first may compile
    return Report(
        tables={
            "command": pd.DataFrame(
                {"command": list(commands), "seconds": medians, "ratio": medians / medians[0]}
            )
        }
    )
