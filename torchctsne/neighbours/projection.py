"""Wide rows in their leading principal components, where a search for candidates is several times cheaper.

What the components leave of two rows, r and s, adds |r|² + |s|² − 2|r||s| cos to their squared distance.
With the cosine that is usual between neighbours, that is (|s| − |r| cos)² and a term of the query alone.
So one more coordinate holds |s| for a point, and |r| cos for a query.
"""

from typing import NamedTuple, Self

import numpy as np
from sklearn.utils.extmath import randomized_svd

from .._compiled import for_blocks, serial_blas
from .scaled import Points

_ROWS_PER_AXIS = 24  # in the sample that finds the axes
_BLOCK = 512  # rows


class Projection(NamedTuple):
    points: np.ndarray
    cosine: float

    @classmethod
    def of(cls, X: Points, width: int, pairs: np.ndarray, rng: np.random.Generator) -> Self:
        """Project X to so many coordinates in all. `pairs` has two rows, with the numbers of neighbours."""
        sample = X[rng.permutation(len(X))[: _ROWS_PER_AXIS * width]]
        centre, points = sample.mean(axis=0), np.empty((len(X), width), np.float32)

        def project(block: slice) -> None:
            rows = X[block] - centre
            points[block, :-1] = along = rows @ axes.T
            points[block, -1] = np.sqrt((_squares(rows) - _squares(along)).clip(0))

        with serial_blas():
            sample = (sample - centre) / (abs(sample).max() or 1)
            axes = randomized_svd(sample, width - 1, n_iter=2, random_state=0)[2]
            for_blocks(project, len(X), _BLOCK)
            r, s = (X[rows] - centre - points[rows, :-1] @ axes for rows in pairs)
        lengths = np.sqrt(_squares(r)) * np.sqrt(_squares(s))
        return cls(points, float(np.mean((r * s).sum(axis=1) / lengths.clip(1e-30))))

    def queries(self, numbers: np.ndarray) -> np.ndarray:
        rows = self.points.take(numbers, axis=0)
        rows[:, -1] *= self.cosine
        return rows


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)
