"""A few centroids that say where some rows lie."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._kmeans import cluster
from .geometry import closeness, means_by, squared_distances

_CENTROIDS = 16  # of one label
_MERGED_CENTROIDS = 3 * _CENTROIDS


@dataclass(frozen=True)
class Sketch:
    centroids: np.ndarray
    counts: np.ndarray  # the rows that each centroid stands for

    @classmethod
    def of(cls, X: np.ndarray, rng: np.random.Generator) -> Self:
        cells = cluster(X, min(_CENTROIDS, math.ceil(1.5 * math.sqrt(len(X)))), rng)
        return cls(means_by(cells, X.astype(np.float64)), np.bincount(cells))

    def moved(self, shift: np.ndarray) -> Self:
        return type(self)(self.centroids + shift, self.counts)

    def modes(self, squared_radius: float) -> np.ndarray:
        """Each centroid drawn towards the middle of its cluster, as k-means cuts each label differently."""
        weights = self._rows_near(squared_radius)
        return weights @ self.centroids / weights.sum(axis=1, keepdims=True)

    def votes(self, squared_radius: float) -> np.ndarray:
        """Each centroid's share of its cluster. A cluster of any size has one vote; a lone row has half."""
        return self.counts / (self._rows_near(2 * squared_radius).sum(axis=1) + 1)

    def merged(self, other: Self) -> Self:
        """Take the centroids of both, and pool the closest and lightest pairs until few enough are left."""
        centroids, counts = (
            np.vstack([self.centroids, other.centroids]),
            np.concatenate([self.counts, other.counts]),
        )
        while (excess := len(centroids) - _MERGED_CENTROIDS) > 0:
            costs = squared_distances(centroids, centroids) * np.sqrt(np.minimum(counts, counts[:, None]))
            np.fill_diagonal(costs, np.inf)
            own, partner = np.arange(len(centroids)), np.maximum(costs, costs.T).argmin(axis=1)
            mutual = np.flatnonzero((partner[partner] == own) & (partner > own))
            kept = mutual[np.argsort(costs[mutual, partner[mutual]], kind="stable")[:excess]]
            gone = partner[kept]
            counts[kept] += counts[gone]
            centroids[kept] += (centroids[gone] - centroids[kept]) * (counts[gone] / counts[kept])[:, None]
            centroids, counts = np.delete(centroids, gone, axis=0), np.delete(counts, gone)
        return type(self)(centroids, counts)

    def _rows_near(self, squared_radius: float) -> np.ndarray:
        squares = squared_distances(self.centroids, self.centroids)
        np.fill_diagonal(squares, 0)
        return closeness(squares, squared_radius) * self.counts
