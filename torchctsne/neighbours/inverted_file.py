"""Approximate search: k-means cuts the points into cells, and each query scans only its nearest ones.

Where it pays, it scans rough rows, projected or quantised, and measures the candidates again in full.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from .._compiled import for_blocks
from .._labels import order_by
from .._ranks import ALONE, Ranks
from .cells import Centres, train_centres
from .lists import PANEL, Lists
from .measures import Measure
from .projection import Projection
from .quantised import quantise
from .queries import QueryTags
from .recall import CHECKED_ROWS, RECALL, places_in, recall_at_least, turns_needed
from .scaled import Points, ScaledRows
from .scan import BLOCK, Scanner

_ROWS_PER_CELL = 96  # at least
_CELLS_PER_ROOT = 6  # at most, times the square root of the number of points
_IN_SHORTLIST = 0.997  # of the true neighbours, which leaves RECALL attainable however they are spread
_SHELLS_PER_CELL = 12
_SHELL = 4 * PANEL  # points, at least
_MOST_SHELLS = 3000
_COSTLY = 0.15  # of all points, met by each query
_STEPS_TO_KTH = 30  # at least, from a row to its kth neighbour, for quantised rows to tell them apart
_CANDIDATES = 1.4  # per neighbour, to make up for rounding
_WIDTHS = (96, 192, 384)  # to which rows of at least twice as many columns may be projected
_IN_CANDIDATES = 0.985  # of the true neighbours, after a projection
_SPARE_CANDIDATES = 40  # beyond two for each neighbour, at most
_LAST_CANDIDATES = 0.25  # of a row's candidates
_TOO_LATE = 0.15  # of its neighbours: if so many are among those, more candidates would have brought more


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
        points: ScaledRows,
        groups: np.ndarray,
        k: int,
        for_new_rows: bool = False,
        ranks: Ranks = ALONE,
    ) -> None:
        self.scanner, self.points, self.groups, self.k = scanner, points, groups, k
        self.for_new_rows, self.ranks = for_new_rows, ranks
        self.projection: Projection | None = None
        self.quantised: np.ndarray | None = None
        self.n_candidates = k
        self.least_square = 0.0  # a row whose kth neighbour is nearer gets an exact search

        rng = np.random.default_rng(0)  # the neighbours depend on the data alone
        sample = rng.permutation(len(points))[:CHECKED_ROWS]
        truth = ranks.map_rows(lambda at: self._search_exactly(at, QueryTags.among(groups, at))[0], sample)
        may_be_rough = scanner.measure == Measure.SQUARED and not for_new_rows
        is_lost = self._try_projecting(sample, truth, rng) if may_be_rough else None

        def plan_with(n_cells: int, shell: int | None = None) -> _Plan:
            centres = train_centres(scanner, self._in_cells, n_cells, rng, ranks)
            return self._calibrate(self._cut(centres, shell), sample, truth, is_lost)

        n_points = len(points)
        self.plan = plan_with(round(min(n_points / _ROWS_PER_CELL, _CELLS_PER_ROOT * math.sqrt(n_points))))
        if self.plan.cost > _COSTLY:
            # In many dimensions, neighbours are mostly the points near the middle of their cells. Then it
            # pays to cut a few large cells into thin shells, and to rank those by their expected distance.
            shell = _SHELL * math.ceil(n_points / _SHELL / _MOST_SHELLS)
            shells = plan_with(math.ceil(n_points / shell / _SHELLS_PER_CELL), shell)
            self.plan = min(self.plan, shells, key=lambda plan: plan.cost)
            if may_be_rough and self.projection is None and self._try_rounding(sample, truth):
                return
        self.lists = self._pack(self._in_cells)

    @property
    def _in_cells(self) -> Points:
        return self.points if self.projection is None else self.projection.points

    def search(self, queries: np.ndarray, tags: QueryTags) -> tuple[np.ndarray, np.ndarray]:
        """Return the neighbours of new rows, or of the points of these numbers, and their distances."""
        homes = self.plan.centres.cells_of(queries) if self.for_new_rows else self.plan.cell_of_point[queries]
        rows, distances = np.empty((len(homes), self.k), np.int32), np.empty((len(homes), self.k), np.float32)

        def search(block: slice) -> None:
            at = order[block]
            rows[at], distances[at] = self._probe(queries[at], tags.take(at), homes[at])

        order = order_by(self.plan.centres.turns[homes])  # so that the queries of a block scan the same lists
        for_blocks(search, len(order), BLOCK if self.plan.cost <= _COSTLY else 4 * BLOCK)
        if len(at := np.flatnonzero((rows[:, -1] < 0) | (distances[:, -1] < self.least_square))):
            rows[at], distances[at] = self._search_exactly(queries[at], tags.take(at))
        return rows, distances

    def _as_in_cells(self, queries: np.ndarray) -> np.ndarray:
        if queries.ndim == 2:
            return queries
        return self.points[queries] if self.projection is None else self.projection.queries(queries)

    def _search_exactly(self, queries: np.ndarray, tags: QueryTags) -> tuple[np.ndarray, np.ndarray]:
        return self.scanner.exactly(queries, tags, self.points, self.groups, self.k)

    def _probe(
        self, queries: np.ndarray, tags: QueryTags, homes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        rows = self._as_in_cells(queries)
        lists, scores = self._score_lists(self.plan, rows, tags, homes)
        last = min(self.plan.n_probes, len(lists)) - 1
        limits = np.partition(scores, last, axis=1)[:, last, None]
        probes = scores <= limits.clip(max=np.finfo(np.float32).max)
        if self.for_new_rows:  # so that a row that is one of the points finds itself
            probes |= self.plan.cell_of_list[lists] == homes[:, None]
        visits = np.flatnonzero(probes.any(axis=0))
        visits = visits[np.argsort(scores.min(axis=0)[visits])]  # near lists first, for tight bounds
        route = lists[visits], probes.T[visits]
        scanner = self.scanner
        if self.quantised is not None:
            scanner, rows = Scanner(Measure.SQUARED_QUANTISED), self.quantised[queries]
        found = scanner.nearest(rows, tags, self.lists, self.n_candidates, *route)
        return found if self.n_candidates == self.k else self._best_of(queries, found[0])

    def _best_of(self, queries: np.ndarray, candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A row whose candidates came in no telling order, as a rare kind's may, is marked as unfinished."""
        squares = self.points.squares(queries, candidates)
        keys = squares.view(np.int32).astype(np.int64) << 32 | np.arange(self.n_candidates)  # a stable sort
        best = np.sort(keys, axis=1)[:, : self.k] & 0xFFFFFFFF
        rows = np.take_along_axis(candidates, best, axis=1)
        if self.projection is not None:
            late = (best >= (1 - _LAST_CANDIDATES) * self.n_candidates).mean(axis=1)
            rows[late > _TOO_LATE, -1] = -1
        return rows, np.take_along_axis(squares, best, axis=1)

    def _try_projecting(
        self, sample: np.ndarray, truth: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray | None:
        """Take the narrowest projection that keeps the neighbours near, and mark those that it loses."""
        tags, most = QueryTags.among(self.groups, sample), 2 * self.k + _SPARE_CANDIDATES
        for width in (width for width in _WIDTHS if 2 * width <= self.points.shape[1]):
            projection = Projection.of(self.points, width, np.stack([sample, truth[:, -1]]), rng)
            found, _ = self.scanner.exactly(
                projection.queries(sample), tags, projection.points, self.groups, most
            )
            places = places_in(found, truth)
            if (needed := turns_needed(places, _IN_CANDIDATES)) <= most:
                self.projection, self.n_candidates = (
                    projection,
                    max(int(needed), self.k + _SPARE_CANDIDATES // 2),
                )
                return places >= self.n_candidates
        return None

    def _try_rounding(self, sample: np.ndarray, truth: np.ndarray) -> bool:
        """Scan quantised rows if their steps are small beside the neighbourhoods, and the recall holds."""
        self.quantised, step = quantise(self.points)
        plan, self.least_square = self.plan, (_STEPS_TO_KTH * step) ** 2
        if np.quantile(self.points.squares(sample, truth[:, -1:]), 0.01, method="lower") >= self.least_square:
            self.lists, self.n_candidates = self._pack(self.quantised), math.ceil(_CANDIDATES * self.k) + 4
            for more in (1.02, 1.1, 1.3):
                self.plan = plan._replace(n_probes=math.ceil(more * plan.n_probes))
                found, _ = self._probe(
                    sample, QueryTags.among(self.groups, sample), plan.cell_of_point[sample]
                )
                if recall_at_least(places_in(found, truth) < self.k) >= RECALL:
                    return True
        self.plan, self.quantised, self.least_square, self.n_candidates = plan, None, 0.0, self.k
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
        cells = self.ranks.map_rows(partial(centres.cells_of, self._in_cells), np.arange(len(self.points)))
        lists, cell_of_list, radii = cells, np.arange(len(centres)), None
        if shell is not None:
            of_points = centres.radii(self._in_cells, cells)
            lists, cell_of_list = _shells(cells, of_points, shell)
            radii = (np.bincount(lists, of_points) / np.bincount(lists)).astype(np.float32)
        some_group = np.full(len(cell_of_list), -1)
        some_group[lists] = self.groups
        strangers = np.bincount(lists, self.groups != some_group[lists], len(cell_of_list))
        return _Plan(centres, cells, lists, cell_of_list, radii, np.where(strangers, -1, some_group))

    def _calibrate(
        self, plan: _Plan, sample: np.ndarray, truth: np.ndarray, is_lost: np.ndarray | None
    ) -> _Plan:
        """See how many cells and lists it takes to find the true neighbours of a sample of the points."""
        centres, homes = plan.centres, plan.cell_of_point[sample]

        def turns_of(ranking: np.ndarray, of_point: np.ndarray) -> np.ndarray:
            return np.take_along_axis(ranking.argsort(axis=1), of_point[truth], axis=1) * (truth >= 0)

        turns = turns_of(centres.distances(centres.points[homes])[1].argsort(axis=1), plan.cell_of_point)
        if 4 * (count := 1 + int(np.quantile(turns, _IN_SHORTLIST, method="higher"))) < len(centres):
            plan = plan._replace(shortlists=centres.around(count))
        scores = np.full((len(sample), len(plan.cell_of_list)), np.inf, np.float32)
        lists, scores[:, lists] = self._score_lists(
            plan, self._as_in_cells(sample), QueryTags.among(self.groups, sample), homes
        )
        ranking = scores.argsort(axis=1)
        turns = turns_of(ranking, plan.list_of_point)
        is_listed = np.isfinite(np.take_along_axis(scores, plan.list_of_point[truth], axis=1)) | (truth < 0)
        is_found = is_listed if is_lost is None else is_listed & ~is_lost
        n_probes = int(min(turns_needed(np.where(is_found, turns, np.inf)), len(plan.cell_of_list)))
        met = plan.sizes[ranking[:, :n_probes]].sum(axis=1)
        return plan._replace(n_probes=n_probes, cost=met.mean() / len(self.points))

    def _pack(self, points: Points) -> Lists:
        return Lists(points, self.groups, order_by(self.plan.list_of_point), self.plan.sizes)


def _shells(cells: np.ndarray, radii: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Number the runs of so many points within each cell, from its centre outwards, and give their cells."""
    order = np.lexsort((radii, cells))
    begins = (np.arange(len(cells)) - np.searchsorted(cells[order], cells[order])) % size == 0
    shells = np.empty_like(cells)
    shells[order] = np.cumsum(begins) - 1
    return shells, cells[order[begins]]
