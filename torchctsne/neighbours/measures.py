"""The inner loops of every search on the CPU: four queries against a panel of points, and chosen pairs.

Distances are summed from differences, because |x|² − 2x·y + |y|² cancels badly in floats when clusters lie
far apart.
"""

from enum import IntEnum

import numpy as np

from .._compiled import compiled_in_any_order, inlined
from .._compiled.lanes import Value, absolute, fetch, load, repeat, zeros_like
from .quantised import four_rounded_distances

_ROWS_AHEAD = 4
_MOST_FETCHED = 1024  # bytes of a row; the processor sees the rest coming


class Measure(IntEnum):
    SQUARED = 0
    MANHATTAN = 1
    SQUARED_QUANTISED = 2  # between rows of `quantise`


@inlined
def four_distances(measure: int, a: Value, b: Value, c: Value, d: Value, panel: Value) -> Value:
    if measure == Measure.SQUARED_QUANTISED:
        return four_rounded_distances(a, b, c, d, panel)
    if measure == Measure.MANHATTAN:
        return _from_differences(a, b, c, d, panel, True)
    return _from_differences(a, b, c, d, panel, None)


@inlined
def _term(difference: Value, manhattan: Value) -> Value:
    return difference * difference if manhattan is None else absolute(difference)


@inlined
def _from_differences(a: Value, b: Value, c: Value, d: Value, panel: Value, manhattan: Value) -> Value:
    to_a = to_b = to_c = to_d = zeros_like(load(panel[0].values))
    for feature in range(np.uintp(len(panel))):
        values = load(panel[feature].values)
        to_a += _term(values - repeat(a[feature]), manhattan)
        to_b += _term(values - repeat(b[feature]), manhattan)
        to_c += _term(values - repeat(c[feature]), manhattan)
        to_d += _term(values - repeat(d[feature]), manhattan)
    return to_a, to_b, to_c, to_d


def measure_again(
    X: np.ndarray, queries: np.ndarray, indices: np.ndarray, unit: float, manhattan: bool
) -> np.ndarray:
    """Each query's distance to its chosen rows of X, in float64. Lengths of about `unit` cannot overflow."""
    distances = np.empty(indices.shape)
    _fill_distances(X, queries, np.ascontiguousarray(indices), unit, manhattan, distances)
    return distances


@compiled_in_any_order
def _fill_distances(
    X: Value, queries: Value, indices: Value, unit: float, manhattan: bool, out: Value
) -> None:
    scale = 1 / unit
    for query in range(len(queries)):
        for place in range(indices.shape[1]):
            coming = X[indices[query, min(place + _ROWS_AHEAD, indices.shape[1] - 1)]]
            for offset in range(0, min(coming.nbytes, _MOST_FETCHED), 64):
                fetch(coming, offset)
            a, b, total = queries[query], X[indices[query, place]], 0.0
            for feature in range(len(a)):
                difference = (a[feature] - b[feature]) * scale
                total += abs(difference) if manhattan else difference * difference
            distance = unit * (total if manhattan else np.sqrt(total))
            out[query, place] = distance if indices[query, place] >= 0 else np.inf
