"""Approximate search: k-means cuts the points into lists, and each query scans only its nearest lists."""

import math

import numpy as np
import scipy.sparse as sp

from ..._compiled import for_blocks
from .scan import Lists, Scanner, pack, pack_in_order

RECALL = 0.97

_BLOCK = 256  # queries that scan together
_CHECKED_ROWS = 512
_LLOYD_ROUNDS = 4
_TRAINING_ROWS_PER_LIST = 24


def search_all(
    scanner: Scanner, queries: np.ndarray, groups: np.ndarray, lists: Lists, k: int
) -> tuple[np.ndarray, np.ndarray]:
    """Exact search: every query scans every list."""
    rows, distances = np.empty((len(queries), k), np.int32), np.empty((len(queries), k), np.float32)

    def search(block: slice) -> None:
        rows[block], distances[block] = scanner.nearest(queries[block], groups[block], lists, k)

    for_blocks(search, len(queries), _BLOCK)
    return rows, distances


class InvertedFile:
    """An index over `points`, for finding their own nearest neighbours outside their `groups`."""

    def __init__(self, scanner: Scanner, points: np.ndarray, groups: np.ndarray) -> None:
        self.scanner, self.points, self.groups = scanner, points, groups
        self.rng = np.random.default_rng(0)  # the neighbours depend on the data alone
        centres = self._k_means(round(min(len(points) / 128, 3 * math.sqrt(len(points)))))
        used, self.home = np.unique(self._nearest_centre(points, centres), return_inverse=True)
        self.centres = pack_in_order(centres[used])
        order, self.sizes = np.argsort(self.home, kind="stable"), np.bincount(self.home)
        self.lists = pack(points, groups, order, self.sizes)
        firsts = np.cumsum(self.sizes) - self.sizes
        lowest, highest = (extreme.reduceat(groups[order], firsts) for extreme in (np.minimum, np.maximum))
        self.sole_group = np.where(lowest == highest, lowest, -1)

    def search(self, share: slice, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Find the neighbours of the points in `share`, of which RECALL or more are the true ones."""
        n_probes = self._probes_needed(k)
        order = share.start + np.argsort(self.home[share], kind="stable")  # near queries scan the same lists
        rows, distances = np.empty((len(order), k), np.int32), np.empty((len(order), k), np.float32)

        def search(block: slice) -> None:
            asking = order[block]
            rows[asking - share.start], distances[asking - share.start] = self._probe(asking, k, n_probes)

        for_blocks(search, len(order), _BLOCK)
        short = np.flatnonzero(rows[:, -1] < 0)  # their lists held fewer than k points
        rows[short], distances[short] = self._search_exactly(share.start + short, k)
        return rows, distances

    def _probe(self, asking: np.ndarray, k: int, n_probes: int) -> tuple[np.ndarray, np.ndarray]:
        scores = self._score_lists(asking)
        probes = scores <= np.partition(scores, n_probes - 1, axis=1)[:, n_probes - 1, None]
        visits = np.flatnonzero(probes.any(axis=0))
        visits = visits[np.argsort(scores[:, visits].min(axis=0))]  # near lists first, for tight bounds
        probes = np.ascontiguousarray(probes[:, visits].T)
        return self.scanner.nearest(self.points[asking], self.groups[asking], self.lists, k, visits, probes)

    def _score_lists(self, asking: np.ndarray) -> np.ndarray:
        """The lower a list's score for a query, the sooner it is probed."""
        scores = self.scanner.distances(self.points[asking], self.centres)[:, : len(self.sizes)]
        if self.sole_group.max() >= 0:
            scores[self.groups[asking, None] == self.sole_group] = np.inf
        return scores

    def _probes_needed(self, k: int) -> int:
        """Search a sample of rows exactly, and see how many lists it takes to find their neighbours."""
        sample = self.rng.choice(len(self.points), min(_CHECKED_ROWS, len(self.points)), replace=False)
        neighbours, _ = self._search_exactly(sample, k)
        turn_of_list = self._score_lists(sample).argsort(axis=1).argsort(axis=1)
        turns = np.where(neighbours < 0, 0, np.take_along_axis(turn_of_list, self.home[neighbours], axis=1))
        for n_probes in range(1 + int(np.quantile(turns, RECALL)), len(self.sizes)):
            recall = (turns < n_probes).mean(axis=1)
            if recall.mean() - 3 * recall.std() / math.sqrt(len(sample)) >= RECALL:  # allow for the sampling
                return n_probes
        return len(self.sizes)

    def _search_exactly(self, asking: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        return search_all(self.scanner, self.points[asking], self.groups[asking], self.lists, k)

    def _nearest_centre(self, points: np.ndarray, centres: np.ndarray) -> np.ndarray:
        lists = pack_in_order(centres)

        def nearest(block: slice) -> np.ndarray:
            return self.scanner.distances(points[block], lists).argmin(axis=1)

        return np.concatenate(for_blocks(nearest, len(points), _BLOCK))

    def _k_means(self, n_centres: int) -> np.ndarray:
        sample = self.points[self.rng.permutation(len(self.points))[: _TRAINING_ROWS_PER_LIST * n_centres]]
        centres = sample[:n_centres]
        for _ in range(_LLOYD_ROUNDS):
            _, nearest, sizes = np.unique(
                self._nearest_centre(sample, centres), return_inverse=True, return_counts=True
            )
            means = sp.csr_array((1 / sizes[nearest], (nearest, np.arange(len(sample)))))
            centres = (means @ sample).astype(np.float32)
        return centres
