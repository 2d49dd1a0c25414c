"""Approximate search: k-means cuts the points into cells, and each query scans only its nearest ones.

Where it pays, it scans rough rows, projected or quantised, and measures the candidates again in full.
"""

import math
from collections.abc import Iterable
from functools import partial
from itertools import chain

import numpy as np

from .._compiled import for_blocks
from .._labels import order_by
from .._ranks import ALONE, Ranks
from .cells import train_centres
from .lists import PANEL, Lists
from .measures import Measure
from .plan import Check, Plan
from .projection import Projection
from .quantised import quantise
from .queries import QueryTags
from .recall import CHECKED_ROWS, RECALL, places_in, recall_at_least, turns_needed
from .scaled import Points, ScaledRows
from .scan import BLOCK, Scanner

_ROWS_PER_CELL = 96  # at least
_CELLS_PER_ROOT = 6  # at most, times the square root of the number of points
_SHELLS_PER_CELL = 12
_SHELL = 4 * PANEL  # points, at least
_MOST_SHELLS = 3000
_COSTLY = 0.15  # of all points, met by each query
_STEPS_TO_KTH = 30  # at least, from a row to its kth neighbour, for quantised rows to tell them apart
_CANDIDATES = 1.4  # per neighbour, to make up for rounding
_WIDTHS = (96, 192, 384)  # to which rows of at least twice as many columns may be projected
_IN_CANDIDATES = 0.985  # of the true neighbours, after a projection
_SPARE_CANDIDATES = 40  # beyond two for each neighbour, at most
_BOUNDED = 24  # candidates for each neighbour, from which an exact search tries to do without the rest
_FEW = 0.15  # of the points; it does not pay to measure more candidates than that
_LAST_CANDIDATES = 0.25  # of a row's candidates
_TOO_LATE = 0.14  # of its neighbours, among those
_DISORDER = 0.24  # of its other candidates, before the usual neighbour; by chance, half are (Mann-Whitney)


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
        self.for_new_rows = for_new_rows
        self.projection: Projection | None = None
        self.quantised: np.ndarray | None = None
        self.n_candidates = k
        self.least_square = 0.0  # a row whose kth neighbour is nearer gets an exact search

        rng = np.random.default_rng(0)  # the neighbours depend on the data alone
        sample = rng.permutation(len(points))[:CHECKED_ROWS]
        may_be_rough = scanner.measure == Measure.SQUARED and not for_new_rows
        widths = [width for width in _WIDTHS if may_be_rough and 2 * width <= points.shape[1]]
        projections = (Projection.of(points, width, rng) for width in widths)  # each is made only at need
        narrowest = next(projections, None)
        truth = ranks.map_rows(
            lambda at: self._exactly(at, QueryTags.among(groups, at), narrowest)[0], sample
        )
        is_lost = self._try_projecting(chain([narrowest] if narrowest else [], projections), sample, truth)
        check = Check(sample, self._as_in_cells(sample), QueryTags.among(groups, sample), truth, is_lost)

        def plan_with(n_cells: int, shell: int | None = None) -> Plan:
            centres = train_centres(scanner, self._in_cells, n_cells, rng, ranks)
            return Plan.of(self._in_cells, groups, centres, shell, ranks).calibrated(check)

        n_points = len(points)
        self.plan = plan_with(round(min(n_points / _ROWS_PER_CELL, _CELLS_PER_ROOT * math.sqrt(n_points))))
        if self.plan.cost > _COSTLY:
            # In many dimensions, neighbours are mostly the points near the middle of their cells. Then it
            # pays to cut a few large cells into thin shells, and to rank those by their expected distance.
            shell = _SHELL * math.ceil(n_points / _SHELL / _MOST_SHELLS)
            shells = plan_with(math.ceil(n_points / shell / _SHELLS_PER_CELL), shell)
            self.plan = min(self.plan, shells, key=lambda plan: plan.cost)
            if may_be_rough and self.projection is None and self._try_rounding(check):
                return
        self.lists = self.plan.lists_of(self._in_cells, groups)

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
            rows[at], distances[at] = self._exactly(queries[at], tags.take(at), self.projection)
        return rows, distances

    def _as_in_cells(self, queries: np.ndarray) -> np.ndarray:
        if queries.ndim == 2:
            return queries
        return self.points[queries] if self.projection is None else self.projection.queries(queries)

    def _exactly(
        self, queries: np.ndarray, tags: QueryTags, projection: Projection | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """A projection bounds distances from below, which rules most rows out (Faloutsos et al. 1994)."""
        scan = partial(self.scanner.exactly, points=self.points, groups=self.groups, k=self.k)
        n_candidates = _BOUNDED * self.k
        if projection is None or n_candidates > _FEW * len(self.points):
            return scan(queries, tags)
        lists = Lists.in_order(projection.points, self.groups, is_reused=False)

        def among_candidates(block: slice) -> tuple[np.ndarray, ...]:
            own = queries[block]
            candidates, bounds = self.scanner.nearest(
                projection.points[own], tags.take(block), lists, n_candidates
            )
            rows, squares, _ = self._best_of(own, candidates)
            return rows, squares, np.sqrt(squares[:, -1]) + projection.rounding(own) < np.sqrt(bounds[:, -1])

        blocks = for_blocks(among_candidates, len(queries), BLOCK // 2)
        rows, squares, is_sure = map(np.concatenate, zip(*blocks, strict=True))
        if len(at := np.flatnonzero(~is_sure)):
            rows[at], squares[at] = scan(queries[at], tags.take(at))
        return rows, squares

    def _probe(
        self, queries: np.ndarray, tags: QueryTags, homes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        rows = self._as_in_cells(queries)
        lists, scores = self.plan.scores(rows, tags, homes)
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
        if self.n_candidates == self.k:
            return found
        rows, squares, places = self._best_of(queries, found[0])
        if self.projection is not None:
            rows[_came_in_no_order(places, self.n_candidates), -1] = -1  # which marks a row as unfinished
        return rows, squares

    def _best_of(self, queries: np.ndarray, candidates: np.ndarray) -> tuple[np.ndarray, ...]:
        """The nearest candidates, their squared distances, and their places among the candidates."""
        squares = self.points.squares(queries, candidates)
        keys = squares.view(np.int32).astype(np.int64) << 32 | np.arange(squares.shape[1])  # a stable sort
        best = np.sort(keys, axis=1)[:, : self.k] & 0xFFFFFFFF
        return np.take_along_axis(candidates, best, axis=1), np.take_along_axis(squares, best, axis=1), best

    def _try_projecting(
        self, projections: Iterable[Projection], sample: np.ndarray, truth: np.ndarray
    ) -> np.ndarray:
        """Take the first projection that keeps the neighbours near, and mark those that it loses."""
        tags, most = QueryTags.among(self.groups, sample), 2 * self.k + _SPARE_CANDIDATES
        for projection in projections:
            projection = projection.with_cosine_between(self.points, sample, truth[:, -1])
            found, _ = self.scanner.exactly(
                projection.queries(sample), tags, projection.points, self.groups, most
            )
            places = places_in(found, truth)
            if (needed := turns_needed(places, _IN_CANDIDATES)) <= most:
                self.projection = projection
                self.n_candidates = max(int(needed), self.k + _SPARE_CANDIDATES // 2)
                return places >= self.n_candidates
        return np.zeros(truth.shape, bool)

    def _try_rounding(self, check: Check) -> bool:
        """Scan quantised rows if their steps are small beside the neighbourhoods, and the recall holds."""
        self.quantised, step = quantise(self.points)
        plan, self.least_square = self.plan, (_STEPS_TO_KTH * step) ** 2
        squares = self.points.squares(check.numbers, check.truth[:, -1:])
        if np.quantile(squares, 0.01, method="lower") >= self.least_square:
            self.lists = plan.lists_of(self.quantised, self.groups)
            self.n_candidates = math.ceil(_CANDIDATES * self.k) + 4
            for more in (1.02, 1.1, 1.3):
                self.plan = plan._replace(n_probes=math.ceil(more * plan.n_probes))
                found, _ = self._probe(check.numbers, check.tags, plan.cell_of_point[check.numbers])
                if recall_at_least(places_in(found, check.truth) < self.k) >= RECALL:
                    return True
        self.plan, self.quantised, self.least_square, self.n_candidates = plan, None, 0.0, self.k
        return False


def _came_in_no_order(places: np.ndarray, n_candidates: int) -> np.ndarray:
    """Whose neighbours came so late that more candidates would have brought more, as a rare kind's may.

    Either many are among the very last candidates, or they come little sooner than the others do.
    """
    k = places.shape[1]
    among_last = (places >= (1 - _LAST_CANDIDATES) * n_candidates).mean(axis=1)
    overtaken = (places.mean(axis=1) - (k - 1) / 2) / (n_candidates - k)
    return (among_last > _TOO_LATE) | (overtaken > _DISORDER)
