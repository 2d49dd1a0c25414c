"""The ways in which a label may move, from stiff to supple. Each is fitted to where its sites should go."""

from collections.abc import Callable

import numpy as np

from .geometry import NEIGHBOURS, squared_distances, squared_lengths

Move = Callable[[np.ndarray], np.ndarray]
Fit = Callable[[np.ndarray, np.ndarray, np.ndarray, float], Move]

_INERTIA = 4  # so many rows' worth of weight asks each move to do nothing
_STIFFNESS = 24  # the same for a rotation, which has far more freedom


def shift(sites: np.ndarray, targets: np.ndarray, weights: np.ndarray, reach: float) -> Move:
    """The same step for all rows."""
    step = weights @ (targets - sites) / (weights.sum() + _INERTIA)
    return lambda rows: rows + step


def turn(sites: np.ndarray, targets: np.ndarray, weights: np.ndarray, reach: float) -> Move:
    """A rotation, a scale and a shift (Procrustes), which keep every row's neighbours."""
    shares, d = weights / (weights.sum() + 1e-9), sites.shape[1]
    centre = shares @ sites
    ours, theirs = sites - centre, targets - shares @ targets
    before, after = (weights @ squared_lengths(side) + _INERTIA * reach for side in (ours, theirs))
    rest = _STIFFNESS / (weights.sum() + _INERTIA) / d * np.eye(d)
    left, _, right = np.linalg.svd((ours.T * weights) @ theirs / before + rest)
    matrix = (left @ right * np.sqrt(after / before)).astype(sites.dtype)
    shifted = shift(sites, targets, weights, reach)(centre)
    return lambda rows: (rows - centre) @ matrix + shifted


def bend(sites: np.ndarray, targets: np.ndarray, weights: np.ndarray, reach: float) -> Move:
    """Steps that vary smoothly from site to site (kernel ridge regression). Rows follow the nearest sites."""
    squares, k = squared_distances(sites, sites), min(NEIGHBOURS, len(sites) - 1)
    width = float(np.clip(np.median(np.partition(squares, k)[:, k]), 1e-3 * reach, reach))
    kernel, trust = _decay(squares / width).astype(np.float64), weights[:, None] / _INERTIA
    smoother = kernel @ np.linalg.solve(trust * kernel + np.eye(len(sites)), np.diagflat(trust))
    asked = targets - sites
    steps = smoother @ asked
    # Less what requests of random sign would give (James-Stein), so that mixed labels stay put.
    by_chance = smoother**2 @ squared_lengths(asked - steps)
    steps *= np.maximum(1 - by_chance / (squared_lengths(steps) + 1e-30), 0)[:, None]

    def move(rows: np.ndarray) -> np.ndarray:
        gaps = 2 * squared_distances(rows, sites) / width
        pulls = _decay(gaps - gaps.min(axis=1, keepdims=True))
        return rows + pulls @ steps.astype(rows.dtype) / pulls.sum(axis=1, keepdims=True)

    return move


def _decay(x: np.ndarray) -> np.ndarray:
    return np.exp(-np.minimum(x, 30))  # anything smaller would end up subnormal, and slow all arithmetic
