"""The k-means centroids of each label's rows, and the gaps between those of different labels."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from .._compiled import for_blocks
from .._kmeans import cluster
from .._labels import UNKNOWN, members_of
from .geometry import means_by, robust_variance, squared_distances
from .moves import Move

T = TypeVar("T")

FEWEST_CENTROIDS = 50  # a label of no more rows keeps them all
_CENTROIDS_PER_ROOT_ROW = 5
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
        cells = [_cells(rows, own, most, rng) for rows, own in zip(samples, classes, strict=True)]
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
        """Each centroid once for each label in which it has a nearest one, and the gap to that."""
        blocks = self.compare(positions, lambda gaps: (gaps.centroids.ravel(), gaps.nearest.ravel()), against)
        centroids, gaps = map(np.concatenate, zip(*blocks, strict=True))
        return centroids[np.isfinite(gaps)], gaps[np.isfinite(gaps)]

    def best_gaps(self, positions: np.ndarray) -> np.ndarray:
        """From each centroid to the nearest of any other label."""
        best = np.full(len(positions), np.inf, positions.dtype)
        np.minimum.at(best, *self.nearest(positions))
        return best


def _cells(rows: np.ndarray, classes: np.ndarray, most: int, rng: np.random.Generator) -> np.ndarray:
    """Each row's centroid. None mixes kept classes."""
    count = min(most, max(FEWEST_CENTROIDS, math.ceil(_CENTROIDS_PER_ROOT_ROW * math.sqrt(len(rows)))))
    cells, n_cells = np.empty(len(rows), int), 0
    for members in members_of(np.unique(classes, return_inverse=True)[1]):
        cells[members] = n_cells + cluster(rows[members], math.ceil(count * len(members) / len(rows)), rng)
        n_cells = cells[members].max() + 1
    return cells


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
