"""Table 1: seconds per step, exact and with Barnes-Hut in both summaries, at the paper's sizes."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import torchctsne as ct
from experiments.benchmarks.steps import seconds_per_step
from experiments.study import Report, Settings
from torchctsne.backends import BarnesHut
from torchctsne.datasets import make_synthetic


class Size(NamedTuple):
    """A row of the paper's table. Generated rows of the same shape stand in for each of its data sets."""

    name: str
    n_rows: int
    n_features: int
    paper_exact: float
    paper_tree: float


SIZES = [
    Size("Synthetic", 1000, 10, 0.06, 0.01),
    Size("Adult", 1000, 6, 0.07, 0.01),
    Size("DBLP", 43_346, 64, 503.97, 0.45),
]
LARGEST = Size("Synthetic", 500_000, 128, 100_278, 9.1)
BACKENDS = {
    "exact": BarnesHut(theta=0),
    "per label": BarnesHut(),
    "histogram": BarnesHut(summary="histogram"),
}


def run(settings: Settings) -> Report:
    return Report(tables={"step_times": pd.DataFrame(time_steps(size, settings) for size in SIZES)})


def run_largest(settings: Settings) -> Report:
    return Report(tables={"step_times_500k": pd.DataFrame([time_steps(LARGEST, settings)])})


def time_steps(size: Size, settings: Settings) -> dict[str, Any]:
    """Time the loss, its gradient and an update, on a finished map with five labels."""
    X, labels, _ = make_synthetic(settings.pick(size.n_rows, quick=150), size.n_features, settings.seed)
    P, prior = ct.perplexity_affinities(X), ct.LabelPrior(labels)
    finished = ct.ConditionalTSNE(verbose=False, **settings.fit).fit_transform(X, labels)
    row: dict[str, Any] = {"size of": f"{size.name}, {len(X):,} × {size.n_features}"}
    for name, backend in BACKENDS.items():
        n_steps = int(np.clip(1e9 / len(X) ** 2, 1, 50)) if name == "exact" else 5
        loss = ct.CTSNELoss(P, prior, backend=backend)
        seconds = seconds_per_step(loss, finished, lambda Y: ct.optim.GainsSGD(Y, 1e-3), n_steps)
        row[f"{name}, ms"] = 1e3 * seconds
    return row | {"paper, exact, ms": 1e3 * size.paper_exact, "paper, θ = 0.5, ms": 1e3 * size.paper_tree}
