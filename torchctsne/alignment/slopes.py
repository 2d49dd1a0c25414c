"""What a shared trend leaves of a covariate's effect: a slope of each cluster's own.

This is clusterwise linear regression (Späth 1979). Each row goes to the line that predicts it best.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._arrays import squared_lengths
from .._kmeans import cluster
from .._labels import UNKNOWN, members_of

_ROWS = 6000
_ROWS_PER_LINE = 150  # for each covariate
_MOST_LINES = 24
_ROUNDS = 12
_RIDGE = 2.0  # rows' worth of weight on no slope
_CLEARLY_LESS = 0.95  # of the sum of squares without slopes


@dataclass(frozen=True, eq=False)
class LocalSlopes:
    intercepts: np.ndarray  # (line, column): where each passes at the covariates' mean
    slopes: np.ndarray  # (line, covariate, column)
    squared_width: float  # lines whose squared errors differ by less share a row

    @classmethod
    def fit(cls, X: np.ndarray, numbers: np.ndarray, classes: np.ndarray | None) -> Self | None:
        """None unless the slopes explain clearly more than clusters alone. No line joins kept classes."""
        rng = np.random.default_rng(0)
        rows = rng.permutation(len(X))[:_ROWS]
        X, numbers = X[rows].astype(np.float64), numbers[rows]
        classes = np.full(len(rows), UNKNOWN) if classes is None else classes[rows]
        lines, with_slopes, without = [], 0.0, 0.0
        n_lines = min(len(rows) / (_ROWS_PER_LINE * numbers.shape[1]), _MOST_LINES)
        for own in members_of(np.unique(classes, return_inverse=True)[1]):
            clusters = cluster(X[own], max(1, int(n_lines * len(own) / len(rows))), rng)
            fitted, errors = _fit_lines(X[own], numbers[own], clusters)
            lines.append(fitted)
            with_slopes += errors.sum()
            without += _fit_lines(X[own], 0 * numbers[own], clusters)[1].sum()
        coefficients = np.concatenate(lines)
        by_chance = len(coefficients) * numbers.shape[1] / len(rows)
        if with_slopes >= (_CLEARLY_LESS - by_chance) * without:
            return None
        return cls(coefficients[:, 0], coefficients[:, 1:], 2 * with_slopes / X.size + 1e-12)

    def displacement(self, X: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Along the lines, to the covariates' mean."""
        errors = _errors(X, numbers, self.intercepts, self.slopes)
        shares = np.exp((errors.min(axis=1, keepdims=True) - errors) / self.squared_width)
        shares /= shares.sum(axis=1, keepdims=True)
        weights = (shares[:, :, None] * numbers[:, None]).reshape(len(X), -1)
        return -weights @ self.slopes.reshape(-1, X.shape[1])


def _fit_lines(X: np.ndarray, numbers: np.ndarray, clusters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each line's intercept and slopes, and each row's squared error."""
    design = np.c_[np.ones(len(X)), numbers]
    ridge = np.diag([0] + [_RIDGE] * numbers.shape[1])
    for _ in range(_ROUNDS):
        members = members_of(np.unique(clusters, return_inverse=True)[1])
        lines = np.stack(
            [np.linalg.solve(design[own].T @ design[own] + ridge, design[own].T @ X[own]) for own in members]
        )
        errors = _errors(X, numbers, lines[:, 0], lines[:, 1:])
        clusters = errors.argmin(axis=1)
    return lines, errors.min(axis=1)


def _errors(X: np.ndarray, numbers: np.ndarray, intercepts: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    return np.stack(
        [squared_lengths(X - at - numbers @ slope) for at, slope in zip(intercepts, slopes, strict=True)],
        axis=1,
    )
