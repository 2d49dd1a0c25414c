"""The sum of log(1 + a (d² + eps)^b) over a graph and its gradient, in one compiled pass."""

import numpy as np

from .._compiled import compiled, for_ranges, inlined
from .._compiled.elementary import exp, log, log1p_and_inverse
from .._compiled.lanes import WIDTH, Value, as_records, dot, gather, load, repeat, sum_lanes, zeros_like

_ROWS_PER_TASK = 1024


def sum_log_cost(
    y: np.ndarray,
    row_starts: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    a: float,
    b: float,
    eps: float,
    factor: float,
) -> tuple[float, np.ndarray]:
    """Sum over the edges of a symmetric matrix, whose rows are padded to whole packets of WIDTH edges."""
    points, packets = as_records(y), (_as_packets(columns), _as_packets(weights))
    settings = (float(a), float(b), float(eps), float(factor))  # an integer would compile the loop anew
    costs, gradient = np.empty(len(y)), np.empty_like(y, order="C")

    def sum_rows(start: int, stop: int) -> None:
        _sum_rows(points, row_starts, *packets, settings, start, stop, costs, gradient)

    for_ranges(sum_rows, len(y), at_least=_ROWS_PER_TASK)
    return factor * float(costs.sum()), gradient


def _as_packets(array: np.ndarray) -> np.ndarray:
    return as_records(array.reshape(-1, WIDTH))


@inlined
def _power(base: Value, exponent: float) -> tuple[Value, Value]:
    """Return base^exponent and base^(exponent − 1). The exponent 1 also takes a base of 0."""
    if exponent == 1:
        return base, zeros_like(base) + 1
    inverse = 1 / base
    power = inverse if exponent == -1 else exp(log(base) * exponent)
    return power, power * inverse


@compiled
def _sum_rows(
    points: Value,
    row_starts: Value,
    columns: Value,
    weights: Value,
    settings: tuple[float, float, float, float],
    start: int,
    stop: int,
    costs: Value,
    gradient: Value,
) -> None:
    a, b, eps, factor = settings
    for row in range(start, stop):
        position = repeat(points[row].position)
        pull, cost = zeros_like(position), zeros_like(dot(position, position))
        for packet in range(np.uintp(row_starts[row] // WIDTH), np.uintp(row_starts[row + 1] // WIDTH)):
            offset = position - gather(points, columns[packet].position)
            power, slope = _power(dot(offset, offset) + eps, b)
            log_term, inverse = log1p_and_inverse(power * a)
            weight = load(weights[packet].position)
            cost += log_term * weight
            pull += inverse * slope * weight * offset
        costs[row] = sum_lanes(cost)[0]
        for axis, total in enumerate(sum_lanes(pull)):
            # One 2 is from the square, and one because edges are stored both ways.
            gradient[row, axis] = 2 * 2 * a * b * factor * total
