"""The distances from four queries to a panel of points: the inner loop of every search on the CPU.

Distances are summed from differences, because |x|² − 2x·y + |y|² cancels badly in floats when clusters lie
far apart. In integers it does not, and a processor multiplies twice as many 16-bit integers at once. So there
is a third, rounded form of the rows, for searches that have to meet a large share of all pairs.
"""

from enum import IntEnum
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic

from ..._compiled import for_blocks, inlined
from ..._compiled.lanes import WIDTH, Value, absolute, from_rows, load, repeat, rows_of, zeros_like

_LONGEST_ROUNDED = 32_000  # steps; each coordinate then fits 16 bits, and each dot product 32


class Measure(IntEnum):
    SQUARED = 0
    MANHATTAN = 1
    SQUARED_ROUNDED = 2  # between rows of `round_rows`


def rounding_step(points: np.ndarray) -> float:
    return float(np.sqrt(np.einsum("ij,ij->i", points, points).max())) / _LONGEST_ROUNDED


def round_rows(points: np.ndarray, step: float) -> np.ndarray:
    """Pack two 16-bit coordinates into the bits of each float32, and end each row with its squared length."""
    rounded = np.zeros((len(points), (points.shape[1] + 1) // 2 + 1), np.float32)

    def fill(block: slice) -> None:
        steps = np.rint(points[block] / step)
        rounded.view(np.int16)[block, : points.shape[1]] = steps
        rounded[block, -1] = np.square(steps).sum(axis=1)

    for_blocks(fill, len(points), size=1024)
    return rounded


@inlined
def four_distances(measure: int, a: Value, b: Value, c: Value, d: Value, panel: Value) -> Value:
    if measure == Measure.SQUARED_ROUNDED:
        return _from_products(a, b, c, d, panel)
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


@inlined
def _from_products(a: Value, b: Value, c: Value, d: Value, panel: Value) -> Value:
    lengths = load(panel[-1].values)
    with_a = with_b = with_c = with_d = zeros_like(lengths)
    for pair in range(np.uintp(len(panel) - 1)):
        values = load(panel[pair].values)
        with_a = _add_products(with_a, values, repeat(a[pair]))
        with_b = _add_products(with_b, values, repeat(b[pair]))
        with_c = _add_products(with_c, values, repeat(c[pair]))
        with_d = _add_products(with_d, values, repeat(d[pair]))
    return (  # rounding can leave a duplicate's distance just below 0
        absolute(lengths + a[-1] - 2 * _as_floats(with_a)),
        absolute(lengths + b[-1] - 2 * _as_floats(with_b)),
        absolute(lengths + c[-1] - 2 * _as_floats(with_c)),
        absolute(lengths + d[-1] - 2 * _as_floats(with_d)),
    )


_SUMS = ir.VectorType(ir.IntType(32), WIDTH)
_PAIRS = ir.VectorType(ir.IntType(16), 2 * WIDTH)


def _pair_products(context: Any, builder: ir.IRBuilder, *rows: ir.Value) -> ir.Value:
    pairs = [builder.bitcast(row, _PAIRS) for row in rows]
    if "+avx2" in context.codegen().magic_tuple()[2]:  # one instruction, which LLVM does not find by itself
        signature = ir.FunctionType(_SUMS, [_PAIRS, _PAIRS])
        return builder.call(
            get_or_insert_function(builder.module, signature, "llvm.x86.avx2.pmadd.wd"), pairs
        )
    products = builder.mul(*(builder.sext(pair, ir.VectorType(_SUMS.element, 2 * WIDTH)) for pair in pairs))
    halves = (_SUMS(list(range(half, 2 * WIDTH, 2))) for half in (0, 1))
    return builder.add(*(builder.shuffle_vector(products, products, half) for half in halves))


@intrinsic
def _add_products(_: Any, sums: Value, points: Value, query: Value) -> Value:
    """Add to each lane's 32-bit integer the dot product of two pairs of 16-bit integers."""

    def emit(context: Any, builder: ir.IRBuilder, _: Any, arguments: Any) -> ir.Value:
        totals, rows, (other,) = (rows_of(builder, argument) for argument in arguments)
        for index, row in enumerate(rows):
            total = builder.add(
                builder.bitcast(totals[index], _SUMS), _pair_products(context, builder, row, other)
            )
            totals[index] = builder.bitcast(total, row.type)
        return from_rows(builder, totals)

    return sums(sums, points, query), emit


@intrinsic
def _as_floats(_: Any, sums: Value) -> Value:
    def emit(context: Any, builder: ir.IRBuilder, _: Any, arguments: Any) -> ir.Value:
        rows = rows_of(builder, arguments[0])
        return from_rows(builder, [builder.sitofp(builder.bitcast(row, _SUMS), row.type) for row in rows])

    return sums(sums), emit
