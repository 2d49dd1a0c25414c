"""The far field of a group of points. It is smooth, so it is summed at a few probes and then interpolated."""

from functools import cache
from itertools import product

import numpy as np

from ..._compiled import inlined
from ..._compiled.lanes import WIDTH, Value, dot, load, repeat, store

_MOST_AXES = 3  # with more, a box has about as many corners as a group has points, so there are no probes
_INSET = 0.8  # of the way to the sides of the box, which evens out the error within it


@cache
def probes_for(dtype: np.dtype, n_axes: int) -> np.ndarray:
    """Whole packets of places in the box from −1 to 1: towards its corners and sides, and the rest at 0.

    Each has its share in the quadratic that fits the values at all of them best, as a quadratic of the place.
    """
    fields = [
        ("place", dtype, (n_axes,)),
        ("constant", dtype),
        ("linear", dtype, (n_axes,)),
        ("quadratic", dtype, (n_axes, n_axes)),
        ("push", dtype, (n_axes,)),  # scratch
    ]
    if n_axes > _MOST_AXES:
        return np.zeros(0, np.dtype(fields, align=True))
    places = _INSET * np.vstack([list(product((-1, 1), repeat=n_axes)), np.eye(n_axes), -np.eye(n_axes)])
    places = np.pad(places, [(0, -len(places) % WIDTH), (0, 0)])
    squares = (places[:, :, None] * places[:, None]).reshape(len(places), -1)
    shares = np.linalg.pinv(np.c_[np.ones(len(places)), places, squares], 1e-9).T
    probes = np.zeros(len(places), np.dtype(fields, align=True))
    probes["place"], probes["constant"], probes["linear"] = places, shares[:, 0], shares[:, 1 : 1 + n_axes]
    probes["quadratic"] = shares[:, 1 + n_axes :].reshape(-1, n_axes, n_axes)
    return probes


@inlined
def place_probes(probed: Value, probes: Value, group: Value) -> None:
    """Put the probes in the group's box, as packets with nothing added yet."""
    for index in range(len(probes)):
        packet, lane = probed[index // WIDTH], index % WIDTH
        packet.total[lane] = 0
        for axis in range(len(group.low)):
            low, half = group.low[axis], (group.high[axis] - group.low[axis]) / 2
            packet.position[axis, lane] = low + half * (1 + probes[index].place[axis])
            packet.push[axis, lane] = 0


@inlined
def add_far_field(packets: Value, probed: Value, probes: Value, group: Value) -> None:
    for index in range(len(probes)):
        for axis in range(len(group.low)):
            probes[index].push[axis] = probed[index // WIDTH].push[axis, index % WIDTH]
    low = repeat(group.low)
    half = (repeat(group.high) - low) * 0.5 + np.finfo(group.low.dtype).tiny  # a box may be flat
    for packet in packets:
        place, total, push = (load(packet.position) - low) / half - 1, load(packet.total), load(packet.push)
        for index in range(len(probes)):
            probe = probes[index]
            share = probe.constant + dot(place, repeat(probe.linear) + dot(repeat(probe.quadratic), place))
            total += share * probed[index // WIDTH].total[index % WIDTH]
            push += share * repeat(probe.push)
        store(packet.total, total)
        store(packet.push, push)
