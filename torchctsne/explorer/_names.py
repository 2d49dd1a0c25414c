"""Naming a map's clusters by the label and the features that set each apart from the rows around it."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from torchctsne._labels import as_numbers, holds_labels, members_of, one_hot
from torchctsne.io._table import Matrix
from torchctsne.plot._style import Categories

_FEWEST_ROWS = 8
_MOST_CLUSTERS = 200  # of a level
_WHOLE = 0.9  # a part with this share of its parent says nothing new
_LEAST_SHARE, _LEAST_EXCESS = 0.6, 0.3  # of a label inside, and over its share outside
_LEAST_EFFECT = 0.6  # Cohen's d
_LEAST_VARIANCE = 0.002  # of that of all rows, or a feature that is constant on both sides would have no d
_LOW_COUNTS = 0.75  # of a high value's effect: what a cluster has says more than what it lacks
_MOST_LABELS = 1000  # of a column


class Name(NamedTuple):
    label: str  # one or two that most of its rows share
    features: list[str]  # each with an arrow

    def __bool__(self) -> bool:
        return bool(self.label or self.features)


class Namer:
    """Takes a sample of the rows: their columns, and their features."""

    def __init__(self, columns: Mapping[str, pd.Series], features: Matrix) -> None:
        labels = {name: Categories.of(column) for name, column in columns.items() if holds_labels(column)}
        numbers = {name: as_numbers(column) for name, column in columns.items() if name not in labels}
        labels = {name: each for name, each in labels.items() if len(each.names) <= _MOST_LABELS}
        self._labels = [_spoken(name, label) for name, each in labels.items() for label in each.names]
        self._indicators = [one_hot(each.codes.astype(np.intp), len(each.names)) for each in labels.values()]
        self._features = [*features.names, *numbers]
        self._values = [_finite(features.values), *(_finite(column[:, None]) for column in numbers.values())]

    def names(self, codes: np.ndarray, parents: np.ndarray) -> Iterator[tuple[int, Name]]:
        """The clusters that are worth a name, the largest first, each against the rest of its parent."""
        sizes = np.bincount(codes)
        parent_of = np.zeros(len(sizes), np.intp)
        parent_of[codes] = parents
        around = np.bincount(parents)[parent_of]
        chosen = np.flatnonzero((sizes >= _FEWEST_ROWS) & (sizes < _WHOLE * around))
        chosen = chosen[np.argsort(-sizes[chosen], kind="stable")][:_MOST_CLUSTERS]
        if not len(chosen):
            return
        inside = one_hot(codes, len(sizes)).T.tocsr()[chosen]
        outside = one_hot(parents, parents.max() + 1).T.tocsr()[parent_of[chosen]] - inside
        sides = [sparse.diags_array(1 / side.sum(axis=1)) @ side for side in (inside, outside)]
        shares = [_means(side, self._indicators) for side in sides]
        for i, effects in enumerate(self._effects(sides)):
            size = sizes[chosen[i]]
            yield chosen[i], Name(self._label(shares[0][i], shares[1][i]), self._marks(effects, size))

    def _effects(self, sides: list[Any]) -> np.ndarray:
        """Cohen's d, with the two sides' variances weighed alike, so that one odd row names no cluster."""
        squares = [values.power(2) if sparse.issparse(values) else values**2 for values in self._values]
        inside, outside = (_means(side, self._values) for side in sides)
        variance = (sum(_means(side, squares) for side in sides) - inside**2 - outside**2) / 2
        overall = np.concatenate([np.ravel(each.mean(axis=0)) for each in squares])
        return (inside - outside) / np.sqrt(variance.clip(1e-300) + _LEAST_VARIANCE * overall)

    def _label(self, inside: np.ndarray, outside: np.ndarray) -> str:
        excess = np.where(inside >= _LEAST_SHARE, inside - outside, 0)
        telling = np.flatnonzero(excess >= _LEAST_EXCESS)
        best = (self._labels[j] for j in telling[np.argsort(-excess[telling], kind="stable")])
        return " · ".join(list(dict.fromkeys(best))[:2])

    def _marks(self, effects: np.ndarray, size: int) -> list[str]:
        if not len(effects):
            return []
        by_chance = np.sqrt(2 * np.log(20 * len(effects)) / size)
        strengths = np.where(effects > 0, effects, -_LOW_COUNTS * effects)
        strengths[np.abs(effects) < max(_LEAST_EFFECT, by_chance)] = 0
        best = [j for j in np.argsort(-strengths, kind="stable")[:2] if strengths[j] > strengths.max() / 3]
        return [f"{self._features[j]} {'↑' if effects[j] > 0 else '↓'}" for j in best]


def middles(Y: np.ndarray, codes: np.ndarray) -> dict[int, tuple[int, float]]:
    """For each code, its row that is nearest to its median, and the median distance from that."""
    found = {}
    for rows in members_of(codes):
        if len(rows):
            distances = np.linalg.norm(Y[rows] - np.median(Y[rows], axis=0), axis=1)
            found[codes[rows[0]]] = rows[distances.argmin()], float(np.median(distances))
    return found


def _spoken(column: str, label: str) -> str:
    """A label such as 3 or yes says nothing without its column."""
    is_bare = not any(map(str.isalpha, label)) or label.casefold() in ("true", "false", "yes", "no", "rest")
    return f"{column}: {label}" if is_bare else label


def _finite(values: Any) -> Any:
    """In float64, with gaps at the mean. Dense columns are centred, so that their squares do not cancel."""
    if sparse.issparse(values):
        values = sparse.csr_array(values).astype(np.float64)
        values.data[~np.isfinite(values.data)] = 0
        return values
    is_known = np.isfinite(values)
    mean = np.where(is_known, values, 0).sum(axis=0, dtype=np.float64) / is_known.sum(axis=0).clip(1)
    return np.where(is_known, values - mean, 0)


def _means(weights: Any, blocks: list[Any]) -> np.ndarray:
    products = (weights @ block for block in blocks)
    parts = [part.toarray() if sparse.issparse(part) else part for part in products]
    return np.hstack([np.zeros((weights.shape[0], 0)), *parts])
