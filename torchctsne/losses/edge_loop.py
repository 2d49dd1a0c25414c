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

_RUN = 32  # rows that go through the loop's passes together
_RUNS_PER_TASK = 32
_BYTES_AHEAD = 2048


@cache
def _packet_type(dtype: np.dtype, n_axes: int) -> np.dtype:
    numbers = [(name, dtype, (WIDTH,)) for name in ("squared", "power", "slope")]
    return np.dtype([("offset", dtype, (n_axes, WIDTH)), *numbers], align=True)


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
    runs = np.append(np.arange(0, n_rows, _RUN), n_rows)
    longest = np.diff(row_starts[runs]).max(initial=0) // WIDTH
    costs, gradient = np.empty(len(runs) - 1), np.zeros(y.shape, y.dtype)

    def sum_runs(start: int, stop: int) -> None:
        scratch = np.empty(longest, _packet_type(y.dtype, y.shape[1]))
        results = costs[start:stop], order.numpy(), as_records(gradient)
        _sum_runs(points, *graph, *settings, runs[start : stop + 1], scratch, *results)

    for_ranges(sum_runs, len(costs), at_least=_RUNS_PER_TASK)
    return positions.new_full((), factor * costs.sum()), torch.from_numpy(gradient)


@compiled
def _sum_runs(
    points: Value,
    row_starts: Value,
    columns: Value,
    weights: Value,
    scales: Value,
    a: float,
    b: Value,
    eps: float,
    gradient_factor: float,
    runs: Value,
    scratch: Value,
    costs: Value,
    order: Value,
    gradient: Value,
) -> None:
    """An edge's arithmetic is one long chain. In short passes, the processor works on many edges at once."""
    for run in range(len(costs)):
        first, stop = _packet_of(row_starts, runs[run]), _packet_of(row_starts, runs[run + 1])
        for row in range(runs[run], runs[run + 1]):
            position = repeat(points[row].position)
            for at in range(_packet_of(row_starts, row), _packet_of(row_starts, row + 1)):
                fetch(columns[at].position, _BYTES_AHEAD)
                fetch(weights[at].position, _BYTES_AHEAD)
                offset = position - gather(points, columns[at].position)
                store(scratch[at - first].offset, offset)
                store(scratch[at - first].squared, dot(offset, offset) + eps)
            fetch(gradient[order[row]].position, 0)

        packets = scratch[: stop - first]
        _raise_to(b, packets)
        cost = zeros_like(load(scratch[0].squared))
        for at in range(first, stop):
            packet, weight = scratch[at - first], load(weights[at].position)
            power, slope = _power_and_slope(packet, b)
            if scales is not None:
                power, slope = power * load(scales[at].position), slope * load(scales[at].position)
            log_term, inverse = log1p_and_inverse(power * a)
            cost += log_term * weight
            store(packet.slope, inverse * slope * weight)
        costs[run] = sum_lanes(cost)[0]

        for row in range(runs[run], runs[run + 1]):
            pull = zeros_like(load(scratch[0].offset))
            for at in range(_packet_of(row_starts, row) - first, _packet_of(row_starts, row + 1) - first):
                pull += load(scratch[at].slope) * load(scratch[at].offset)
            for axis, total in enumerate(sum_lanes(pull)):
                gradient[order[row]].position[axis] = gradient_factor * total


@inlined
def _packet_of(row_starts: Value, row: int) -> Value:
    return np.uintp(row_starts[row]) // np.uintp(WIDTH)


@inlined
def _raise_to(exponent: Value, packets: Value) -> None:
    if exponent is not None and exponent != -1:
        for packet in packets:
            store(packet.power, log(load(packet.squared)) * exponent)
        for packet in packets:
            store(packet.power, exp(load(packet.power)))


@inlined
def _power_and_slope(packet: Value, exponent: Value) -> tuple[Value, Value]:
    """Return (d²)^exponent and (d²)^(exponent − 1). None stands for 1, and compiles to nothing."""
    squared = load(packet.squared)
    if exponent is None:
        return squared, zeros_like(squared) + 1
    inverse = 1 / squared
    power = inverse if exponent == -1 else load(packet.power)
    return power, power * inverse
