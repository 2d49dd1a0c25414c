"""What the scores share: reading points, sampling them and finding their neighbours."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from sklearn.neighbors import NearestNeighbors

from torchctsne._inputs import as_matrix

_QUERIES_PER_BLOCK = 20_000


def as_points(X: Any, name: str) -> Any:
    """A checked NumPy array, or CSR array if sparse. It may share memory with ``X``: do not write to it."""
    matrix: Any = as_matrix(X, name=name)
    return matrix if sparse.issparse(matrix) else matrix.detach().cpu().numpy()


def as_map(Y: Any) -> NDArray[np.float64]:
    """A dense, centred copy of the points."""
    points = as_points(Y, "Y")
    return centred(points.toarray() if sparse.issparse(points) else points)


def centred(points: NDArray) -> NDArray[np.float64]:
    """A float64 copy around the origin, where distances by matrix product lose the fewest digits."""
    return np.subtract(points, np.median(points, axis=0), dtype=np.float64)


def fixed_rng() -> np.random.Generator:
    """A score is a function of its input, so its chance is the same on every call."""
    return np.random.default_rng(0)


def sample(rows: NDArray[np.intp], max_samples: int | None) -> NDArray[np.intp]:
    """At most ``max_samples`` of the rows."""
    if max_samples is not None and not (isinstance(max_samples, Integral) and max_samples >= 1):
        raise ValueError(
            f"max_samples must be a positive integer, or None for all rows, not {max_samples!r}."
        )
    if max_samples is None or len(rows) <= max_samples:
        return rows
    return np.sort(fixed_rng().choice(rows, max_samples, replace=False))


def check_k(k: Any, largest: int, n_rows: int) -> None:
    """Refuse a number of neighbours that the score is not defined for."""
    if not (isinstance(k, int | np.integer) and 1 <= k <= largest):
        raise ValueError(f"With {n_rows} points, k must be an integer from 1 to {largest}, not {k!r}.")


def typical_length(lengths: NDArray) -> float:
    """A scale that neither outliers nor duplicates can move."""
    positive = lengths[lengths > 0]
    return float(np.median(positive)) if positive.size else 1.0


def nearest_neighbours(points: NDArray[np.float64], rows: NDArray[np.intp], k: int) -> NDArray[np.int32]:
    """For each of ``rows``, its ``k`` nearest other points, nearest first."""
    check_k(k, largest=len(points) - 1, n_rows=len(points))
    points = _part_coincident(points)
    search = NearestNeighbors(n_neighbors=k + 1).fit(points)
    neighbours = np.empty((len(rows), k), dtype=np.int32)
    for start in range(0, len(rows), _QUERIES_PER_BLOCK):
        block = slice(start, start + _QUERIES_PER_BLOCK)
        found = search.kneighbors(points[rows[block]], return_distance=False)
        neighbours[block] = _drop_self(found, rows[block])
    return neighbours


def _part_coincident(points: NDArray[np.float64]) -> NDArray[np.float64]:
    """Move repeated points a hair apart.

    A search settles ties by row order. In a table sorted by label, points that lie on top of each other
    would then look separated.
    """
    repeated = pd.DataFrame(points).duplicated(keep=False).to_numpy()
    hair = 1e-6 * typical_length(np.linalg.norm(points, axis=1))
    parted = points.copy()
    plane = parted[:, :2]  # noise in many dimensions would make a few points everybody's neighbours
    plane[repeated] += fixed_rng().normal(scale=hair, size=plane[repeated].shape)
    return parted


def _drop_self(found: NDArray[np.intp], rows: NDArray[np.intp]) -> NDArray[np.intp]:
    """Remove each query from its own results. After rounding it may not be first, or there at all."""
    drop = found == rows[:, None]
    drop[:, -1] |= ~drop.any(axis=1)
    return found[~drop].reshape(len(rows), -1)
