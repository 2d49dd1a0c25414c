"""Approximate search: k-means cuts the points into cells, and each query scans only its nearest ones."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._compiled import for_blocks
from .measures import Measure
from .queries import Askers
from .rounded import round_rows
from .scan import PANEL, Lists, Scanner, pack, pack_in_order

RECALL = 0.97

_BLOCK = 256  # queries that scan together
_CHECKED_ROWS = 512
_LLOYD_ROUNDS = 3
_TRAINING_ROWS_PER_CELL = 24
_SHELL = 4 * PANEL  # points
_COSTLY = 0.15  # of all points, met by each query
_STEPS_PER_REACH = 30  # at least, from a row to its kth neighbour, for rounded rows to tell them apart
_CANDIDATES = 1.4  # per neighbour, to make up for rounding


def search_all(
    scanner: Scanner, queries: np.ndarray, askers: Askers, lists: Lists, k: int
) -> tuple[np.ndarray, np.ndarray]:
    """Exact search: every query scans every list."""
    rows, distances = np.empty((len(queries), k), np.int32), np.empty((len(queries), k), np.float32)

    def search(block: slice) -> None:
        rows[block], distances[block] = scanner.nearest(queries[block], askers.take(block), lists, k)

    for_blocks(search, len(queries), _BLOCK)
    return rows, distances


class _Plan(NamedTuple):
    """How the points are cut into lists, and how many lists a query scans."""

    list_of_point: np.ndarray
    cell_of_list: np.ndarray
    handicap: np.ndarray  # added to each list's distance from a query
    sole_group: np.ndarray  # of each list, or −1 if it has several
    n_probes: int = 0
    cost: float = 0.0  # the share of all points that a query meets


class InvertedFile:
    """Finds the k nearest neighbours of `points` outside their `groups`, RECALL or more of them truly so."""

    def __init__(self, scanner: Scanner, points: np.ndarray, groups: np.ndarray, k: int) -> None:
        self.scanner, self.points, self.groups, self.k = scanner, points, groups, k
        rng = np.random.default_rng(0)  # the neighbours depend on the data alone
        centres, self.cells, radii = _k_means(scanner, points, rng)
        self.centres = pack_in_order(centres)
        self.rounded: np.ndarray | None = None
        self.least_reach = 0.0  # a row whose kth neighbour is nearer gets an exact search

        sample = rng.permutation(len(points))[:_CHECKED_ROWS]
        truth, distances = self._search_exactly(sample)
        self.plan = self._calibrate(self._cut(self.cells, np.zeros_like(radii)), sample, truth)
        if self.plan.cost > _COSTLY:
            # In many dimensions, neighbours are mostly the points near the middle of their cells. Then it
            # pays to cut cells into shells, and to rank those by their points' expected distance.
            shells = self._calibrate(self._cut(_shells(self.cells, radii), radii), sample, truth)
            self.plan = min(self.plan, shells, key=lambda plan: plan.cost)
            if scanner.measure == Measure.SQUARED and self._try_rounding(sample, truth, distances[:, -1]):
                return
        self.lists = self._pack(points)

    def search(self, asking: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the neighbours of the points numbered `asking`, and their distances."""
        order = np.argsort(self.cells[asking], kind="stable")  # near queries scan the same lists
        rows, distances = np.empty((len(order), self.k), np.int32), np.empty((len(order), self.k), np.float32)

        def search(block: slice) -> None:
            rows[order[block]], distances[order[block]] = self._probe(asking[order[block]])

        for_blocks(search, len(order), _BLOCK if self.plan.cost <= _COSTLY else 4 * _BLOCK)
        if len(doubtful := np.flatnonzero((rows[:, -1] < 0) | (distances[:, -1] < self.least_reach))):
            rows[doubtful], distances[doubtful] = self._search_exactly(asking[doubtful])
        return rows, distances

    def _search_exactly(self, asking: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        everything = pack_in_order(self.points, self.groups)
        return search_all(
            self.scanner, self.points[asking], Askers.among(self.groups, asking), everything, self.k
        )

    def _probe(self, asking: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores, last = self._score_lists(self.plan, asking), self.plan.n_probes - 1
        probes = scores <= np.partition(scores, last, axis=1)[:, last, None]
        visits = np.flatnonzero(probes.any(axis=0))
        visits = visits[np.argsort(scores.min(axis=0)[visits])]  # near lists first, for tight bounds
        askers, route = Askers.among(self.groups, asking), (visits, probes.T[visits])
        if self.rounded is None:
            return self.scanner.nearest(self.points[asking], askers, self.lists, self.k, *route)
        rough, n_candidates = Scanner(Measure.SQUARED_ROUNDED), math.ceil(_CANDIDATES * self.k) + 4
        candidates, _ = rough.nearest(self.rounded[asking], askers, self.lists, n_candidates, *route)
        return _best_of(self.points, asking, candidates, self.k)

    def _try_rounding(self, sample: np.ndarray, truth: np.ndarray, reaches: np.ndarray) -> bool:
        """Scan rounded rows if their steps are small beside the neighbourhoods, and the recall holds."""
        self.rounded, step = round_rows(self.points)
        plan, self.least_reach = self.plan, (_STEPS_PER_REACH * step) ** 2
        if np.quantile(reaches, 0.01, method="lower") >= self.least_reach:
            self.lists = self._pack(self.rounded)
            for more in (1.02, 1.1, 1.3):
                self.plan = plan._replace(n_probes=min(math.ceil(more * plan.n_probes), len(plan.handicap)))
                found, _ = self._probe(sample)
                recall = [np.isin(*row).mean() for row in zip(truth, found, strict=True)]
                if _recall_at_least(np.array(recall)) >= RECALL:
                    return True
        self.plan, self.rounded, self.least_reach = plan, None, 0.0
        return False

    def _score_lists(self, plan: _Plan, asking: np.ndarray) -> np.ndarray:
        """The lower a list's score for a query, the sooner it is scanned."""
        scores = self.scanner.distances(self.points[asking], self.centres)
        if plan.handicap.any():
            scores = scores.take(plan.cell_of_list, axis=1) + plan.handicap
        scores = scores[:, : len(plan.handicap)]  # without shells, the lists are the cells
        pure = np.flatnonzero(plan.sole_group >= 0)
        queries, lists = np.nonzero(self.groups[asking, None] == plan.sole_group[pure])
        scores[queries, pure[lists]] = np.inf
        return scores

    def _cut(self, list_of_point: np.ndarray, handicaps: np.ndarray) -> _Plan:
        _, members, list_of_point, sizes = np.unique(
            list_of_point, return_index=True, return_inverse=True, return_counts=True
        )
        strangers = np.bincount(list_of_point, self.groups != self.groups[members][list_of_point])
        handicap = (np.bincount(list_of_point, handicaps) / sizes).astype(np.float32)
        return _Plan(
            list_of_point, self.cells[members], handicap, np.where(strangers, -1, self.groups[members])
        )

    def _calibrate(self, plan: _Plan, sample: np.ndarray, truth: np.ndarray) -> _Plan:
        """See how many lists it takes to find the true neighbours of a sample of the points."""
        ranking = self._score_lists(plan, sample).argsort(axis=1)
        turns = np.take_along_axis(ranking.argsort(axis=1), plan.list_of_point[truth], axis=1) * (truth >= 0)
        n_probes = 1 + int(np.quantile(turns, RECALL))
        while _recall_at_least((turns < n_probes).mean(axis=1)) < RECALL:
            n_probes = min(n_probes + 1 + n_probes // 200, ranking.shape[1])
        met = np.bincount(plan.list_of_point)[ranking[:, :n_probes]].sum(axis=1)
        return plan._replace(n_probes=n_probes, cost=met.mean() / len(self.points))

    def _pack(self, points: np.ndarray) -> Lists:
        lists = self.plan.list_of_point
        return pack(points, self.groups, np.argsort(lists, kind="stable"), np.bincount(lists))


def _recall_at_least(of_each_row: np.ndarray) -> float:
    """The sample's recall, less three standard errors."""
    return of_each_row.mean() - 3 * of_each_row.std() / math.sqrt(len(of_each_row))


def _best_of(
    points: np.ndarray, asking: np.ndarray, candidates: np.ndarray, k: int
) -> tuple[np.ndarray, np.ndarray]:
    """Measure the candidates in floats, and keep the k nearest."""
    distances = np.empty(candidates.shape, np.float32)
    queries = points[asking]
    for place, rows in enumerate(candidates.T):
        offsets = points.take(rows, axis=0) - queries
        distances[:, place] = np.einsum("ij,ij->i", offsets, offsets)
    distances[candidates < 0] = np.inf
    best = distances.argsort(axis=1)[:, :k]
    return np.take_along_axis(candidates, best, axis=1), np.take_along_axis(distances, best, axis=1)


def _shells(cells: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Number the runs of _SHELL points within each cell, from its centre outwards."""
    order = np.lexsort((radii, cells))
    place_in_cell = np.arange(len(cells)) - np.searchsorted(cells[order], cells[order])
    shells = np.empty_like(cells)
    shells[order] = np.cumsum(place_in_cell % _SHELL == 0)
    return shells


def _k_means(scanner: Scanner, points: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Return the cells' centres, each point's cell, and its distance from that centre."""
    n_cells = round(min(len(points) / 128, 3 * math.sqrt(len(points))))
    sample = points[rng.permutation(len(points))[: _TRAINING_ROWS_PER_CELL * n_cells]]
    centres = sample[:n_cells]
    for rows in [sample] * _LLOYD_ROUNDS + [points]:
        _, cells, sizes = np.unique(
            _nearest_centre(scanner, rows, centres), return_inverse=True, return_counts=True
        )
        centres = sp.csr_array(((1 / sizes[cells]).astype(np.float32), (cells, np.arange(len(rows))))) @ rows

    def radii(block: slice) -> np.ndarray:
        offsets = points[block] - centres[cells[block]]
        return (np.abs(offsets) if scanner.measure == Measure.MANHATTAN else np.square(offsets)).sum(axis=1)

    return centres, cells, np.concatenate(for_blocks(radii, len(points), _BLOCK))


def _nearest_centre(scanner: Scanner, points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    lists = pack_in_order(centres)

    def nearest(block: slice) -> np.ndarray:
        return scanner.distances(points[block], lists).argmin(axis=1)

    return np.concatenate(for_blocks(nearest, len(points), _BLOCK))
