"""The ways in which a label may move, from stiff to supple. Each is fitted to its centroids' targets."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._arrays import squared_lengths
from .geometry import NEIGHBOURS, squared_distances

_INERTIA = 4  # so many rows' worth of weight asks each move to do nothing
_STIFFNESS = 24  # the same for a rotation, which has far more freedom


@dataclass(frozen=True, eq=False)
class Shift:
    """The same step for all rows."""

    step: np.ndarray

    @classmethod
    def fit(cls, start: np.ndarray, targets: np.ndarray, weights: np.ndarray, squared_radius: float) -> Self:
        return cls(weights @ (targets - start) / (weights.sum() + _INERTIA))

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return rows + self.step


@dataclass(frozen=True, eq=False)
class Procrustes:
    """A rotation, a scale and a shift (Schönemann 1966), which keep every row's neighbours."""

    matrix: np.ndarray
    offset: np.ndarray

    @classmethod
    def fit(cls, start: np.ndarray, targets: np.ndarray, weights: np.ndarray, squared_radius: float) -> Self:
        shares, d = weights / (weights.sum() + 1e-9), start.shape[1]
        centre = shares @ start
        ours, theirs = start - centre, targets - shares @ targets
        before, after = (
            weights @ squared_lengths(side) + _INERTIA * squared_radius for side in (ours, theirs)
        )
        rest = _STIFFNESS / (weights.sum() + _INERTIA) / d * np.eye(d)
        left, _, right = np.linalg.svd((ours.T * weights) @ theirs / before + rest)
        matrix = left @ right * np.sqrt(after / before)
        offset = Shift.fit(start, targets, weights, squared_radius)(centre) - centre @ matrix
        return cls(matrix.astype(start.dtype), offset.astype(start.dtype))

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self.matrix + self.offset

    def relative_to(self, other: Self) -> Self:
        """This move, and then the inverse of the other."""
        inverse = np.linalg.inv(other.matrix)
        return type(self)(self.matrix @ inverse, (self.offset - other.offset) @ inverse)


@dataclass(frozen=True, eq=False)
class KernelWarp:
    """Steps that vary smoothly among the centroids (kernel ridge regression). Rows follow the nearest."""

    centroids: np.ndarray
    steps: np.ndarray
    squared_width: float

    @classmethod
    def fit(cls, start: np.ndarray, targets: np.ndarray, weights: np.ndarray, squared_radius: float) -> Self:
        squares, k = squared_distances(start, start), min(NEIGHBOURS, len(start) - 1)
        width = float(
            np.clip(np.median(np.partition(squares, k)[:, k]), 1e-3 * squared_radius, squared_radius)
        )
        kernel, trust = _decay(squares / width).astype(np.float64), weights[:, None] / _INERTIA
        smoother = kernel @ np.linalg.solve(trust * kernel + np.eye(len(start)), np.diagflat(trust))
        wanted = targets - start
        steps = smoother @ wanted
        # Less what targets of random sign would give (James-Stein), so that mixed labels stay put.
        by_chance = smoother**2 @ squared_lengths(wanted - steps)
        steps *= np.maximum(1 - by_chance / (squared_lengths(steps) + 1e-30), 0)[:, None]
        return cls(start, steps.astype(start.dtype), width)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        gaps = 2 * squared_distances(rows, self.centroids.astype(rows.dtype)) / self.squared_width
        pulls = _decay(gaps - gaps.min(axis=1, keepdims=True))
        return rows + pulls @ self.steps / pulls.sum(axis=1, keepdims=True)

    def relative_to(self, other: Self) -> Self:
        """This move, less what the other does at the same positions."""
        theirs = other(self.centroids) - self.centroids
        return type(self)(self.centroids, self.steps - theirs, self.squared_width)


Move = Shift | Procrustes | KernelWarp


def _decay(x: np.ndarray) -> np.ndarray:
    return np.exp(-np.minimum(x, 30))  # anything smaller would end up subnormal, and slow all arithmetic
