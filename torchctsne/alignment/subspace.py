"""The few directions in which the moves of many wide rows are fitted, several times faster."""

import numpy as np
from sklearn.utils.extmath import randomized_svd

from .._arrays import squared_lengths
from .._compiled import for_blocks
from .._labels import UNKNOWN, one_hot

_WIDE, _MANY = 256, 5000  # columns and rows; a fit of fewer is quick anyway
_COMPONENTS = 64
_SAMPLE = 3000  # rows
_MOST_CELLS = 128  # combinations of a label and a kept class
_BEYOND_CHANCE = 2  # times the squared length that the mean of so many rows has anyway
_OUTLYING = 25  # times the squared length of most rows
_BLOCK = 1024  # rows


def find_subspace(X: np.ndarray, codes: np.ndarray, classes: np.ndarray | None) -> np.ndarray | None:
    """Orthonormal axes: the leading principal components, and the ways in which the labels' means differ.

    None says that the rows are better taken whole.
    """
    if X.shape[1] < _WIDE or len(X) < _MANY:
        return None
    classes = np.full(len(X), UNKNOWN) if classes is None else classes
    cells = np.unique(codes * (classes.max() + 2) + classes, return_inverse=True)[1]
    if cells.max() >= _MOST_CELLS:
        return None
    sample = X[np.random.default_rng(0).permutation(len(X))[:_SAMPLE]]
    squares = squared_lengths(sample)
    sample = sample[squares <= _OUTLYING * np.quantile(squares, 0.9)]
    sample -= sample.mean(axis=0)
    axes = randomized_svd(sample, _COMPONENTS, n_iter=2, random_state=0)[2]
    variance_left = (squared_lengths(sample) - squared_lengths(sample @ axes.T)).mean()

    sizes = np.bincount(cells)
    means = one_hot(cells, len(sizes), X.dtype.type).T @ X / sizes[:, None]
    means = means - sizes @ means / len(X)
    is_clear = sizes * squared_lengths(means - means @ axes.T @ axes) > _BEYOND_CHANCE * variance_left
    return np.linalg.qr(np.vstack([axes, means[is_clear]]).T)[0].T.astype(X.dtype, order="C")


def coordinates(X: np.ndarray, axes: np.ndarray) -> np.ndarray:
    return np.vstack(for_blocks(lambda rows: X[rows] @ axes.T, len(X), _BLOCK))
