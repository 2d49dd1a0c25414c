"""Large fits, and placing many new rows."""

import time

import pandas as pd
from scipy.spatial import KDTree

from experiments.benchmarks.data import Workload
from experiments.benchmarks.isolated import fit_apart
from experiments.benchmarks.quality import Judge
from experiments.study import Report
from torchctsne import ConditionalTSNE
from torchctsne.datasets import make_synthetic

_NO_LIMIT = 3600.0
_WARM_UP_ROWS = 60_000  # enough to compile all that a large fit needs


def run(workload: Workload) -> Report:
    shrink = 1000 if workload.quick else 1
    grown, classes = workload.grown(1_000_000 // shrink)
    cases = [
        ("grown", "torchctsne", lambda: (grown[: len(grown) // 10], classes[: len(grown) // 10])),
        ("grown", "torchctsne", lambda: (grown, classes)),
        ("make_synthetic", "torchctsne, labels", lambda: make_synthetic(500_000 // shrink, 128, 0)[:2]),
    ]
    rows = []
    for source, name, make in cases:
        X, labels = make()
        fit = fit_apart(name, X, labels, workload.threads, _NO_LIMIT)
        judge = Judge(X, with_kl="labels" not in name, exact=False)
        rows.append(
            {
                "data": f"{source}, {len(X):,} × {X.shape[1]}",
                "labels": len(set(labels)) if "labels" in name else 1,
                "seconds": fit.seconds,
                "graph": fit.graph_seconds,
                "descent": fit.seconds - fit.graph_seconds,
                "peak GB": fit.peak_gb,
                "recall": judge.recall(fit.embedding),
                "KL": judge.loss and judge.kl(fit.embedding),
            }
        )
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
