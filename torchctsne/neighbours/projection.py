"""Wide rows in their leading principal components, where a search for candidates is several times cheaper.

What the components leave of two rows, r and s, adds |r|² + |s|² − 2|r||s| cos to their squared distance.
With the cosine that is usual between neighbours, that is (|s| − |r| cos)² and a term of the query alone.
So one more coordinate holds |s| for a point, and |r| cos for a query. With a cosine of 1, no distance
comes out too long.
"""

from typing import NamedTuple, Self

import numpy as np
from sklearn.utils.extmath import randomized_svd

from .._arrays import squared_lengths
from .._compiled import for_blocks, serial_blas
from .scaled import Points

_ROWS_PER_AXIS = 24  # in the sample that finds the axes
_ROUNDING = 4e-3  # of a row's length: the last coordinate is the root of a difference of squares
_BLOCK = 512  # rows


class Projection(NamedTuple):
    points: np.ndarray
    centre: np.ndarray
    axes: np.ndarray
    cosine: float = 1.0

    @classmethod
    def of(cls, X: Points, width: int, rng: np.random.Generator) -> Self:
        """Project X to so many coordinates in all."""
        sample = X[rng.permutation(len(X))[: _ROWS_PER_AXIS * width]]
        centre, points = sample.mean(axis=0), np.empty((len(X), width), np.float32)

        def project(block: slice) -> None:
            rows = X[block] - centre
            points[block, :-1] = along = rows @ axes.T
            points[block, -1] = np.sqrt((squared_lengths(rows) - squared_lengths(along)).clip(0))

        with serial_blas():
            sample = (sample - centre) / (abs(sample).max() or 1)
            axes = randomized_svd(sample, width - 1, n_iter=2, random_state=0)[2]
            for_blocks(project, len(X), _BLOCK)
        return cls(points, centre, axes)

    def with_cosine_between(self, X: Points, rows: np.ndarray, neighbours: np.ndarray) -> Self:
        with serial_blas():
            r, s = (X[at] - self.centre - self.points[at, :-1] @ self.axes for at in (rows, neighbours))
        lengths = np.sqrt(squared_lengths(r)) * np.sqrt(squared_lengths(s))
        return self._replace(cosine=float(np.mean((r * s).sum(axis=1) / lengths.clip(1e-30))))

    def queries(self, numbers: np.ndarray) -> np.ndarray:
        rows = self.points.take(numbers, axis=0)
        rows[:, -1] *= self.cosine
        return rows

    def rounding(self, numbers: np.ndarray) -> np.ndarray:
        """How much too long float32 may make a distance from these points."""
        return _ROUNDING * np.sqrt(squared_lengths(self.points[numbers]))
