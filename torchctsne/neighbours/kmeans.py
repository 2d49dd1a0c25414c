"""k-means by Lloyd's algorithm."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp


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
        centres = sp.csr_array(((1 / sizes[cells]).astype(X.dtype), (cells, np.arange(len(X))))) @ X
    return cells, centres


def _nearest(X: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return (np.einsum("ij,ij->i", centres, centres) / 2 - X @ centres.T).argmin(axis=1)
