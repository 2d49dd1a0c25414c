"""How the time of `align_labels` grows with the rows, beside Harmony's."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

import torchctsne as ct
from experiments.methods.harmony import harmony
from experiments.publish import markdown
from experiments.removal.data import sampled
from experiments.removal.methods import HARMONY, installed
from experiments.removal_sets import LabelledSet
from experiments.study import Settings

Correction = Callable[[np.ndarray, np.ndarray, int], object]

_WARM_UP_ROWS, _QUICK_ROWS = 2000, 400
_CORRECTIONS: dict[str, Correction] = {
    "`align_labels`": lambda X, prior, _: ct.align_labels(X, prior),
    HARMONY: harmony,
}


def report(data: LabelledSet, seeds: Sequence[Settings]) -> Iterator[str]:
    data = sampled(data, seeds[0].pick(len(data.X), quick=_QUICK_ROWS))
    parts = [sampled(data, len(data.X) // divisor) for divisor in (4, 2, 1)]
    table = pd.DataFrame({"Rows": [f"{len(part.X):,}" for part in parts]})
    for title, correct in installed(_CORRECTIONS).items():
        _seconds(correct, sampled(data, _WARM_UP_ROWS), seed=0)  # which imports and compiles
        table[title] = [np.median([_seconds(correct, part, run.seed) for run in seeds]) for part in parts]
    yield "Seconds, the median over the seeds:"
    yield markdown(table)


def _seconds(correct: Correction, data: LabelledSet, seed: int) -> float:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        start = time.perf_counter()
        correct(data.X, data.prior, seed)
        return time.perf_counter() - start
