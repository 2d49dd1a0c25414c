"""k-means by Lloyd's algorithm."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ._arrays import median_row, squared_lengths

_LLOYD_ROUNDS = 4


def k_means(
    X: np.ndarray,
    centres: np.ndarray,
    n_rounds: int,
    nearest: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's cell and the cells' centres, from these first ones. An empty cell is dropped.

    `nearest(X, centres)` may replace the plain search for each row's centre.
    """
    for _ in range(n_rounds):
        found = (nearest or _nearest)(X, centres)
        _, cells, sizes = np.unique(found, return_inverse=True, return_counts=True)
        centres = sp.csr_array(((1 / sizes[cells]).astype(X.dtype), (cells, np.arange(len(cells))))) @ X
    return cells, centres


def cluster(X: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Each row's cell, of `count` or fewer. As in k-means++, seeds lie apart, so a rare cluster gets one."""
    if count >= len(X):
        return np.arange(len(X))
    X = X - median_row(X).astype(np.float64)
    seeds, gaps, lengths = [0], np.full(len(X), np.inf), squared_lengths(X)
    lucks = rng.random((count - 1, len(X)))
    for luck in lucks * lucks * lucks:
        np.minimum(gaps, lengths + lengths[seeds[-1]] - 2 * (X @ X[seeds[-1]]), out=gaps)
        seeds.append(int((gaps * luck).argmax()))
    return k_means(X, X[seeds], _LLOYD_ROUNDS)[0]


def _nearest(X: np.ndarray, centres: np.ndarray) -> np.ndarray:
    products = X @ centres.T
    return np.subtract(squared_lengths(centres) / 2, products, out=products).argmin(axis=1)
