"""Mini-batches: what an encoder learns in a given time, and a step's cost against the number of rows."""

import time
import tracemalloc
from itertools import islice, pairwise

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from numpy.typing import NDArray
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors
from torch import nn

import torchctsne as ct
from experiments.benchmarks.data import Workload
from experiments.study import Report

_SECONDS = 110  # of training, which leaves ten for the affinities
_SIZE, _WIDTH, _RATE = 256, 256, 0.008
_EARLY_SHARE, _EXAGGERATION = 0.1, 3.0


def run(workload: Workload) -> Report:
    X, labels = workload.rows()
    seen = len(X) * 6 // 7
    tables = {
        "batch_encoder": [_encoder(X, labels, seen, 0.2 if workload.quick else _SECONDS)],
        "batch_steps": [_step(count * len(X)) for count in (1, 10)],
    }
    return Report(tables={name: pd.DataFrame(rows) for name, rows in tables.items()})


def _encoder(X: NDArray, labels: NDArray, seen: int, seconds: float) -> dict[str, float]:
    """Train on the first rows, and score the others by their neighbours among those."""
    torch.manual_seed(0)
    began, rows = time.perf_counter(), torch.tensor((X - X[:seen].mean(axis=0)) / X[:seen].std())
    loss, widths = ct.CTSNELoss(ct.perplexity_affinities(X[:seen], 10)), [X.shape[1], *[_WIDTH] * 4]
    layers = [(nn.Linear(a, b), nn.LayerNorm(b), nn.SiLU()) for a, b in pairwise(widths)]
    network = nn.Sequential(*(part for layer in layers for part in layer), nn.Linear(_WIDTH, 2))
    optimizer, start, n_steps = (
        torch.optim.Adam(network.parameters(), betas=(0.9, 0.99), fused=True),
        time.perf_counter(),
        0,
    )
    while time.perf_counter() - start < seconds:
        for batch in loss.batches(_SIZE):
            if (progress := (time.perf_counter() - start) / seconds) >= 1:
                break
            optimizer.param_groups[0]["lr"] = _RATE * min(1 - progress, 50 * progress)
            optimizer.zero_grad()
            exaggeration = _EXAGGERATION ** max(0, 1 - progress / _EARLY_SHARE)
            loss(10 * network(rows[batch.rows]), exaggeration, batch=batch).backward()
            optimizer.step()
            n_steps += 1
    elapsed, Y = time.perf_counter() - began, network(rows).detach().numpy()
    before, after = (NearestNeighbors(n_neighbors=30).fit(Z[:seen]).kneighbors(Z[seen:])[1] for Z in (X, Y))
    return {
        "seconds": elapsed,
        "steps": n_steps,
        "10-neighbour accuracy": KNeighborsClassifier(10)
        .fit(Y[:seen], labels[:seen])
        .score(Y[seen:], labels[seen:]),
        "recall": (before[:, :, None] == after[:, None]).any(axis=2).mean(),
    }


def _step(n_rows: int) -> dict[str, float]:
    """Draw a batch and differentiate its loss, on a random graph with 1,000 labels."""
    rng = np.random.default_rng(0)
    ends = (np.repeat(np.arange(n_rows), 15), rng.integers(n_rows, size=15 * n_rows))
    P = sp.csr_array((np.ones(15 * n_rows, np.float32), ends), (n_rows, n_rows))
    loss, Y = (
        ct.CTSNELoss(P, ct.LabelPrior(np.arange(n_rows) % min(1000, n_rows // 9))),
        torch.randn(n_rows, 2),
    )
    epoch, stamps = loss.batches(_SIZE), []
    for _ in range(2):
        for batch in islice(epoch, 100):
            loss(Y[batch.rows].requires_grad_(), batch=batch).backward()
            stamps.append(time.perf_counter())
    tracemalloc.start()
    batch = next(iter(epoch))
    loss(Y[batch.rows].requires_grad_(), batch=batch).backward()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {
        "rows": n_rows,
        "step, ms": 1e3 * float(np.median(np.diff(stamps))),
        "sampler's peak, MB": peak / 1e6,
    }
