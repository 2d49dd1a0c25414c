"""The distances from four queries to a panel of points: the inner loop of every search on the CPU.

Distances are summed from differences, because |x|² − 2x·y + |y|² cancels badly in floats when clusters lie
far apart.
"""

from enum import IntEnum

import numpy as np

from .._compiled import inlined
from .._compiled.lanes import Value, absolute, load, repeat, zeros_like
from .rounded import four_rounded_distances


class Measure(IntEnum):
    SQUARED = 0
    MANHATTAN = 1
    SQUARED_ROUNDED = 2  # between rows of `round_rows`


@inlined
def four_distances(measure: int, a: Value, b: Value, c: Value, d: Value, panel: Value) -> Value:
    if measure == Measure.SQUARED_ROUNDED:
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
