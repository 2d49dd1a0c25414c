"""Large fits, and placing many new rows."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from experiments.benchmarks.data import Workload
from experiments.benchmarks.isolated import fit_apart
from experiments.benchmarks.quality import Judge
from experiments.study import Report
from torchctsne import ConditionalTSNE

_SIZES = (100_000, 1_000_000, 5_000_000)
_MOST_FOR_KL = 1_000_000  # rows; the judge takes more memory than the fit
_NO_LIMIT = 3600.0
_WARM_UP_ROWS = 60_000  # enough to compile all that a large fit needs


def run(workload: Workload) -> Report:
    """The rows are mapped from a file, whose pages count towards the peak once they have been read."""
    rows, sizes = [], [size // (1000 if workload.quick else 1) for size in _SIZES]
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder, "X.npy"), workload.grown(max(sizes))[0])
        for size in sizes:
            X = np.load(file, mmap_mode="r")[:size]
            np.save(part := Path(folder, "part.npy"), X)
            fit = fit_apart("torchctsne", part, np.zeros(size, np.uint8), workload.threads, _NO_LIMIT)
            judge = Judge(X, with_kl=size <= _MOST_FOR_KL, exact=False, n_rows=1000)
            rows.append(
                {
                    "grown rows": f"{size:,}",
                    "seconds": fit.seconds,
                    "graph": fit.graph_seconds,
                    "descent": fit.seconds - fit.graph_seconds,
                    "peak GB": fit.peak_gb,
                    "recall": judge.recall(fit.embedding),
                    "KL": judge.loss and judge.kl(fit.embedding),
                }
            )
            del judge
    return Report(tables={"scaling": pd.DataFrame(rows)})


def run_transform(workload: Workload) -> Report:
    """Purity is the share of a new row's 30 nearest fitted points in the map that have its class."""
    n_fitted, n_new = (600, 100) if workload.quick else (600_000, 100_000)
    X, labels = workload.grown(n_fitted + n_new)
    model = ConditionalTSNE(random_state=0, verbose=False)
    model.fit(X[:_WARM_UP_ROWS]).transform(X[-10:])
    start = time.perf_counter()
    model.fit(X[:n_fitted])
    fitted = time.perf_counter()
    places = model.transform(X[n_fitted:])
    seconds = time.perf_counter() - fitted
    nearest = KDTree(model.embedding_).query(places, 30)[1]
    row = {"fitted rows": n_fitted, "new rows": n_new, "fit, s": fitted - start, "transform, s": seconds}
    row |= {
        "ratio": seconds / (fitted - start),
        "purity": (labels[nearest] == labels[n_fitted:, None]).mean(),
    }
    return Report(tables={"transform": pd.DataFrame([row])})
