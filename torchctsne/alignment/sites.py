"""The few points that stand for each label's rows, and the gaps between those of different labels."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from .._compiled import for_blocks
from .geometry import k_means, means_by, squared_distances

T = TypeVar("T")

FEWEST_SITES = 50  # a label of no more rows keeps them all
_SITES_PER_ROOT_ROW = 5
_PARTNERS = 24  # of many labels, each is compared with so many before it and after it


class Gaps(NamedTuple):
    """Some pairs of labels, padded to one size with the site −1, which has no mass and is infinitely far."""

    sites: np.ndarray  # (side, pair, seat)
    masses: np.ndarray  # (side, pair, seat)
    nearest: np.ndarray  # (side, pair, seat): the least of each site's `squares`
    squares: np.ndarray  # (pair, seat, seat)


class Sites:
    """The k-means centres of each label's rows, label after label. They carry far less noise than rows do.

    Attributes
    ----------
    places, labels, counts, masses : array
        Each site's mean row, its label, its number of rows, and their share of the label.
    of_label : list of slice
    spacing, reach : float
        The usual squared distance from a site to the next of its label, and that within
        which two sites may be of one cluster.
    """

    def __init__(
        self, samples: list[np.ndarray], most: int, variance: float, rng: np.random.Generator
    ) -> None:
        cells = [k_means(rows, min(most, _n_sites(len(rows))), rng) for rows in samples]
        counts = [np.bincount(own).astype(np.float32) for own in cells]
        sizes = np.array([len(own) for own in counts])
        self.places = np.vstack(list(map(means_by, cells, samples)))
        self.counts, self.masses = np.concatenate(counts), np.concatenate([own / own.sum() for own in counts])
        self.labels = np.repeat(np.arange(len(sizes)), sizes)
        self.of_label = [slice(stop - size, stop) for size, stop in zip(sizes, sizes.cumsum(), strict=True)]
        spacings = np.concatenate([_spacings(self.places[own]) for own in self.of_label])
        self.spacing = float(np.median(spacings))
        self.reach = max(variance / 2, self.spacing)

        seats = np.arange(sizes.max())
        self._seats = np.where(seats < sizes[:, None], (sizes.cumsum() - sizes)[:, None] + seats, -1)
        self._pairs = _pairs_of(len(sizes), rng)
        self.n_partners = self._pairs.size / len(sizes)

    def compare(self, places: np.ndarray, task: Callable[[Gaps], T]) -> list[T]:
        """Run the task on the gaps between the labels of each pair, a few pairs at a time."""

        def on_block(block: slice) -> T:
            sites = self._seats[self._pairs[:, block]]
            squares = squared_distances(*places[sites])
            squares[sites[0] < 0] = squares.swapaxes(1, 2)[sites[1] < 0] = np.inf
            nearest = np.stack([squares.min(axis=2), squares.min(axis=1)])
            return task(Gaps(sites, self.masses[sites] * (sites >= 0), nearest, squares))

        return for_blocks(on_block, self._pairs.shape[1], size=2**17 // self._seats.shape[1] ** 2 + 1)


def _n_sites(n_rows: int) -> int:
    return max(FEWEST_SITES, math.ceil(_SITES_PER_ROOT_ROW * math.sqrt(n_rows)))


def _spacings(places: np.ndarray) -> np.ndarray:
    return np.sort(squared_distances(places, places))[:, :2].max(axis=1)


def _pairs_of(n_labels: int, rng: np.random.Generator) -> np.ndarray:
    """Seat the labels at a round table, and pair each with the next few."""
    table = rng.permutation(n_labels)
    pairs = [[table, np.roll(table, step)] for step in range(1, min(n_labels, _PARTNERS + 1))]
    return np.unique(np.sort(np.hstack(pairs), axis=0), axis=1)
