"""Averaging over the rows around each row in its own group, which alignment moves together."""

import numpy as np
import scipy.sparse as sp
import torch

from .._labels import members_of
from ..neighbours import nearest_neighbours
from .geometry import closeness, sparse_rows

_NEIGHBOURS = 10


class Surroundings:
    """A random walk on the neighbour graph of each group."""

    def __init__(self, X: np.ndarray, groups: np.ndarray, reach: float) -> None:
        indices, squares = _neighbours_within(X, groups)
        # The nearest neighbour tells the noise. Anything far beyond it lies in another cluster, which the
        # neighbours of a rare cluster's rows must reach. A lone row is judged by the others' noise.
        nearest = squares[:, :1]
        noise = np.minimum(nearest, np.quantile(np.nan_to_num(nearest, posinf=0), 0.9))
        graph = sparse_rows(indices, closeness(squares - noise, reach), len(X))
        graph = graph.maximum(graph.T) + sp.eye_array(len(X), dtype=np.float32)
        self.groups = groups
        self.walk = sp.csr_array(graph / graph.sum(axis=1)[:, None])

    def average(self, values: np.ndarray, n_steps: int) -> np.ndarray:
        for _ in range(n_steps):
            values = self.walk @ values
        return values


def _neighbours_within(X: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    indices = np.full((len(X), _NEIGHBOURS), -1)
    squares = np.full(indices.shape, np.inf, np.float32)
    for members in members_of(groups):
        if (k := min(_NEIGHBOURS, len(members) - 1)) > 0:
            found = nearest_neighbours(torch.from_numpy(X[members]), k)
            indices[members, :k], squares[members, :k] = members[found.indices], found.distances**2
    return indices, squares
