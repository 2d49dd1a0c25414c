"""Large fits, and the cost of compiling."""

import tempfile

import pandas as pd

from experiments.benchmarks.data import Workload, generate
from experiments.benchmarks.isolated import fit_apart
from experiments.benchmarks.quality import Judge
from experiments.study import Report
from torchctsne.datasets import make_synthetic

_NO_LIMIT = 3600.0


def run(workload: Workload) -> Report:
    shrink = 1000 if workload.quick else 1
    cases = [
        ("generated", "torchctsne", lambda: generate(100_000 // shrink)),
        ("generated", "torchctsne", lambda: generate(1_000_000 // shrink)),
        ("make_synthetic", "torchctsne, labels", lambda: make_synthetic(500_000 // shrink, 128, 0)[:2]),
    ]
    rows = []
    for source, name, make in cases:
        X, labels = make()
        fit = fit_apart(name, X, labels, workload.threads, _NO_LIMIT)
        rows.append(
            {
                "data": f"{source}, {len(X):,} × {X.shape[1]}",
                "labels": len(set(labels)) if "labels" in name else 1,
                "seconds": fit.seconds,
                "graph": fit.graph_seconds,
                "descent": fit.seconds - fit.graph_seconds,
                "peak GB": fit.peak_gb,
                "recall": Judge(X, with_kl=False).recall(fit.embedding),
            }
        )
    return Report(tables={"scaling": pd.DataFrame(rows)})


def run_compile(workload: Workload) -> Report:
    """How much longer a process's first fit takes than its second: with an empty cache, then a full one."""
    X, labels = generate(9000)
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        for process in ("first after installing", "later"):
            fit = fit_apart(
                "torchctsne, labels", X, labels, workload.threads, _NO_LIMIT, NUMBA_CACHE_DIR=cache
            )
            rows.append(
                {"process": process, "extra seconds, imports included": fit.warm_up_seconds - fit.seconds}
            )
    return Report(tables={"compile": pd.DataFrame(rows)})
