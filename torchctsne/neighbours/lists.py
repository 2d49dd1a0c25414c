"""Points cut into lists, and packed for the scans."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from .._arrays import ranges
from .._compiled import compiled, for_blocks
from .._compiled.lanes import WIDTH, Value
from .scaled import Points

PANEL = 2 * WIDTH  # points; against four queries at a time, that fills the processor's registers
PANEL_ROW = np.dtype([("values", np.float32, (PANEL,))], align=True)

_IN_CACHE = 16 * PANEL  # points
_WIDE = 192  # columns; a packed copy of such rows would take more memory than their graph
_AT_ONCE = 2**18  # entries


class Packed(NamedTuple):
    """Lists, each stored as panels of PANEL points, feature by feature."""

    panels: np.ndarray  # (panel, feature); unused places are infinitely far away
    rows: np.ndarray  # the row of X in each place
    groups: np.ndarray  # a query never finds a point of its own group
    starts: np.ndarray  # each list's first panel


class Lists:
    """`points[order]` in lists of these sizes. Wide ones are packed anew for each scan, a few at a time."""

    def __init__(
        self, points: Points, groups: np.ndarray, order: np.ndarray, sizes: np.ndarray, is_reused: bool = True
    ) -> None:
        self.points, self.groups, self.order, self.sizes = points, groups, order, sizes
        self.firsts = sizes.cumsum() - sizes
        self.packed = pack(points, groups, order, sizes) if is_reused and points.shape[1] < _WIDE else None

    @classmethod
    def in_order(cls, points: Points, groups: np.ndarray, is_reused: bool = True) -> Self:
        order = np.arange(len(points))
        return cls(points, groups, order, np.bincount(order // _IN_CACHE), is_reused)

    def parts(self, visits: np.ndarray) -> Iterator[tuple[Packed, np.ndarray, slice]]:
        """Packed lists, the numbers in there of some of the visits, and which of the visits those are."""
        if self.packed is not None:
            yield self.packed, visits, slice(None)
            return
        parts = self.sizes[visits].cumsum() * self.points.shape[1] // _AT_ONCE
        for start, stop in pairwise([*np.flatnonzero(np.diff(parts, prepend=-1)), len(visits)]):
            lists = visits[start:stop]
            order = self.order[ranges(self.firsts[lists], self.sizes[lists])]
            packed = pack(self.points, self.groups, order, self.sizes[lists])
            yield packed, np.arange(len(lists)), slice(start, stop)


def pack(points: Points, groups: np.ndarray, order: np.ndarray, sizes: np.ndarray) -> Packed:
    starts = np.concatenate([[0], np.cumsum(-(-sizes // PANEL))])
    rows = np.full(starts[-1] * PANEL, -1, np.int32)
    rows[ranges(starts[:-1] * PANEL, sizes)] = order
    panels = np.empty((starts[-1], points.shape[1]), PANEL_ROW)

    def fill(block: slice) -> None:
        own = rows[block.start * PANEL : block.stop * PANEL]
        _fill_panels(points[own], own, panels[block])

    for_blocks(fill, len(panels), 2 * _AT_ONCE // (PANEL * points.shape[1]) + 1)
    return Packed(panels, rows, groups[rows].astype(np.int32), starts)


def pack_whole(points: np.ndarray) -> Packed:
    order = np.arange(len(points))
    return pack(points, order, order, np.array([len(points)]))


@compiled
def _fill_panels(points: Value, rows: Value, panels: Value) -> None:
    for panel in range(len(panels)):
        for feature in range(points.shape[1]):
            for lane in range(PANEL):
                place = np.uintp(panel * PANEL + lane)
                value = points[place, feature] if rows[place] >= 0 else np.float32(np.inf)
                panels[panel, feature].values[lane] = value
