"""The ways to remove labels. Each ends in this package's t-SNE, and none sees the target."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import Any, TypeVar

import numpy as np
import pandas as pd

import torchctsne as ct
from experiments.methods.combat import combat
from experiments.methods.harmony import harmony
from experiments.methods.scanorama import scanorama
from experiments.study import Settings

Method = Callable[[np.ndarray, np.ndarray, Settings], np.ndarray]
T = TypeVar("T")

PLAIN, HARMONY, ALIGNED = "t-SNE", "Harmony", "`align=True`"
BASIC_RIVALS = [PLAIN, "Centred", "Z-scored", HARMONY]
RIVALS = [*BASIC_RIVALS, "ComBat", "Scanorama"]
_PACKAGES = {HARMONY: "harmonypy", "ComBat": "scanpy", "Scanorama": "scanorama"}


class RivalFailed(Exception):
    """Another package could not correct these rows."""


def plain(X: np.ndarray, prior: np.ndarray, settings: Settings) -> np.ndarray:
    return ct.ConditionalTSNE(**settings.fit).fit_transform(X)


def centred(X: np.ndarray, prior: np.ndarray, settings: Settings) -> np.ndarray:
    return plain(X - pd.DataFrame(X).groupby(prior).transform("mean").to_numpy(), prior, settings)


def z_scored(X: np.ndarray, prior: np.ndarray, settings: Settings) -> np.ndarray:
    """Give every label the same mean, and in each column the same spread: the usual one within labels."""
    by_label = pd.DataFrame(X).groupby(prior)
    spreads = by_label.transform("std", ddof=0).to_numpy()
    deviations = (X - by_label.transform("mean").to_numpy()) / np.where(spreads > 0, spreads, 1)
    return plain(deviations * np.sqrt(np.square(spreads).mean(axis=0)), prior, settings)


def after_harmony(X: np.ndarray, prior: np.ndarray, settings: Settings) -> np.ndarray:
    return plain(_corrected(harmony, X, prior, settings.seed), prior, settings)


def after_combat(X: np.ndarray, prior: np.ndarray, settings: Settings) -> np.ndarray:
    return plain(_corrected(combat, X, prior), prior, settings)


def after_scanorama(X: np.ndarray, prior: np.ndarray, settings: Settings) -> np.ndarray:
    return plain(_corrected(scanorama, X, prior), prior, settings)


def _corrected(rival: Callable[..., np.ndarray], *arguments: Any) -> np.ndarray:
    try:
        rows = rival(*arguments)
    except Exception as error:  # another package's errors have no common type
        raise RivalFailed(str(error) or type(error).__name__) from error
    if not np.isfinite(rows).all():
        raise RivalFailed("its rows are not finite")
    return rows


def conditioned(X: np.ndarray, prior: np.ndarray, settings: Settings, **options: Any) -> np.ndarray:
    return ct.ConditionalTSNE(**options, **settings.fit).fit_transform(X, prior)


def refitted(X: np.ndarray, prior: np.ndarray, settings: Settings, **options: Any) -> np.ndarray:
    """As the explorer does it: from the plain map."""
    return ct.explore(X, {"prior": prior}, prior="prior", **options, **settings.fit).map


METHODS: dict[str, Method] = {
    PLAIN: plain,
    "Centred": centred,
    "Z-scored": z_scored,
    HARMONY: after_harmony,
    "ComBat": after_combat,
    "Scanorama": after_scanorama,
    "ct-SNE": conditioned,
    ALIGNED: partial(conditioned, align=True),
}
REFITS: dict[str, Method] = {
    "ct-SNE": conditioned,
    "ct-SNE, other seeds": lambda X, prior, settings: conditioned(
        X, prior, replace(settings, seed=settings.seed + 100)
    ),
    "ct-SNE, refit": refitted,
    ALIGNED: partial(conditioned, align=True),
    f"{ALIGNED}, refit": partial(refitted, align=True),
}


def installed(methods: dict[str, T]) -> dict[str, T]:
    """The methods that can run here, and a warning for each other one."""
    absent = [title for title in methods if title in _PACKAGES and find_spec(_PACKAGES[title]) is None]
    for title in absent:
        warnings.warn(f"{title} is left out. To include it: pip install {_PACKAGES[title]}", stacklevel=1)
    return {title: method for title, method in methods.items() if title not in absent}
