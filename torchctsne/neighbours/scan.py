"""Comparing queries with lists of points, in compiled loops that keep the nearest as they go.

A candidate is one integer, its float32 distance's bits above its row's rank among ties. Positive floats sort
as their bits do, so plain integer comparisons order candidates.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._compiled import compiled, for_ranges, inlined
from .._compiled.elementary import lowest_bit
from .._compiled.lanes import WIDTH, Value, at_most, store
from .measures import Measure, four_distances
from .queries import QueryTags, rows_at

PANEL = 2 * WIDTH  # points; against four queries at a time, that fills the processor's registers

_PANEL_ROW = np.dtype([("values", np.float32, (PANEL,))], align=True)
_NO_CANDIDATE = np.array(np.inf, np.float32).view(np.int32).astype(np.int64) << 32


class Lists(NamedTuple):
    """Points in lists, each stored as panels of PANEL points, feature by feature."""

    panels: np.ndarray  # (panel, feature); unused places are infinitely far away
    rows: np.ndarray  # the row of X in each place
    groups: np.ndarray  # a query never finds a point of its own group
    starts: np.ndarray  # each list's first panel


class Nearest(NamedTuple):
    """What each query has found so far."""

    candidates: np.ndarray  # with room for 2k
    counts: np.ndarray
    limits: np.ndarray  # no larger candidate can be among the k nearest
    groups: np.ndarray
    salts: np.ndarray
    tile: np.ndarray  # scratch for the distances from four queries to a panel

    @classmethod
    def none_yet(cls, tags: QueryTags, k: int) -> "Nearest":
        n_queries = len(tags.groups)
        return cls(
            candidates=np.full((n_queries, 2 * k), _NO_CANDIDATE),
            counts=np.zeros(n_queries, np.int64),
            limits=np.full(n_queries, _NO_CANDIDATE - 1),
            groups=tags.groups,
            salts=tags.salts,
            tile=np.empty(4, _PANEL_ROW),
        )

    def best(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows and distances of each query's k nearest, or −1 and infinity for too few."""
        self.candidates.sort(axis=1)
        best = self.candidates[:, :k]
        rows = rows_at(best.astype(np.uint32), self.salts[:, None])
        return rows, (best >> 32).astype(np.int32).view(np.float32)


def pack(points: np.ndarray, groups: np.ndarray, order: np.ndarray, sizes: np.ndarray) -> Lists:
    """Cut `points[order]` into lists of the given sizes."""
    starts = np.concatenate([[0], np.cumsum(-(-sizes // PANEL))])
    places = np.arange(len(order)) + np.repeat(starts[:-1] * PANEL - (np.cumsum(sizes) - sizes), sizes)
    rows = np.full(starts[-1] * PANEL, -1, np.int32)
    rows[places] = order
    panels = np.empty((starts[-1], points.shape[1]), _PANEL_ROW)
    for_ranges(lambda a, b: _fill_panels(points, rows[a * PANEL : b * PANEL], panels[a:b]), len(panels), 512)
    return Lists(panels, rows, groups[rows].astype(np.int32), starts)


def pack_in_order(points: np.ndarray, groups: np.ndarray | None = None) -> Lists:
    """Cut the points into lists that are short enough to stay in the cache."""
    order = np.arange(len(points))
    return pack(points, order if groups is None else groups, order, np.bincount(order // (16 * PANEL)))


@dataclass(frozen=True)
class Scanner:
    measure: Measure

    def nearest(
        self,
        queries: np.ndarray,
        tags: QueryTags,
        lists: Lists,
        k: int,
        visits: np.ndarray | None = None,
        probes: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows and distances of each query's k nearest points, or −1 and infinity for too few.

        The lists in `visits` are searched in that order, each by the queries that its row of `probes` marks.
        By default every query searches every list.
        """
        visits = np.arange(len(lists.starts) - 1) if visits is None else visits
        probes = np.ones((len(visits), len(queries)), bool) if probes is None else probes
        found = Nearest.none_yet(tags, k)
        _scan(queries, lists, visits, probes, int(self.measure), np.empty(len(queries) + 4, np.uintp), found)
        return found.best(k)

    def distances(self, queries: np.ndarray, lists: Lists) -> np.ndarray:
        """Return the distance from each query to each place in the lists."""
        table = np.empty((len(queries), len(lists.panels)), _PANEL_ROW)
        _fill_distances(queries, lists.panels, int(self.measure), table)
        return table.view(np.float32)


@compiled
def _fill_panels(points: Value, rows: Value, panels: Value) -> None:
    for place in range(len(rows)):
        point, panel = points[rows[place]], panels[place // PANEL]
        for feature in range(len(point)):
            panel[feature].values[place % PANEL] = point[feature] if rows[place] >= 0 else np.float32(np.inf)


@compiled
def _fill_distances(queries: Value, panels: Value, measure: int, table: Value) -> None:
    last = len(queries) - 1
    for chunk in range(0, len(panels), 16):  # so many panels stay in the cache
        for a in range(0, len(queries), 4):
            b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
            for panel in range(chunk, min(chunk + 16, len(panels))):
                four = four_distances(measure, queries[a], queries[b], queries[c], queries[d], panels[panel])
                store(table[a, panel].values, four[0])
                store(table[b, panel].values, four[1])
                store(table[c, panel].values, four[2])
                store(table[d, panel].values, four[3])


@inlined
def _keep_smallest(keys: Value, count: int, k: int) -> int:
    """Quickselect: put k or a few more of the distinct `keys[:count]` first, the largest of those last."""
    start, stop = 0, count
    while True:
        middle = np.uintp((start + stop) >> 1)
        pivot, keys[middle] = keys[middle], keys[stop - 1]
        split = start
        for index in range(start, stop - 1):  # swapping every time is faster than an unpredictable branch
            key = keys[np.uintp(index)]
            keys[np.uintp(index)] = keys[np.uintp(split)]
            keys[np.uintp(split)] = key
            split += key < pivot
        keys[stop - 1] = keys[split]
        keys[split] = pivot
        if k <= split + 1 <= k + k // 4:
            return split + 1
        start, stop = (split + 1, stop) if split < k else (start, split)


@inlined
def limit_of(found: Value, query: int) -> float:
    return np.int32(found.limits[query] >> 32).view(np.float32)  # type: ignore[return-value]


@inlined
def _within(found: Value, query: int, distances: Value) -> int:
    return at_most(distances, limit_of(found, query))


@inlined
def offer(found: Value, query: int, distance: float, lists: Value, place: int) -> None:
    """Note a point if it is within the query's limit, and tighten that once enough are noted."""
    rank = (lists.rows[place] + 1) * np.int64(found.salts[query]) & 0xFFFFFFFF
    candidate = np.int64(np.float32(distance).view(np.int32)) << 32 | rank
    if candidate < found.limits[query] and lists.groups[place] != found.groups[query]:
        candidates, count = found.candidates[query], found.counts[query] + 1
        candidates[np.uintp(count - 1)] = candidate
        if count == len(candidates):
            count = _keep_smallest(candidates, count, len(candidates) // 2)
            found.limits[query] = candidates[count - 1]
        found.counts[query] = count


@compiled
def _scan(
    queries: Value, lists: Value, visits: Value, probes: Value, measure: int, visitors: Value, found: Value
) -> None:
    for visit in range(len(visits)):
        n_queries = 0
        for query in range(len(queries)):
            visitors[np.uintp(n_queries)] = query
            n_queries += probes[visit, query]
        for spare in range(n_queries, n_queries + 3):
            visitors[spare] = 0
        for at in range(0, n_queries, 4):
            a, b, c, d = visitors[at], visitors[at + 1], visitors[at + 2], visitors[at + 3]
            are_real = -1 if at + 4 <= n_queries else (1 << PANEL * (n_queries - at)) - 1
            for panel in range(lists.starts[visits[visit]], lists.starts[visits[visit] + 1]):
                points = lists.panels[np.uintp(panel)]
                four = four_distances(measure, queries[a], queries[b], queries[c], queries[d], points)
                hits = _within(found, a, four[0]) | _within(found, b, four[1]) << PANEL
                hits |= _within(found, c, four[2]) << 2 * PANEL | _within(found, d, four[3]) << 3 * PANEL
                hits &= are_real
                if hits:
                    tile = found.tile
                    store(tile[0].values, four[0])
                    store(tile[1].values, four[1])
                    store(tile[2].values, four[2])
                    store(tile[3].values, four[3])
                while hits:
                    bit = lowest_bit(hits)
                    member, lane = np.uintp(bit // PANEL), np.uintp(bit % PANEL)
                    query, place = visitors[np.uintp(at) + member], np.uintp(panel * PANEL) + lane
                    offer(found, query, found.tile[member].values[lane], lists, place)
                    hits &= hits - 1
