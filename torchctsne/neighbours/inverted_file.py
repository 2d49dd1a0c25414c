"""Approximate search: k-means cuts the points into cells, and each query scans only its nearest ones."""

import math
from typing import NamedTuple

import numpy as np

from .._compiled import for_blocks
from .._labels import order_by
from .._ranks import ALONE, Ranks
from .cells import Centres, train_centres
from .measures import Measure, measure_again
from .quantised import quantise
from .queries import QueryTags
from .scan import PANEL, Lists, Scanner, pack, pack_in_order

RECALL = 0.97

_BLOCK = 256  # queries that scan together
_CHECKED_ROWS = 512
_ROWS_PER_CELL = 96  # at least
_CELLS_PER_ROOT = 6  # at most, times the square root of the number of points
_IN_SHORTLIST = 0.997  # of the true neighbours, which leaves RECALL attainable however they are spread
_SHELLS_PER_CELL = 12
_SHELL = 4 * PANEL  # points, at least
_MOST_SHELLS = 3000
_COSTLY = 0.15  # of all points, met by each query
_STEPS_TO_KTH = 30  # at least, from a row to its kth neighbour, for quantised rows to tell them apart
_CANDIDATES = 1.4  # per neighbour, to make up for rounding


def search_all(
    scanner: Scanner, queries: np.ndarray, tags: QueryTags, lists: Lists, k: int
) -> tuple[np.ndarray, np.ndarray]:
    """Exact search: every query scans every list."""
    rows, distances = np.empty((len(queries), k), np.int32), np.empty((len(queries), k), np.float32)

    def search(block: slice) -> None:
        rows[block], distances[block] = scanner.nearest(queries[block], tags.take(block), lists, k)

    for_blocks(search, len(queries), _BLOCK)
    return rows, distances


class _Plan(NamedTuple):
    """How the points are cut into lists, and which lists a query scans."""

    centres: Centres
    cell_of_point: np.ndarray
    list_of_point: np.ndarray
    cell_of_list: np.ndarray
    radii: np.ndarray | None  # of lists that are shells; they are added to the distance from the centre
    sole_group: np.ndarray  # of each list, or −1 if it has several
    shortlists: np.ndarray | None = None  # for each cell, the only cells that its queries consider
    n_probes: int = 0
    cost: float = 0.0  # the share of all points that a query meets

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.list_of_point, minlength=len(self.cell_of_list))


class InvertedFile:
    """Finds the k nearest of `points` outside a query's group, RECALL or more of them truly so.

    Only an index `for_new_rows` takes queries that are not among the points. The `ranks` build it together.
    """

    def __init__(
        self,
        scanner: Scanner,
        points: np.ndarray,
        groups: np.ndarray,
        k: int,
        for_new_rows: bool = False,
        ranks: Ranks = ALONE,
    ) -> None:
        self.scanner, self.points, self.groups, self.k = scanner, points, groups, k
        self.for_new_rows, self.ranks = for_new_rows, ranks
        self.quantised: np.ndarray | None = None
        self.least_square = 0.0  # a row whose kth neighbour is nearer gets an exact search

        rng = np.random.default_rng(0)  # the neighbours depend on the data alone
        sample = rng.permutation(len(points))[:_CHECKED_ROWS]
        truth = ranks.map_rows(
            lambda at: self._search_exactly(points[at], QueryTags.among(groups, at))[0], sample
        )
        n_cells = round(min(len(points) / _ROWS_PER_CELL, _CELLS_PER_ROOT * math.sqrt(len(points))))
        self.plan = self._calibrate(
            self._cut(train_centres(scanner, points, n_cells, rng, ranks)), sample, truth
        )
        if self.plan.cost > _COSTLY:
            # In many dimensions, neighbours are mostly the points near the middle of their cells. Then it
            # pays to cut a few large cells into thin shells, and to rank those by their expected distance.
            shell = _SHELL * math.ceil(len(points) / _SHELL / _MOST_SHELLS)
            centres = train_centres(
                scanner, points, math.ceil(len(points) / shell / _SHELLS_PER_CELL), rng, ranks
            )
            shells = self._calibrate(self._cut(centres, shell), sample, truth)
            self.plan = min(self.plan, shells, key=lambda plan: plan.cost)
            may_round = scanner.measure == Measure.SQUARED and not for_new_rows
            if may_round and self._try_rounding(sample, truth):
                return
        self.lists = self._pack(points)

    def search(self, queries: np.ndarray, tags: QueryTags) -> tuple[np.ndarray, np.ndarray]:
        """Return the neighbours of new rows, or of the points of these numbers, and their distances."""
        homes = self.plan.centres.cells_of(queries) if self.for_new_rows else self.plan.cell_of_point[queries]
        rows, distances = np.empty((len(homes), self.k), np.int32), np.empty((len(homes), self.k), np.float32)

        def search(block: slice) -> None:
            at = order[block]
            rows[at], distances[at] = self._probe(queries[at], tags.take(at), homes[at])

        order = order_by(self.plan.centres.turns[homes])  # so that the queries of a block scan the same lists
        for_blocks(search, len(order), _BLOCK if self.plan.cost <= _COSTLY else 4 * _BLOCK)
        if len(at := np.flatnonzero((rows[:, -1] < 0) | (distances[:, -1] < self.least_square))):
            rows[at], distances[at] = self._search_exactly(self._rows(queries[at]), tags.take(at))
        return rows, distances

    def _rows(self, queries: np.ndarray) -> np.ndarray:
        return self.points.take(queries, axis=0) if queries.ndim == 1 else queries

    def _search_exactly(self, rows: np.ndarray, tags: QueryTags) -> tuple[np.ndarray, np.ndarray]:
        return search_all(self.scanner, rows, tags, pack_in_order(self.points, self.groups), self.k)

    def _probe(
        self, queries: np.ndarray, tags: QueryTags, homes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        rows = self._rows(queries)
        lists, scores = self._score_lists(self.plan, rows, tags, homes)
        last = min(self.plan.n_probes, len(lists)) - 1
        limits = np.partition(scores, last, axis=1)[:, last, None]
        probes = scores <= limits.clip(max=np.finfo(np.float32).max)
        if self.for_new_rows:  # so that a row that is one of the points finds itself
            probes |= self.plan.cell_of_list[lists] == homes[:, None]
        visits = np.flatnonzero(probes.any(axis=0))
        visits = visits[np.argsort(scores.min(axis=0)[visits])]  # near lists first, for tight bounds
        route = lists[visits], probes.T[visits]
        if self.quantised is None:
            return self.scanner.nearest(rows, tags, self.lists, self.k, *route)
        rough, n_candidates = Scanner(Measure.SQUARED_QUANTISED), math.ceil(_CANDIDATES * self.k) + 4
        candidates, _ = rough.nearest(self.quantised[queries], tags, self.lists, n_candidates, *route)
        distances = measure_again(self.points, rows, candidates, 1.0, manhattan=False) ** 2
        best = distances.argsort(axis=1)[:, : self.k]
        return np.take_along_axis(candidates, best, axis=1), np.take_along_axis(distances, best, axis=1)

    def _try_rounding(self, sample: np.ndarray, truth: np.ndarray) -> bool:
        """Scan quantised rows if their steps are small beside the neighbourhoods, and the recall holds."""
        self.quantised, step = quantise(self.points)
        plan, self.least_square = self.plan, (_STEPS_TO_KTH * step) ** 2
        squares = measure_again(self.points, self.points[sample], truth[:, -1:], 1.0, manhattan=False) ** 2
        if np.quantile(squares, 0.01, method="lower") >= self.least_square:
            self.lists = self._pack(self.quantised)
            for more in (1.02, 1.1, 1.3):
                self.plan = plan._replace(n_probes=math.ceil(more * plan.n_probes))
                found, _ = self._probe(
                    sample, QueryTags.among(self.groups, sample), plan.cell_of_point[sample]
                )
                recall = [np.isin(*row).mean() for row in zip(truth, found, strict=True)]
                if _recall_at_least(np.array(recall)) >= RECALL:
                    return True
        self.plan, self.quantised, self.least_square = plan, None, 0.0
        return False

    @staticmethod
    def _score_lists(
        plan: _Plan, rows: np.ndarray, tags: QueryTags, homes: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return some lists, and their scores for each query. The lower, the sooner a list is scanned."""
        lists, scores = plan.centres.distances(rows, homes, plan.shortlists)
        if plan.radii is not None:
            cells, lists = lists, np.flatnonzero(np.isin(plan.cell_of_list, lists))
            scores = scores.take(cells.searchsorted(plan.cell_of_list[lists]), axis=1)
            scores += plan.radii[lists]
        pure = np.flatnonzero(plan.sole_group[lists] >= 0)
        queries, own = np.nonzero(tags.groups[:, None] == plan.sole_group[lists[pure]])
        scores[queries, pure[own]] = np.inf
        return lists, scores

    def _cut(self, centres: Centres, shell: int | None = None) -> _Plan:
        """Make a list of each cell, or of each of its shells of so many points."""
        cells = self.ranks.map_rows(centres.cells_of, self.points)
        lists, cell_of_list, radii = cells, np.arange(len(centres)), None
        if shell is not None:
            of_points = centres.radii(self.points, cells)
            lists, cell_of_list = _shells(cells, of_points, shell)
            radii = (np.bincount(lists, of_points) / np.bincount(lists)).astype(np.float32)
        some_group = np.full(len(cell_of_list), -1)
        some_group[lists] = self.groups
        strangers = np.bincount(lists, self.groups != some_group[lists], len(cell_of_list))
        return _Plan(centres, cells, lists, cell_of_list, radii, np.where(strangers, -1, some_group))

    def _calibrate(self, plan: _Plan, sample: np.ndarray, truth: np.ndarray) -> _Plan:
        """See how many cells and lists it takes to find the true neighbours of a sample of the points."""
        centres, homes = plan.centres, plan.cell_of_point[sample]

        def turns_of(ranking: np.ndarray, of_point: np.ndarray) -> np.ndarray:
            return np.take_along_axis(ranking.argsort(axis=1), of_point[truth], axis=1) * (truth >= 0)

        turns = turns_of(centres.distances(centres.points[homes])[1].argsort(axis=1), plan.cell_of_point)
        if 4 * (count := 1 + int(np.quantile(turns, _IN_SHORTLIST, method="higher"))) < len(centres):
            plan = plan._replace(shortlists=centres.around(count))
        scores = np.full((len(sample), len(plan.cell_of_list)), np.inf, np.float32)
        lists, scores[:, lists] = self._score_lists(
            plan, self.points[sample], QueryTags.among(self.groups, sample), homes
        )
        ranking = scores.argsort(axis=1)
        turns = turns_of(ranking, plan.list_of_point)
        is_listed = np.isfinite(np.take_along_axis(scores, plan.list_of_point[truth], axis=1)) | (truth < 0)
        n_probes = 1 + int(np.quantile(turns, RECALL))
        while _recall_at_least(((turns < n_probes) & is_listed).mean(axis=1)) < RECALL:
            n_probes += 1 + n_probes // 200
        met = plan.sizes[ranking[:, :n_probes]].sum(axis=1)
        return plan._replace(n_probes=n_probes, cost=met.mean() / len(self.points))

    def _pack(self, points: np.ndarray) -> Lists:
        return pack(points, self.groups, order_by(self.plan.list_of_point), self.plan.sizes)


def _recall_at_least(of_each_row: np.ndarray) -> float:
    """The sample's recall, less three standard errors."""
    return of_each_row.mean() - 3 * of_each_row.std() / math.sqrt(len(of_each_row))


def _shells(cells: np.ndarray, radii: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Number the runs of so many points within each cell, from its centre outwards, and give their cells."""
    order = np.lexsort((radii, cells))
    begins = (np.arange(len(cells)) - np.searchsorted(cells[order], cells[order])) % size == 0
    shells = np.empty_like(cells)
    shells[order] = np.cumsum(begins) - 1
    return shells, cells[order[begins]]
