"""Other losses and other shapes of data, as multiples of the plain t-SNE fit."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

import torchctsne as ct
from experiments.benchmarks.data import Workload, generate_texts
from experiments.study import Report


def run(workload: Workload) -> Report:
    """Each is the best of three, since the first call compiles."""
    X, labels = workload.rows()
    texts = generate_texts(len(X) * 4 // 7)[0]
    few = X[: len(X) // 7]
    cases: dict[str, Callable[[], Any]] = {
        f"t-SNE of {len(X):,} rows": partial(ct.ConditionalTSNE(random_state=0).fit, X),
        "UMAP": partial(ct.ConditionalUMAP(random_state=0).fit, X),
        "UMAP, labels": partial(ct.ConditionalUMAP(random_state=0).fit, X, labels),
        "LargeVis": partial(ct.ConditionalLargeVis(random_state=0).fit, X),
        f"5-D t-SNE of {len(few):,} rows": partial(ct.ConditionalTSNE(5, random_state=0).fit, few),
        f"graph of {texts.shape[0]:,} texts": partial(ct.perplexity_affinities, texts, metric="cosine"),
    }
    rounds = [
        {name: _seconds(case) for name, case in cases.items()} for _ in range(1 if workload.quick else 3)
    ]
    seconds = pd.DataFrame(rounds).min()
    table = pd.DataFrame({"seconds": seconds, "multiple": seconds / seconds.iloc[0]})
    return Report(tables={"shapes": table.rename_axis("fit").reset_index()})


def _seconds(case: Callable[[], Any]) -> float:
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        case()
    return time.perf_counter() - start
