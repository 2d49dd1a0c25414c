"""Cutting sparse rows into cells of like direction, by spherical k-means (Dhillon and Modha, 2001)."""

import math

import numpy as np
import scipy.sparse as sp
from sklearn.preprocessing import normalize

from .._compiled import for_blocks
from .._kmeans import k_means

_COLUMNS = 4096  # that the centres have: those with the largest sums of squares
_CELLS_PER_ROOT = 0.6  # times the square root of the number of rows
_TRAINING_ROWS_PER_CELL = 100
_LLOYD_ROUNDS = 6
_STRAY = 0.6  # of the usual cosine between a row and its centre
_BLOCK = 1024  # rows


class Topics:
    """The cell of each row, and whether it is a stray: so unlike every centre that its cell says little."""

    def __init__(self, X: sp.csr_array, rng: np.random.Generator) -> None:
        rows = normalize(X.astype(np.float64), copy=False).astype(np.float32)
        self._rows = rows[:, np.argsort(-np.bincount(rows.indices, rows.data**2), kind="stable")[:_COLUMNS]]
        n_cells = math.ceil(_CELLS_PER_ROOT * math.sqrt(X.shape[0]))
        sample = self._rows[rng.permutation(X.shape[0])[: _TRAINING_ROWS_PER_CELL * n_cells]]
        _, centres = k_means(sample, sample[:n_cells], _LLOYD_ROUNDS, lambda *given: _nearest(*given)[0])
        self.count, self._centres = centres.shape[0], _as_columns(centres)
        self.cells, cosines = _nearest(self._rows, centres)
        self.is_stray = cosines < _STRAY * np.median(cosines)

    def gaps(self, rows: np.ndarray) -> np.ndarray:
        """From each of these rows to each centre: the lower, the nearer."""
        return -(self._rows[rows] @ self._centres)


def _as_columns(centres: sp.csr_array) -> np.ndarray:
    return normalize(centres).T.toarray(order="C")


def _nearest(rows: sp.csr_array, centres: sp.csr_array) -> tuple[np.ndarray, ...]:
    """Each row's centre, and their cosine."""
    columns = _as_columns(centres)

    def find(block: slice) -> tuple[np.ndarray, np.ndarray]:
        cosines = rows[block] @ columns
        return cosines.argmax(axis=1), cosines.max(axis=1)

    return tuple(map(np.concatenate, zip(*for_blocks(find, rows.shape[0], _BLOCK), strict=True)))
