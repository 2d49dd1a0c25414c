"""A few sites that say where some rows lie."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from .geometry import closeness, squared_distances, squared_lengths

_SITES = 16  # of one label
_MERGED_SITES = 48
_LLOYD_ROUNDS = 5


@dataclass(frozen=True)
class Sketch:
    sites: np.ndarray
    counts: np.ndarray  # the rows that each site stands for

    @classmethod
    def of(cls, X: np.ndarray, rng: np.random.Generator) -> Self:
        """Run k-means from seeds that lie far apart, so that a rare cluster gets a site too."""
        X = X.astype(np.float64)
        seeds, gaps = [0], squared_lengths(X - X[0])
        while len(seeds) < min(_SITES, math.ceil(1.5 * math.sqrt(len(X))), len(X)):
            seeds.append(int(np.argmax(gaps * np.sqrt(rng.random(len(X))))))
            gaps = np.minimum(gaps, squared_lengths(X - X[seeds[-1]]))
        sites = X[seeds]
        for _ in range(_LLOYD_ROUNDS):
            belongs = squared_distances(sites, X).argmin(axis=0) == np.arange(len(sites))[:, None]
            belongs = belongs[belongs.any(axis=1)]
            sites = belongs @ X / belongs.sum(axis=1, keepdims=True)
        return cls(sites, belongs.sum(axis=1))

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
