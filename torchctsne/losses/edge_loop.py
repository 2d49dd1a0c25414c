"""The attraction −Σ p_ij log k_ij of a Student-t kernel and its gradient, in one compiled pass."""

from functools import cache

import numpy as np

from .._compiled import compiled, for_ranges
from .._compiled.elementary import log
from .._compiled.lanes import WIDTH, Value, as_records, dot, gather, load, repeat, sum_lanes, zeros_like

_ROWS_PER_TASK = 1024


@cache
def _packet_type(dtype: np.dtype) -> np.dtype:
    return np.dtype([("values", dtype, (WIDTH,))], align=True)


def student_attraction(
    y: np.ndarray, row_starts: np.ndarray, columns: np.ndarray, weights: np.ndarray, tail: float
) -> tuple[float, np.ndarray]:
    """Sum over the edges of a symmetric matrix, whose rows are padded to whole packets of WIDTH edges."""
    points = as_records(y)
    packets = [array.view(_packet_type(array.dtype)) for array in (columns, weights)]
    costs, gradient = np.empty(len(y)), np.empty_like(y, order="C")

    def attract(start: int, stop: int) -> None:
        _attract_rows(points, row_starts, *packets, 1 / tail, start, stop, costs, gradient)

    for_ranges(attract, len(y), at_least=_ROWS_PER_TASK)
    return tail * float(costs.sum()), gradient


@compiled
def _attract_rows(
    points: Value,
    row_starts: Value,
    columns: Value,
    weights: Value,
    inverse_tail: float,
    start: int,
    stop: int,
    costs: Value,
    gradient: Value,
) -> None:
    for row in range(start, stop):
        position = repeat(points[row].position)
        pull, cost = zeros_like(position), zeros_like(dot(position, position))
        for packet in range(np.uintp(row_starts[row] // WIDTH), np.uintp(row_starts[row + 1] // WIDTH)):
            offset = position - gather(points, columns[packet].values)
            base = 1 + dot(offset, offset) * inverse_tail  # k is base^−tail
            p = load(weights[packet].values)
            cost += log(base) * p
            pull += 1 / base * p * offset
        costs[row] = sum_lanes(cost)[0]
        for axis, total in enumerate(sum_lanes(pull)):
            gradient[row, axis] = 4 * total  # 2 from the square, and 2 as each edge is stored both ways
