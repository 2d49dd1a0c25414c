"""Approximate sums in time linear in n, by interpolation on a grid, as in FIt-SNE."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from .._autograd import with_gradient
from .._inputs import require_count, require_finite, require_number
from ..kernels import Kernel, student_tail
from ._base import Backend, require_codes
from ._fft_grid import Box, Grid, pair_field

GRID_DIMENSIONS = 2

_PAIRS_PER_NODE = 4  # summing this many pairs directly costs about as much as one node of a grid
_BATCH = 256  # points; labels up to this size are summed directly, several at a time


@dataclass(frozen=True)
class FFT(Backend):
    """Sums by spline interpolation on a grid and fast Fourier transforms, in plain torch on any device.

    It serves `StudentT` kernels in 1 or 2 dimensions, and first derivatives. Time grows with the number of
    points and with the map's area, and each large label needs a grid of its own. Points that are too few to
    be worth a grid are summed exactly.

    Parameters
    ----------
    spacing : float
        In (0, 1]: the distance between nodes, in units of the kernel's width. The default errs by under 1%
        of the repulsive gradient. Halving it takes four times the nodes in 2 dimensions.
    max_nodes : int
        The size of the largest grid, which bounds the memory at about 50 bytes per node in float32. A wider
        map is cut into pieces. That costs time, and no accuracy.
    """

    spacing: float = 0.3
    max_nodes: int = 2**22

    twice_differentiable = False

    def __post_init__(self) -> None:
        require_number("spacing", self.spacing, low=0.01, high=1, closed=True)
        require_count("max_nodes", self.max_nodes, minimum=2**14)

    def check(self, y: Tensor, kernel: Kernel) -> None:
        if not 1 <= y.shape[1] <= GRID_DIMENSIONS:
            raise ValueError(
                f"The FFT back end serves maps of 1 or 2 dimensions, not {y.shape[1]}. "
                "Use backend='barnes_hut' for 3, or 'keops' for any."
            )
        if student_tail(kernel) is None:
            raise ValueError(
                f"The FFT back end serves StudentT kernels, not {kernel!r}. Use backend='keops' or 'dense'."
            )

    def __call__(self, y: Tensor, codes: Tensor | None, kernel: Kernel) -> tuple[Tensor, Tensor]:
        self.check(y, kernel)
        require_codes(y, codes)
        points = y.detach().to(torch.promote_types(y.dtype, torch.float32))
        require_finite(points, "The map")
        summer = _Summer(student_tail(kernel) or 1.0, self.spacing, self.max_nodes)
        with torch.autocast(y.device.type, enabled=False):
            fields = [summer.within(points)]
            if codes is not None:
                fields.append(summer.within_labels(points, codes.to(y.device)))
        # Each pair is counted from both ends, so the gradient is twice what a point feels.
        sums = [with_gradient(y, field[:, 0].sum(), 2 * field[:, 1:].to(y.dtype)) for field in fields]
        return sums[0], sums[-1]


@dataclass(frozen=True)
class _Summer:
    """Finds a field pair by pair, or on a grid, or else in halves: whichever is cheapest and fits."""

    tail: float
    spacing: float
    max_nodes: int

    def within_labels(self, points: Tensor, codes: Tensor) -> Tensor:
        """The field at each point of the others with its label."""
        field = _empty_field(points)
        for members, is_one_label in _batches(codes):
            part = points[members]
            field[members] = self.within(part) if is_one_label else self._direct(part, part, codes[members])
        return field

    def within(self, points: Tensor) -> Tensor:
        """The field at each point of all the others."""
        box = Box.around(points)
        if (field := self._at_once(box, box)) is not None:
            return field
        field, is_low = _empty_field(points), _halves(box)
        for half in (is_low, ~is_low):
            own, other = points[half], points[~half]
            field[half] = self.within(own) + self._between(Box.around(own), Box.around(other))
        return field

    def _between(self, targets: Box, sources: Box) -> Tensor:
        if (field := self._at_once(targets, sources)) is not None:
            return field
        field = _empty_field(targets.points)
        if max(targets.widths) > max(sources.widths):
            is_low = _halves(targets)
            for half in (is_low, ~is_low):
                field[half] = self._between(Box.around(targets.points[half]), sources)
        else:
            is_low = _halves(sources)
            for half in (is_low, ~is_low):
                field += self._between(targets, Box.around(sources.points[half]))
        return field

    def _at_once(self, targets: Box, sources: Box) -> Tensor | None:
        """The field, or None if the pairs are too many to sum and the boxes too wide for one grid."""
        grid = Grid(targets, sources, self.tail, self.spacing)
        if len(targets.points) * len(sources.points) <= _PAIRS_PER_NODE * min(grid.n_nodes, self.max_nodes):
            return self._direct(targets.points, sources.points)
        return grid.field() if grid.n_nodes <= self.max_nodes else None

    def _direct(self, targets: Tensor, sources: Tensor, codes: Tensor | None = None) -> Tensor:
        """Sum exactly, a block of targets at a time. With `codes`, only over equal ones."""
        field, n_rows = _empty_field(targets), max(1, self.max_nodes // 4 // len(sources))
        for start in range(0, len(targets), n_rows):
            rows = slice(start, start + n_rows)
            offsets = [to[:, None] - of for to, of in zip(targets[rows].T, sources.T, strict=True)]
            for column, terms in enumerate(pair_field(offsets, self.tail)):
                if targets is sources:
                    terms.diagonal(start).zero_()
                if codes is not None:
                    terms *= codes[rows, None] == codes
                field[rows, column] = terms.sum(dim=1)
        return field


def _empty_field(points: Tensor) -> Tensor:
    return points.new_zeros(len(points), 1 + points.shape[1])


def _halves(box: Box) -> Tensor:
    """Which points lie in the lower half of the box's widest axis."""
    width = max(box.widths)
    axis = box.widths.index(width)
    return box.points[:, axis] - box.low[axis] <= width / 2


def _batches(codes: Tensor) -> Iterator[tuple[Tensor, bool]]:
    """Yield the members of each large label, and of several small ones together, and which case it is."""
    order, start, stop = codes.argsort(stable=True), 0, 0
    for size in codes.bincount().tolist():
        if stop > start and stop - start + size > _BATCH:
            yield order[start:stop], False
            start = stop
        stop += size
        if stop - start > _BATCH:
            yield order[start:stop], True
            start = stop
    if stop > start:
        yield order[start:stop], False
