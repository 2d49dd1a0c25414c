"""Cutting points into cells by k-means. A point is compared only with the centres around its home."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .._compiled import for_blocks
from .measures import Measure
from .scan import Scanner, pack_in_order

_BLOCK = 512  # points
_LLOYD_ROUNDS = 3
_TRAINING_ROWS_PER_CELL = 24
_CELLS_PER_HUB = 16
_AROUND_A_HUB = 320  # centres


class Centres:
    """The centres of cells. The first few are also hubs, by which a point finds its cell in two steps."""

    def __init__(self, scanner: Scanner, points: np.ndarray) -> None:
        self.scanner, self.points, self._all = scanner, points, pack_in_order(points)
        n_hubs = len(points) // _CELLS_PER_HUB if len(points) > 2 * _AROUND_A_HUB else 0
        self._hubs = Centres(scanner, points[:n_hubs]) if n_hubs else None
        self._around_hubs = self.around(_AROUND_A_HUB, n_hubs) if n_hubs else None

    def __len__(self) -> int:
        return len(self.points)

    def around(self, count: int, n_homes: int | None = None) -> np.ndarray:
        """For each of the first centres, a mask of the `count` nearest."""

        def mask(homes: slice) -> np.ndarray:
            distances = self.distances(self.points[homes])[1]
            return distances <= np.partition(distances, count - 1, axis=1)[:, count - 1, None]

        return np.concatenate(for_blocks(mask, n_homes or len(self), _BLOCK // 4))

    def distances(
        self, queries: np.ndarray, homes: np.ndarray | None = None, around: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return some centres' numbers, and each query's distance to them: infinite unless `around` its home.

        It is quick if the queries have few homes between them, but no query depends on another.
        """
        if around is None or homes is None:
            return np.arange(len(self)), self.scanner.distances(queries, self._all)[:, : len(self)]
        distinct, homes = np.unique(homes, return_inverse=True)
        chosen = np.flatnonzero(around[distinct].any(axis=0))
        distances = self.scanner.distances(queries, pack_in_order(self.points[chosen]))[:, : len(chosen)]
        return chosen, distances + np.where(around[distinct][:, chosen], 0, np.float32(np.inf))[homes]

    def cells_of(self, points: np.ndarray) -> np.ndarray:
        hubs = np.zeros(len(points), np.intp) if self._hubs is None else self._hubs.cells_of(points)
        cells = np.empty_like(hubs)

        def find(rows: np.ndarray) -> None:
            chosen, distances = self.distances(points[rows], hubs[rows], self._around_hubs)
            cells[rows] = chosen[distances.argmin(axis=1)]

        by_home(find, hubs, _BLOCK)
        return cells

    def radii(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Each point's distance from the centre of its cell."""
        term = np.abs if self.scanner.measure == Measure.MANHATTAN else np.square
        blocks = for_blocks(
            lambda at: term(points[at] - self.points[cells[at]]).sum(axis=1), len(points), _BLOCK
        )
        return np.concatenate(blocks)


def by_home(loop: Callable[[np.ndarray], None], homes: np.ndarray, size: int) -> None:
    """Call `loop(rows)` in parallel, on blocks of rows that have few homes between them."""
    order = np.argsort(homes.astype(np.min_scalar_type(homes.max(initial=0))), kind="stable")
    for_blocks(lambda block: loop(order[block]), len(order), size)


def k_means(scanner: Scanner, points: np.ndarray, n_cells: int, rng: np.random.Generator) -> Centres:
    sample = points[rng.permutation(len(points))[: max(_TRAINING_ROWS_PER_CELL * n_cells, len(points) // 16)]]
    centres = Centres(scanner, sample[:n_cells])
    for _ in range(_LLOYD_ROUNDS):
        _, cells, sizes = np.unique(centres.cells_of(sample), return_inverse=True, return_counts=True)
        means = sp.csr_array(((1 / sizes[cells]).astype(np.float32), (cells, np.arange(len(sample)))))
        centres = Centres(scanner, means @ sample)
    return centres
