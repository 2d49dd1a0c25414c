"""What `keep` gains when the target is known for some rows, judged on the others."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

import torchctsne as ct
from experiments.publish import markdown
from experiments.removal.methods import ALIGNED, METHODS, PLAIN
from experiments.removal.runs import measure, summarise, unless_undefined
from experiments.removal_sets import LabelledSet
from experiments.study import Settings
from torchctsne.metrics import label_match

_KNOWN = 0.2  # of the rows
_WRONG = 0.1  # of those


class Annotation(NamedTuple):
    """The target of some rows, and None for the others."""

    right: np.ndarray
    partly_wrong: np.ndarray
    is_known: np.ndarray


Method = Callable[[LabelledSet, Annotation, Settings], np.ndarray]


def annotate(target: np.ndarray, seed: int) -> Annotation:
    rng = np.random.default_rng(seed)
    classes, codes = np.unique(target, return_inverse=True)
    known = rng.permutation(len(target))[: round(_KNOWN * len(target))]
    wrong = known[: round(_WRONG * len(known))]
    is_known = np.isin(np.arange(len(target)), known)

    right = target.astype(object)
    right[~is_known] = None
    other_codes = (codes[wrong] + rng.integers(1, len(classes), len(wrong))) % len(classes)
    partly_wrong = right.copy()
    partly_wrong[wrong] = classes[other_codes]
    return Annotation(right, partly_wrong, is_known)


def _keeping(data: LabelledSet, keep: np.ndarray, settings: Settings) -> np.ndarray:
    estimator = ct.ConditionalTSNE(align=True, **settings.fit)
    return estimator.fit(data.X, data.prior, keep=keep).embedding_


_METHODS: dict[str, Method] = {
    PLAIN: lambda data, _, settings: METHODS[PLAIN](data.X, data.prior, settings),
    ALIGNED: lambda data, _, settings: METHODS[ALIGNED](data.X, data.prior, settings),
    "`keep`": lambda data, known, settings: _keeping(data, known.right, settings),
    "`keep`, a tenth wrong": lambda data, known, settings: _keeping(data, known.partly_wrong, settings),
}


def report(sets: dict[str, LabelledSet], seeds: Sequence[Settings]) -> Iterator[str]:
    yield f"Match among the {1 - _KNOWN:.0%} of rows whose target no fit was given:"
    yield markdown(summarise(measure(sets, _METHODS, seeds, _fit_and_score), "match"))


def _fit_and_score(method: Method, data: LabelledSet, settings: Settings) -> dict[str, float]:
    annotation = annotate(data.target, settings.seed)
    Y = method(data, annotation, settings)
    others = ~annotation.is_known
    return {"match": unless_undefined(label_match, Y[others], data.prior[others], data.target[others])}
