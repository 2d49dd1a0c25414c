"""Small tools for groups of rows, and the distances and links between them."""

import numpy as np
import scipy.sparse as sp


def membership(codes: np.ndarray) -> sp.csr_array:
    """The matrix that sums rows by code."""
    return sp.csr_array((np.ones(len(codes), np.float32), (codes, np.arange(len(codes)))))


def sparse_rows(indices: np.ndarray, values: np.ndarray, n_columns: int) -> sp.csr_array:
    """The matrix with each row's values at its indices, leaving out zeros and the index −1."""
    kept = (indices >= 0) & (values != 0)
    starts = np.concatenate([[0], kept.sum(axis=1).cumsum()])
    return sp.csr_array((values[kept], indices[kept], starts), shape=(len(indices), n_columns))


def squared_lengths(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i", vectors, vectors)


def squared_distances(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    return np.maximum(squared_lengths(A)[:, None] + squared_lengths(B) - 2 * A @ B.T, 0)


def closeness(squared_distance: np.ndarray, reach: float) -> np.ndarray:
    """Tukey's weight: 1 at no distance, and exactly 0 once the squared distance is `reach`."""
    return np.square(1 - np.minimum(squared_distance, reach) / reach)
