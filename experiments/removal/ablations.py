"""What each stage of batch correction contributes: the scores with that stage switched off."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

from experiments.publish import markdown
from experiments.removal.comparison import fit_and_score, is_harmed
from experiments.removal.methods import ALIGNED, METHODS, PLAIN, Method, conditioned
from experiments.removal.runs import by_set, measure
from experiments.removal_sets import LabelledSet
from experiments.study import Settings
from torchctsne.alignment import choice, score
from torchctsne.alignment.constants import CAUTIOUS, WEIGHTS


def _with(replacements: dict[str, Any], X: np.ndarray, prior: np.ndarray, settings: Settings) -> np.ndarray:
    with mock.patch.multiple(score if "WEIGHTS" in replacements else choice, **replacements):
        return conditioned(X, prior, settings, align=True)


def _without_terms(*names: str) -> Method:
    return partial(_with, {"WEIGHTS": WEIGHTS | dict.fromkeys(names, 0.0)})


def _no_shifts(X: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return np.zeros((codes.max() + 1, X.shape[1]), X.dtype)


_METHODS: dict[str, Method] = {
    PLAIN: METHODS[PLAIN],
    ALIGNED: METHODS[ALIGNED],
    "No prior afterwards": partial(conditioned, align=True, beta=1),
    "No vote": partial(_with, {"voted_shifts": _no_shifts}),
    "No bold fit": partial(_with, {"BOLD": CAUTIOUS}),
    "No bold or neutral fit": partial(_with, {"BOLD": CAUTIOUS, "NEUTRAL": CAUTIOUS}),
    "Score without shape": _without_terms("shape"),
    "Score without mixing and evenness": _without_terms("mixing", "evenness"),
    "Score without tearing and warping": _without_terms("tearing", "warping"),
}


def report(sets: dict[str, LabelledSet], seeds: Sequence[Settings]) -> Iterator[str]:
    runs = measure(sets, _METHODS, seeds, fit_and_score)
    table = pd.DataFrame(
        {
            "Mixing": by_set(runs, "mixing").clip(upper=1).mean().map("{:.2f}".format),
            "Match": by_set(runs, "match").mean().map("{:.3f}".format),
            "Purity": by_set(runs, "purity").mean().map("{:.3f}".format),
            "Sets harmed": {title: int(is_harmed(runs, title).sum()) for title in _METHODS},
        }
    )
    yield f"Means over {len(sets)} sets:"
    yield markdown(table.loc[list(_METHODS)].reset_index(names="Method"))
