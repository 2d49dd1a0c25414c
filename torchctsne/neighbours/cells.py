"""Cutting points into cells by k-means. A point is compared only with the centres around its home."""

from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from .._compiled import for_blocks, in_parallel
from .._kmeans import k_means
from .._labels import members_of, order_by
from .._ranks import Ranks
from .lists import pack_whole
from .measures import Measure
from .scaled import Points
from .scan import Scanner

_BLOCK = 1024  # points
_LLOYD_ROUNDS = 3
_TRAINING_ROWS_PER_CELL = 24
_CELLS_PER_HUB = 16
_AROUND_A_HUB = 320  # centres


class Centres:
    """The centres of cells. Of many, the first few are also hubs, by which a point finds its cell."""

    def __init__(self, scanner: Scanner, points: np.ndarray) -> None:
        self.scanner, self.points, self._all = scanner, points, pack_whole(points)
        has_hubs = len(points) > 2 * _AROUND_A_HUB
        self._hubs = Centres(scanner, points[: len(points) // _CELLS_PER_HUB]) if has_hubs else None

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def turns(self) -> np.ndarray:
        """Each centre's place in an order that keeps near ones together."""
        if self._hubs is None:
            return np.arange(len(self))
        return order_by(self._hubs.turns[self._hubs.cells_of(self.points)]).argsort()

    @cached_property
    def _around_hubs(self) -> list[np.ndarray]:
        return list(map(np.flatnonzero, self.around(_AROUND_A_HUB, len(self) // _CELLS_PER_HUB)))

    def around(self, count: int, n_homes: int | None = None) -> np.ndarray:
        """For each of the first centres, a mask of the `count` nearest."""

        def mask(homes: slice) -> np.ndarray:
            distances = self.distances(self.points[homes])[1]
            return distances <= np.partition(distances, count - 1, axis=1)[:, count - 1, None]

        return np.concatenate(for_blocks(mask, n_homes or len(self), _BLOCK // 8))

    def distances(
        self, queries: np.ndarray, homes: np.ndarray | None = None, around: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return some centres' numbers, and each query's distance to them: infinite unless `around` its home.

        It is quick if the queries come home by home, but no query depends on another.
        """
        if around is None or homes is None:
            return np.arange(len(self)), self.scanner.distances(queries, self._all)[:, : len(self)]
        chosen = np.flatnonzero(around[np.unique(homes)].any(axis=0))
        distances = self._distances_to(chosen, queries)
        for run in _runs(homes):
            distances[run] += np.where(around[homes[run.start], chosen], 0, np.float32(np.inf))
        return chosen, distances

    def _distances_to(self, chosen: np.ndarray, queries: np.ndarray) -> np.ndarray:
        return self.scanner.distances(queries, pack_whole(self.points[chosen]))[:, : len(chosen)]

    def cells_of(self, points: Points, rows: np.ndarray | None = None) -> np.ndarray:
        """The cell of each point, or of each of these."""
        rows = np.arange(len(points)) if rows is None else rows
        if self._hubs is None:
            found = for_blocks(
                lambda at: self.distances(points[rows[at]])[1].argmin(axis=1), len(rows), _BLOCK
            )
            return np.concatenate(found)
        cells, tasks = np.empty(len(rows), np.intp), []

        def find(places: np.ndarray, chosen: np.ndarray) -> None:
            cells[places] = chosen[self._distances_to(chosen, points[rows[places]]).argmin(axis=1)]

        for own, chosen in zip(
            members_of(self._hubs.cells_of(points, rows)), self._around_hubs, strict=False
        ):
            tasks += [partial(find, own[at : at + _BLOCK], chosen) for at in range(0, len(own), _BLOCK)]
        in_parallel(tasks)
        return cells

    def radii(self, points: Points, cells: np.ndarray) -> np.ndarray:
        """Each point's distance from the centre of its cell."""
        term = np.abs if self.scanner.measure == Measure.MANHATTAN else np.square
        blocks = for_blocks(
            lambda at: term(points[at] - self.points[cells[at]]).sum(axis=1), len(points), _BLOCK
        )
        return np.concatenate(blocks)


def _runs(values: np.ndarray) -> list[slice]:
    return [slice(*ends) for ends in pairwise([0, *(1 + np.flatnonzero(np.diff(values))), len(values)])]


def train_centres(
    scanner: Scanner, points: Points, n_cells: int, rng: np.random.Generator, ranks: Ranks
) -> Centres:
    """By k-means on a sample."""

    def nearest(rows: np.ndarray, centres: np.ndarray) -> np.ndarray:
        return ranks.map_rows(Centres(scanner, centres).cells_of, rows)

    n_rows = max(_TRAINING_ROWS_PER_CELL * n_cells, len(points) // 16)
    sample = points[rng.permutation(len(points))[:n_rows]]
    return Centres(scanner, k_means(sample, sample[:n_cells], _LLOYD_ROUNDS, nearest)[1])
