"""The k-means centroids of each label's rows, and the gaps between those of different labels."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from .._compiled import for_blocks, in_parallel
from .._kmeans import clustering
from .._labels import UNKNOWN, members_of
from .geometry import means_by, robust_variance, squared_distances
from .moves import Move

T = TypeVar("T")

FEWEST_CENTROIDS = 50  # a label of no more rows keeps them all
_CENTROIDS_PER_ROOT_ROW = 5
_WORTH_THREADS = 100  # centroids of a label; with fewer, threads would only wait for Python's lock
_PROBES = 50  # rows of a label
_PARTNERS = 24  # of many labels, each is compared with so many before it and after it


class Gaps(NamedTuple):
    """The squared distances within some pairs of labels. Those between different kept classes are infinite.

    All pairs are padded to one size with the centroid −1, which has no mass and is infinitely far.
    """

    pairs: slice
    centroids: np.ndarray  # (side, pair, slot)
    masses: np.ndarray  # (side, pair, slot)
    nearest: np.ndarray  # (side, pair, slot): the least of each centroid's `squares`
    squares: np.ndarray  # (pair, slot, slot)

    @property
    def of_each(self) -> tuple[np.ndarray, np.ndarray]:
        """Each centroid once for each pair in which it has a nearest one, and the gap to that."""
        has_one = np.isfinite(self.nearest)
        return self.centroids[has_one], self.nearest[has_one]


class Centroids:
    """The centroids of all labels, label after label. They carry far less noise than rows do.

    Attributes
    ----------
    positions, labels, classes, counts, masses : array
        Each centroid's mean row, its label, its kept class, its number of rows, and their share of the label.
    cells : array
        A code for each centroid's label and class together.
    of_label : list of slice
    pairs : array of shape (2, n_pairs)
        The labels that are compared.
    variance : float
        The usual variance within a label.
    noise, spacing : float
        The usual squared distance from a row, and from a centroid, to the next of its label.
    squared_radius : float
        The squared distance within which two centroids may be of one cluster.
    """

    def __init__(
        self, samples: list[np.ndarray], classes: list[np.ndarray], most: int, rng: np.random.Generator
    ) -> None:
        wanted = [_count_for(len(rows), most) for rows in samples]
        self._are_many = sum(wanted) >= _WORTH_THREADS * len(wanted)
        cells = self._run(map(partial(_finding_cells, rng=rng), samples, classes, wanted))
        counts = [np.bincount(own).astype(np.float32) for own in cells]
        sizes = np.array([len(own) for own in counts])
        starts = sizes.cumsum() - sizes
        self.positions = np.vstack(list(map(means_by, cells, samples)))
        self.counts = np.concatenate(counts)
        self.masses = np.concatenate([own / own.sum() for own in counts])
        self.labels = np.repeat(np.arange(len(sizes)), sizes)
        self.classes = np.empty(len(self.labels), int)
        self.classes[np.concatenate(list(map(np.add, cells, starts)))] = np.concatenate(classes)
        self.cells = np.unique([self.labels, self.classes], axis=1, return_inverse=True)[1].ravel()
        self.of_label = list(map(slice, starts, starts + sizes))

        self.variance = _usual_variance(samples)
        self.spacing = float(
            np.median(np.concatenate([_spacings(self.positions[own]) for own in self.of_label]))
        )
        self.noise = _usual_noise(samples)
        self.squared_radius = max(self.variance / 2, self.spacing)

        slots = np.arange(sizes.max())
        self._slots = np.where(slots < sizes[:, None], starts[:, None] + slots, -1)
        self.pairs = _cyclic_pairs(len(sizes), rng)

    def shifted(self, shifts: np.ndarray) -> np.ndarray:
        return self.positions + shifts[self.labels]

    def moved(self, positions: np.ndarray, moves: Sequence[Move]) -> np.ndarray:
        return np.vstack([move(positions[own]) for move, own in zip(moves, self.of_label, strict=True)])

    def for_labels(self, task: Callable[[slice], T], labels: Iterable[int] | None = None) -> list[T]:
        """Run the task on the centroids of each label, or of each of these."""
        chosen = self.of_label if labels is None else [self.of_label[label] for label in labels]
        return self._run(partial(task, own) for own in chosen)

    def _run(self, tasks: Iterable[Callable[[], T]]) -> list[T]:
        return in_parallel(list(tasks)) if self._are_many else [task() for task in tasks]

    def compare(
        self, positions: np.ndarray, task: Callable[[Gaps], T], against: np.ndarray | None = None
    ) -> list[T]:
        """Run the task on the gaps of all pairs, a few at a time. The second side may lie at `against`."""
        against = positions if against is None else against
        has_classes = (self.classes != UNKNOWN).any()

        def on_block(pairs: slice) -> T:
            ours, theirs = centroids = self._slots[self.pairs[:, pairs]]
            squares = squared_distances(positions[ours], against[theirs])
            squares[ours < 0] = squares.swapaxes(1, 2)[theirs < 0] = np.inf
            if has_classes:
                a, b = self.classes[ours][:, :, None], self.classes[theirs][:, None]
                squares[(a != b) & (a != UNKNOWN) & (b != UNKNOWN)] = np.inf
            nearest = np.stack([squares.min(axis=2), squares.min(axis=1)])
            return task(Gaps(pairs, centroids, self.masses[centroids] * (centroids >= 0), nearest, squares))

        return for_blocks(on_block, self.pairs.shape[1], size=2**17 // self._slots.shape[1] ** 2 + 1)

    def nearest(
        self, positions: np.ndarray, against: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """`Gaps.of_each` for all pairs."""
        blocks = self.compare(positions, lambda gaps: gaps.of_each, against)
        centroids, gaps = map(np.concatenate, zip(*blocks, strict=True))
        return centroids, gaps

    def best_gaps(self, positions: np.ndarray) -> np.ndarray:
        """From each centroid to the nearest of any other label."""
        return self.least_of_each(*self.nearest(positions))

    def least_of_each(self, centroids: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        least = np.full(len(self.labels), np.inf, gaps.dtype)
        np.minimum.at(least, centroids, gaps)
        return least


def _count_for(n_rows: int, most: int) -> int:
    return min(most, max(FEWEST_CENTROIDS, math.ceil(_CENTROIDS_PER_ROOT_ROW * math.sqrt(n_rows))))


def _finding_cells(
    rows: np.ndarray, classes: np.ndarray, count: int, rng: np.random.Generator
) -> Callable[[], np.ndarray]:
    """A task that returns each row's centroid. None mixes kept classes."""
    of_class = members_of(np.unique(classes, return_inverse=True)[1])
    tasks = [clustering(rows[own], math.ceil(count * len(own) / len(rows)), rng) for own in of_class]

    def find() -> np.ndarray:
        cells, n_cells = np.empty(len(rows), int), 0
        for own, task in zip(of_class, tasks, strict=True):
            cells[own] = n_cells + task()
            n_cells = cells[own].max() + 1
        return cells

    return find


def _usual_variance(samples: list[np.ndarray]) -> float:
    """The upper quartile passes over labels of one cluster, which tell no distance of two."""
    variances = np.repeat(list(map(robust_variance, samples)), list(map(len, samples)))
    return max(float(np.quantile(variances, 0.75)), 1e-12)


def _usual_noise(samples: list[np.ndarray]) -> float:
    """The median squared distance from a row to the next of its label."""
    gaps = [np.sort(squared_distances(rows[:_PROBES], rows))[:, :2].max(axis=1) for rows in samples]
    return float(np.median(np.concatenate(gaps)))


def _spacings(positions: np.ndarray) -> np.ndarray:
    return np.sort(squared_distances(positions, positions))[:, :2].max(axis=1)


def _cyclic_pairs(n_labels: int, rng: np.random.Generator) -> np.ndarray:
    """Put the labels in a random cycle, and pair each with the next few."""
    cycle = rng.permutation(n_labels)
    pairs = [[cycle, np.roll(cycle, step)] for step in range(1, min(n_labels, _PARTNERS + 1))]
    return np.unique(np.sort(np.hstack(pairs), axis=0), axis=1)
