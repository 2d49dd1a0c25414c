"""Neighbours of dense rows on the CPU: scaling them for float32, and choosing exact or approximate search."""

import numpy as np

from .._compiled import compiled, for_blocks
from .._compiled.lanes import Value
from .._inputs import typical_extent
from .inverted_file import InvertedFile, search_all
from .measures import Measure
from .queries import Askers
from .scan import Scanner, pack_in_order

_EXACT_UP_TO = 8000  # rows; an index saves little below this
_WIDEST = 1e15  # typical extents
_REACH = 2.0**40  # the largest coordinate after scaling: far from both overflow and underflow, once squared


def search_dense(
    X: np.ndarray,
    groups: np.ndarray,
    queries: np.ndarray,
    askers: Askers,
    k: int,
    manhattan: bool,
    exact: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices and distances of the neighbours of `queries`: new rows, or numbers of X's own."""
    # The median, unlike the mean, is not drawn away from the bulk of the rows by an outlier.
    centre = np.median(X[:: len(X) // 1000 + 1], axis=0).astype(np.float64)
    half_range = max(float(X.max()) / 2 - centre.min() / 2, centre.max() / 2 - float(X.min()) / 2)
    # A fill value must not leave all other distances to underflow. Far beyond the bulk, rows are clipped.
    unit = 2.0 ** np.frexp(min(half_range, _WIDEST * (typical_extent(X) or np.inf)))[1]
    points, scanner = _rescale(X, centre, unit), Scanner(Measure.MANHATTAN if manhattan else Measure.SQUARED)

    are_own = queries.ndim == 1
    if are_own and not exact and len(X) > _EXACT_UP_TO:
        indices, distances = InvertedFile(scanner, points, groups, k).search(queries)
    else:
        asking = points[queries] if are_own else _rescale(queries, centre, unit)
        indices, distances = search_all(scanner, asking, askers, pack_in_order(points, groups), k)

    if X.dtype == np.float64:
        return indices, _measure_again(X, queries, indices, unit, manhattan)
    if not manhattan:
        np.sqrt(distances, out=distances)
    return indices, np.multiply(distances, np.float64(unit / _REACH), out=distances, casting="same_kind")


def _rescale(X: np.ndarray, centre: np.ndarray, unit: float) -> np.ndarray:
    """Centre in float64, so that an offset costs no digits, and only then round to float32."""
    points = np.empty(X.shape, np.float32)

    def rescale(block: slice) -> None:
        points[block] = ((X[block] - centre) / unit).clip(-1e4, 1e4) * _REACH

    for_blocks(rescale, len(X), size=2**16 // X.shape[1] + 1)
    return points


def _measure_again(
    X: np.ndarray, queries: np.ndarray, indices: np.ndarray, unit: float, manhattan: bool
) -> np.ndarray:
    """The chosen neighbours' distances, in float64."""
    distances = np.empty(indices.shape)

    def measure(block: slice) -> None:
        asking = X[queries[block]] if queries.ndim == 1 else queries[block]
        _fill_distances(X, asking, indices[block], unit, manhattan, distances[block])

    for_blocks(measure, len(indices), size=1024)
    return distances


@compiled
def _fill_distances(
    X: Value, queries: Value, indices: Value, unit: float, manhattan: bool, out: Value
) -> None:
    scale = 1 / unit
    for query in range(len(queries)):
        for place in range(indices.shape[1]):
            a, b, total = queries[query], X[indices[query, place]], 0.0
            for feature in range(len(a)):
                difference = (a[feature] - b[feature]) * scale
                total += abs(difference) if manhattan else difference * difference
            distance = unit * (total if manhattan else np.sqrt(total))
            out[query, place] = distance if indices[query, place] >= 0 else np.inf
