"""The sum of log(1 + a (d² + eps)^b) over a graph and its gradient, in one compiled loop.

The attraction of t-SNE has this form, and so has every term of LargeVis and UMAP.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from .._compiled import compiled, for_ranges, inlined, taken
from .._compiled.elementary import exp, log, log1p_and_inverse
from .._compiled.lanes import (
    WIDTH,
    Value,
    as_records,
    dot,
    fetch,
    gather,
    load,
    repeat,
    store,
    sum_lanes,
    zeros_like,
)
from .._operators import operator

COMPILED_UP_TO = 16  # dimensions; the loop is unrolled over them

_ROWS_PER_TASK = 1024
_BYTES_AHEAD = 2048


@cache
def _offsets_type(dtype: np.dtype, n_axes: int) -> np.dtype:
    return np.dtype([("offset", dtype, (n_axes, WIDTH)), ("squared", dtype, (WIDTH,))], align=True)


@operator(lambda y, *_: (y.new_empty(()), y.new_empty(y.shape)))
def sum_log_cost(
    positions: Tensor,
    order: Tensor,
    starts: Tensor,
    columns: Tensor,
    weights: Tensor,
    scales: Tensor | None,
    a: float,
    b: float,
    eps: float,
    factor: float,
) -> tuple[Tensor, Tensor]:
    """Sum over a symmetric matrix between the points `positions[order]`, in whole packets of edges.

    Each edge's `a` is multiplied by its entry of `scales`, if there are any.
    """
    if len(positions) != len(order):  # as after a state that was only half loaded
        raise ValueError(f"The graph has {len(order)} points, not {len(positions)}. Build the loss again.")
    y, row_starts = positions.numpy(), starts.numpy()
    points = taken(as_records(y), order.numpy())
    packets = (
        None if edges is None else as_records(edges.numpy().reshape(-1, WIDTH))
        for edges in (columns, weights, scales)
    )
    graph = (row_starts, *packets)
    # Of the gradient's two 2s, one is from the square and one because edges are stored both ways.
    settings = (float(a), None if b == 1 else float(b), float(eps), 2.0 * 2 * a * b * factor)
    n_rows = int(row_starts.searchsorted(row_starts[-1]))  # the others are empty
    costs, gradient = np.empty(n_rows), np.zeros(y.shape, y.dtype)

    def sum_rows(start: int, stop: int) -> None:
        longest = (row_starts[start + 1 : stop + 1] - row_starts[start:stop]).max(initial=0) // WIDTH
        scratch = np.empty(longest, _offsets_type(y.dtype, y.shape[1]))
        slopes = np.empty((stop - start, y.shape[1]), y.dtype)
        _sum_rows(points, *graph, *settings, start, stop, scratch, costs, slopes)
        # Scattering the rows as they are found would stall the loop on each of them.
        as_records(gradient).put(order.numpy()[start:stop], as_records(slopes))

    for_ranges(sum_rows, n_rows, at_least=_ROWS_PER_TASK)
    return positions.new_full((), factor * costs.sum()), torch.from_numpy(gradient)


@inlined
def _power(base: Value, exponent: Value) -> tuple[Value, Value]:
    """Return base^exponent and base^(exponent − 1). None stands for 1, and compiles to nothing."""
    if exponent is None:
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
    scales: Value,
    a: float,
    b: Value,
    eps: float,
    gradient_factor: float,
    start: int,
    stop: int,
    scratch: Value,
    costs: Value,
    gradient: Value,
) -> None:
    for row in range(start, stop):
        position = repeat(points[row].position)
        first = np.uintp(row_starts[row] // WIDTH)
        n_packets = np.uintp(row_starts[row + 1] // WIDTH) - first
        # The reads get a loop of their own, so that the processor can have many of them under way at once.
        for packet in range(n_packets):
            offset = position - gather(points, columns[first + packet].position)
            store(scratch[packet].offset, offset)
            store(scratch[packet].squared, dot(offset, offset) + eps)
        pull, cost = zeros_like(position), zeros_like(dot(position, position))
        for packet in range(n_packets):
            fetch(columns[first + packet].position, _BYTES_AHEAD)
            fetch(weights[first + packet].position, _BYTES_AHEAD)
            power, slope = _power(load(scratch[packet].squared), b)
            if scales is not None:
                scale = load(scales[first + packet].position)
                power, slope = power * scale, slope * scale
            log_term, inverse = log1p_and_inverse(power * a)
            weight = load(weights[first + packet].position)
            cost += log_term * weight
            pull += inverse * slope * weight * load(scratch[packet].offset)
        costs[row] = sum_lanes(cost)[0]
        for axis, total in enumerate(sum_lanes(pull)):
            gradient[row - start, axis] = gradient_factor * total
