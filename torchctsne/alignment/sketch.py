"""A few sites that say where some rows lie."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from .geometry import closeness, k_means, means_by, squared_distances

_SITES = 16  # of one label
_MERGED_SITES = 3 * _SITES


@dataclass(frozen=True)
class Sketch:
    sites: np.ndarray
    counts: np.ndarray  # the rows that each site stands for

    @classmethod
    def of(cls, X: np.ndarray, rng: np.random.Generator) -> Self:
        cells = k_means(X, min(_SITES, math.ceil(1.5 * math.sqrt(len(X)))), rng)
        return cls(means_by(cells, X.astype(np.float64)), np.bincount(cells))

    def moved(self, shift: np.ndarray) -> Self:
        return type(self)(self.sites + shift, self.counts)

    def places(self, reach: float) -> np.ndarray:
        """Each site drawn towards the middle of its cluster, since k-means cuts each label differently."""
        weights = self._rows_near(reach)
        return weights @ self.sites / weights.sum(axis=1, keepdims=True)

    def votes(self, reach: float) -> np.ndarray:
        """Each site's share of its cluster. A cluster has one vote whatever its size; a lone row has half."""
        return self.counts / (self._rows_near(2 * reach).sum(axis=1) + 1)

    def merged(self, other: Self) -> Self:
        """Take the sites of both, and pool the closest and lightest pairs until few enough are left."""
        sites, counts = np.vstack([self.sites, other.sites]), np.concatenate([self.counts, other.counts])
        while (excess := len(sites) - _MERGED_SITES) > 0:
            costs = squared_distances(sites, sites) * np.sqrt(np.minimum(counts, counts[:, None]))
            np.fill_diagonal(costs, np.inf)
            own, partner = np.arange(len(sites)), np.maximum(costs, costs.T).argmin(axis=1)
            mutual = np.flatnonzero((partner[partner] == own) & (partner > own))
            kept = mutual[np.argsort(costs[mutual, partner[mutual]], kind="stable")[:excess]]
            gone = partner[kept]
            counts[kept] += counts[gone]
            sites[kept] += (sites[gone] - sites[kept]) * (counts[gone] / counts[kept])[:, None]
            sites, counts = np.delete(sites, gone, axis=0), np.delete(counts, gone)
        return type(self)(sites, counts)

    def _rows_near(self, reach: float) -> np.ndarray:
        squares = squared_distances(self.sites, self.sites)
        np.fill_diagonal(squares, 0)
        return closeness(squares, reach) * self.counts
