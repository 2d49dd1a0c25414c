"""The time of one step: by the prior, and in a user's own loop."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

import torchctsne as ct
from experiments.benchmarks.data import Workload
from experiments.study import Report


def seconds_per_step(
    loss: torch.nn.Module,
    start: NDArray,
    make_optimizer: Callable[[Any], torch.optim.Optimizer],
    n_steps: int,
) -> float:
    """The median time of `loss(Y).backward()` and an optimiser's step, after a first that may compile."""
    Y = torch.nn.Parameter(torch.tensor(start))
    optimizer, stamps = make_optimizer([Y]), []
    for _ in range(n_steps + 1):
        optimizer.zero_grad()
        loss(Y).backward()
        optimizer.step()
        stamps.append(time.perf_counter())
    return float(np.median(np.diff(stamps)))


def run(workload: Workload) -> Report:
    X, _ = workload.rows()
    n_steps, rng = 3 if workload.quick else 100, np.random.default_rng(0)
    P, rows, maps = ct.perplexity_affinities(X), [], []
    for n_labels in (1, 10, min(1000, len(X) // 4)):
        labels = None if n_labels == 1 else rng.integers(n_labels, size=len(X))
        prior = None if labels is None else ct.LabelPrior(labels)
        estimator, finished = _estimator_step(X, labels)
        own = {
            f"own loop on {name}, ms": 1e3
            * seconds_per_step(ct.CTSNELoss(graph, prior), finished, _barely_moving, n_steps)
            for name, graph in (("P.thinned()", P.thinned()), ("P", P))
        }
        rows.append({"labels": n_labels, "estimator, ms": 1e3 * estimator} | own)
        maps.append(finished)
    priors = {
        "10 labels": ct.LabelPrior(rng.integers(10, size=len(X))),
        "a column of numbers": ct.ContinuousPrior(rng.normal(size=len(X))),
        "two factors of 10 labels": ct.LabelPrior(rng.integers(10, size=len(X)))
        + ct.LabelPrior(rng.integers(10, size=len(X))),
    }
    by_prior = [
        {"prior": name}
        | {
            f"{kind.__name__}, ms": 1e3 * seconds_per_step(kind(P, prior), maps[0], _barely_moving, n_steps)
            for kind in (ct.CTSNELoss, ct.LargeVisLoss)
        }
        for name, prior in priors.items()
    ]
    return Report(tables={"steps": pd.DataFrame(rows), "prior_steps": pd.DataFrame(by_prior)})


def _barely_moving(parameters: Any) -> torch.optim.Optimizer:
    return torch.optim.Adam(parameters, lr=1e-4)


def _estimator_step(X: NDArray, labels: NDArray | None) -> tuple[float, NDArray]:
    """The median of a default fit's last steps, which move every point, and its map."""
    stamps: list[float] = []
    model = ct.ConditionalTSNE(
        callbacks=lambda *_: stamps.append(time.perf_counter()), random_state=0, verbose=False
    )
    finished = model.fit_transform(X, labels)
    return float(np.median(np.diff(stamps[-50:]))), finished
