"""Summing the Student-t kernel over a forest.

A group of nearby points walks its tree together, packed WIDTH to a SIMD value. Each cell or point that the
walk accepts acts on the whole group at once. A `tail` of None stands for 1, and compiles to cheaper code.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from ..._compiled import compiled, for_ranges, inlined
from ..._compiled.elementary import exp, log1p_and_inverse
from ..._compiled.lanes import WIDTH, Value, dot, load, repeat, store, without_lane
from .forest import GROUP_SIZE, LEAF_SIZE, Forest, mass_at

_GROUPS_PER_TASK = 24
_OPENING_BY_AXES = {1: 0.5, 2: 0.9, 3: 1.0}


@cache
def _packet_type(dtype: np.dtype, n_axes: int) -> np.dtype:
    fields = [
        ("position", dtype, (n_axes, WIDTH)),
        ("total", dtype, (WIDTH,)),  # Σ_j k_ij
        ("push", dtype, (n_axes, WIDTH)),  # −½ of its gradient
    ]
    return np.dtype(fields, align=True)


def sum_forest(
    forest: Forest, theta: float, tail: float, share: Callable[[int], slice]
) -> tuple[float, np.ndarray]:
    """Return the sum of the kernel over the ordered pairs within each tree, and its gradient.

    Each pair counts by the product of its masses. Only the groups in this process's `share` are summed.
    """
    positions = forest.points["position"]
    groups = forest.groups[share(len(forest.groups))]
    totals, gradient = np.empty(len(groups)), np.zeros_like(positions)
    packet_type = _packet_type(positions.dtype, positions.shape[1])
    # The kernel varies on a scale of √(tail + d²), and faster than that if its tail is light. With fewer
    # axes more of the forces cancel, so the same relative error takes smaller cells.
    opening = theta**2 / max(1.0, tail) * _OPENING_BY_AXES[positions.shape[1]]

    def walk(start: int, stop: int) -> None:
        packets = np.empty(GROUP_SIZE // WIDTH, packet_type)
        arrays = (forest.order, forest.points, forest.masses, forest.cells, groups[start:stop], packets)
        _walk_groups(*arrays, opening, None if tail == 1 else tail, totals[start:stop], gradient)

    for_ranges(walk, len(groups), at_least=_GROUPS_PER_TASK)
    return float(totals.sum()), gradient


@inlined
def student_t(squared_distance: Value, tail: Value) -> tuple[Value, Value]:
    """Return k and q = 1/(1 + d²/tail). The derivative of k in d² is −kq."""
    if tail is None:
        q = 1 / (1 + squared_distance)
        return q, q
    log_base, q = log1p_and_inverse(squared_distance * (1 / tail))
    return exp(log_base * -tail), q


@inlined
def _add_points(
    packets: Value, points: Value, masses: Value, start: int, stop: int, tail: Value, are_own: Value
) -> None:
    """Add the kernels of a run of points. If they are the group's own, none meets itself."""
    for index in range(len(packets)):
        packet = packets[index]
        position, total, push = load(packet.position), load(packet.total), load(packet.push)
        for point in range(np.uintp(start), np.uintp(stop)):
            offset = position - repeat(points[point].position)
            k, q = student_t(dot(offset, offset), tail)
            k = k * mass_at(masses, point)  # which the compiler drops for a constant 1
            if are_own is not None:
                k = without_lane(k, np.intp(point) - start - index * WIDTH)
            total, push = total + k, push + k * q * offset
        store(packet.total, total)
        store(packet.push, push)


@inlined
def _add_cell(packets: Value, cell: Value, tail: Value) -> None:
    """Add a cell's points by a second-order Taylor series about their centre of mass.

    The first-order term vanishes there. Without the second, every cell's error would have the same sign.
    """
    centre, spread, trace = repeat(cell.centre), repeat(cell.spread), repeat(cell.trace)
    mass = repeat(cell.mass)
    step = 1.0 if tail is None else 1 / tail
    a, b = 1 + step, 1 + 2 * step  # k″ = a k q², k‴ = −a b k q³
    for index in range(len(packets)):
        packet = packets[index]
        offset = load(packet.position) - centre
        k, q = student_t(dot(offset, offset), tail)
        direction, blur = q * offset, q * trace
        skew = dot(spread, direction)
        stretch = dot(direction, skew)
        push = (mass - a * blur + 2 * a * b * stretch) * direction - 2 * a * q * skew
        store(packet.total, load(packet.total) + k * (mass - blur + 2 * a * stretch))
        store(packet.push, load(packet.push) + k * push)


@inlined
def _squared_gap(cell: Value, group: Value) -> Value:
    """From the cell's centre to the nearest point of the group's box."""
    total = np.float32(0)
    for axis in range(len(cell.centre)):
        gap = cell.centre[axis] - min(max(cell.centre[axis], group.low[axis]), group.high[axis])
        total += gap * gap
    return total


@inlined
def _walk(
    packets: Value,
    points: Value,
    masses: Value,
    cells: Value,
    own: int,
    root: int,
    opening: float,
    tail: Value,
) -> None:
    group, smooth_within = cells[own], 0.5 if tail is None else tail / 2
    index, end = root, cells[root].skip
    start = stop = 0  # of the near points that wait to be added, since longer runs are quicker
    while index < end:
        cell = cells[np.uintp(index)]
        holds_group = index <= own < cell.skip
        if index == own:
            _add_points(packets, points, masses, cell.start, cell.stop, tail, True)
        elif cell.size < opening * (smooth_within + _squared_gap(cell, group)) and not holds_group:
            _add_cell(packets, cell, tail)
        elif cell.stop - cell.start <= LEAF_SIZE:
            if cell.start != stop:
                _add_points(packets, points, masses, start, stop, tail, None)
                start = cell.start
            stop = cell.stop
        else:
            index += 1  # open the cell
            continue
        index = cell.skip
    _add_points(packets, points, masses, start, stop, tail, None)


@compiled
def _walk_groups(
    order: Value,
    points: Value,
    masses: Value,
    cells: Value,
    groups: Value,
    scratch: Value,
    opening: float,
    tail: Value,
    totals: Value,
    gradient: Value,
) -> None:
    for index in range(len(groups)):
        start, stop = cells[groups[index].cell].start, cells[groups[index].cell].stop
        packets = scratch[: (stop - start + WIDTH - 1) // WIDTH]
        for slot in range(len(packets) * WIDTH):
            packet, lane = packets[slot // WIDTH], slot % WIDTH
            position = points[min(start + slot, stop - 1)].position  # spare lanes repeat the last point
            packet.total[lane] = 0
            for axis in range(len(position)):
                packet.position[axis, lane], packet.push[axis, lane] = position[axis], 0

        _walk(packets, points, masses, cells, groups[index].cell, groups[index].root, opening, tail)

        totals[index] = 0
        for slot in range(stop - start):
            packet, lane = packets[slot // WIDTH], slot % WIDTH
            mass = mass_at(masses, start + slot)
            totals[index] += mass * packet.total[lane]
            for axis in range(len(packet.push)):  # a point is in each of its pairs twice, as i and as j
                gradient[order[start + slot], axis] = -4 * mass * packet.push[axis, lane]
