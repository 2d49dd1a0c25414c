"""Neighbours of dense rows on the CPU: scaling them for float32, and choosing exact or approximate search."""

import numpy as np

from .._compiled import for_blocks
from .._inputs import typical_extent
from .._ranks import Ranks
from .inverted_file import InvertedFile, search_all
from .measures import Measure, measure_again
from .queries import QueryTags
from .scan import Scanner, pack_in_order

_EXACT_UP_TO = 8000  # rows; an index saves little below this
_EXACT_FOR_NEW_UP_TO = 50_000  # rows; new ones are often too few to pay for an index
_WIDEST = 1e15  # typical extents
_LARGEST = 2.0**40  # the largest coordinate after scaling: far from both overflow and underflow, once squared


class DenseRows:
    """Rows that are ready to be searched. An index is kept for the next call."""

    def __init__(self, X: np.ndarray, groups: np.ndarray, manhattan: bool, ranks: Ranks) -> None:
        self.X, self.groups, self.manhattan, self.ranks = X, groups, manhattan, ranks
        # The median, unlike the mean, is not drawn away from the bulk of the rows by an outlier.
        self.centre = centre = np.median(X[:: len(X) // 1000 + 1], axis=0).astype(np.float64)
        half_range = max(float(X.max()) / 2 - centre.min() / 2, centre.max() / 2 - float(X.min()) / 2)
        # A fill value must not leave all other distances to underflow. Far beyond the bulk, rows are clipped.
        self.unit = 2.0 ** np.frexp(min(half_range, _WIDEST * (typical_extent(X) or np.inf)))[1]
        self.points = _rescale(X, centre, self.unit)
        self._indexes: dict[tuple[int, bool], InvertedFile] = {}

    def search(
        self, queries: np.ndarray, tags: QueryTags, k: int, exact: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices and distances of the neighbours of new rows, or of X's own by their numbers."""
        scanner = Scanner(Measure.MANHATTAN if self.manhattan else Measure.SQUARED)
        are_new = queries.ndim == 2
        wanted = _rescale(queries, self.centre, self.unit) if are_new else queries
        if exact or len(self.X) <= (_EXACT_FOR_NEW_UP_TO if are_new else _EXACT_UP_TO):
            lists = pack_in_order(self.points, self.groups)
            indices, distances = search_all(
                scanner, wanted if are_new else self.points[wanted], tags, lists, k
            )
        else:
            if (k, are_new) not in self._indexes:
                self._indexes[k, are_new] = InvertedFile(
                    scanner, self.points, self.groups, k, are_new, self.ranks
                )
            indices, distances = self._indexes[k, are_new].search(wanted, tags)

        if self.X.dtype == np.float64:
            return indices, self._in_float64(queries, indices)
        if not self.manhattan:
            np.sqrt(distances, out=distances)
        return indices, np.multiply(
            distances, np.float64(self.unit / _LARGEST), out=distances, casting="same_kind"
        )

    def _in_float64(self, queries: np.ndarray, indices: np.ndarray) -> np.ndarray:
        distances = np.empty(indices.shape)

        def measure(block: slice) -> None:
            wanted = self.X[queries[block]] if queries.ndim == 1 else queries[block]
            distances[block] = measure_again(self.X, wanted, indices[block], self.unit, self.manhattan)

        for_blocks(measure, len(indices), size=1024)
        return distances


def _rescale(X: np.ndarray, centre: np.ndarray, unit: float) -> np.ndarray:
    """Centre in float64, so that an offset costs no digits, and only then round to float32."""
    points = np.empty(X.shape, np.float32)

    def rescale(block: slice) -> None:
        points[block] = ((X[block] - centre) / unit).clip(-1e4, 1e4) * _LARGEST

    for_blocks(rescale, len(X), size=2**16 // X.shape[1] + 1)
    return points
