"""Approximate sums in time linear in n, by interpolation on a grid, as in FIt-SNE."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from .._autograd import with_gradient
from .._inputs import require_count, require_finite, require_number
from .._operators import operator
from .._ranks import Ranks
from ..kernels import Kernel, student_tail
from ..priors.memberships import Memberships
from ._base import BuiltIn, at_least_single, require_groups, sums_and_gradients
from ._fft_grid import Box, Grid, pair_field

GRID_DIMENSIONS = 2

_PAIRS_PER_NODE = 4  # summing this many pairs directly costs about as much as one node of a grid
_BATCH = 256  # points; labels up to this size are summed directly, several at a time


@dataclass(frozen=True)
class FFT(BuiltIn):
    """Sums by spline interpolation on a grid and fast Fourier transforms, in plain torch on any device.

    It serves `StudentT` kernels in 1 or 2 dimensions, and first derivatives. Time grows with the number of
    points and with the map's area, and each large label needs a grid of its own. Points that are too few to
    be worth a grid are summed exactly.

    Parameters
    ----------
    spacing : float
        In (0, 1]: the distance between nodes, in units of the kernel's width. The default errs by under 1%
        of the repulsive gradient on ordinary maps, and by 10 to 25% where those forces nearly cancel, as on a
        line or in point-like clusters. Halving it takes four times the nodes in 2 dimensions.
    max_nodes : int
        The size of the largest grid, which bounds the memory at about 50 bytes per node in float32. A wider
        map is cut into pieces. That costs time, and no accuracy.

    Examples
    --------
    >>> y = torch.tensor([[0.0], [1.0], [2.0]])
    >>> round(ct.pair_sum(y, backend=ct.backends.FFT()).item(), 1)
    2.4

    References
    ----------
    Linderman et al. (2019). Fast interpolation-based t-SNE. Nature Methods 16.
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
                "Use backend='barnes_hut' for up to 16, or 'keops' for any."
            )
        if student_tail(kernel) is None:
            raise ValueError(
                f"The FFT back end serves StudentT kernels with a number for a tail, not {kernel!r}. "
                "Use backend='keops' or 'dense'."
            )

    def _rank_sums(
        self, y: Tensor, members: Memberships | None, kernel: Kernel, ranks: Ranks
    ) -> tuple[Tensor, Tensor]:
        self.check(y, kernel)
        y, (groups, rows, weights) = at_least_single(y), Memberships.entries_of(members)
        settings = (student_tail(kernel) or 1.0, float(self.spacing), int(self.max_nodes))
        values, gradients = _grid_sums(y.detach(), groups, rows, weights, *settings)
        # The grids are not divided: every rank sums all of them.
        sums = [with_gradient(y, values[at], gradients[at]) / ranks.count for at in range(len(values))]
        return sums[0], sums[-1]


@operator(sums_and_gradients)
def _grid_sums(
    y: Tensor,
    groups: Tensor | None,
    rows: Tensor | None,
    weights: Tensor | None,
    tail: float,
    spacing: float,
    max_nodes: int,
) -> tuple[Tensor, Tensor]:
    summer, box = _Summer(tail, spacing, max_nodes), Box.around(y, y.new_ones(len(y)))
    if not all(map(math.isfinite, box.widths)):
        require_finite(y, "The map")
    with torch.autocast(y.device.type, enabled=False):
        fields = [summer.within(box)]
        if groups is not None and (rows is None or weights is None):
            fields.append(summer.within_groups(y, box.masses, groups.long()))
        elif groups is not None and rows is not None and weights is not None:
            masses = weights.to(y.dtype)
            of_members = masses[:, None] * summer.within_groups(y[rows], masses, groups)
            fields.append(torch.zeros_like(fields[0]).index_add_(0, rows, of_members))
    both = torch.stack(fields)
    # Each pair is counted from both ends, so the gradient is twice what a point feels.
    return both[:, :, 0].sum(dim=1), (2 * both[:, :, 1:]).contiguous()


@dataclass(frozen=True)
class _Summer:
    """Finds a field pair by pair, or on a grid, or else in halves: whichever is cheapest and fits."""

    tail: float
    spacing: float
    max_nodes: int

    def within_groups(self, points: Tensor, masses: Tensor, groups: Tensor) -> Tensor:
        """The field at each point of the others in its group."""
        groups, order = groups.sort(stable=True)
        points, masses, field = points[order], masses[order], _empty_field(points)
        for run, bounds in _batches(points, groups):
            if bounds is None:
                field[run] = self._direct(part := points[run], part, masses[run], groups[run])
            else:
                field[run] = self.within(Box(points[run], masses[run], *bounds))
        return field[order.argsort()]

    def within(self, box: Box) -> Tensor:
        """The field at each point of all the others."""
        if (field := self._at_once(box, box)) is not None:
            return field
        field, is_low = _empty_field(box.points), _halves(box)
        for half in (is_low, ~is_low):
            own = box.part(half)
            field[half] = self.within(own) + self._between(own, box.part(~half))
        return field

    def _between(self, targets: Box, sources: Box) -> Tensor:
        if (field := self._at_once(targets, sources)) is not None:
            return field
        field = _empty_field(targets.points)
        if max(targets.widths) > max(sources.widths):
            is_low = _halves(targets)
            for half in (is_low, ~is_low):
                field[half] = self._between(targets.part(half), sources)
        else:
            is_low = _halves(sources)
            for half in (is_low, ~is_low):
                field += self._between(targets, sources.part(half))
        return field

    def _at_once(self, targets: Box, sources: Box) -> Tensor | None:
        """The field, or None if the pairs are too many to sum and the boxes too wide for one grid."""
        grid = Grid(targets, sources, self.tail, self.spacing)
        if len(targets.points) * len(sources.points) <= _PAIRS_PER_NODE * min(grid.n_nodes, self.max_nodes):
            return self._direct(targets.points, sources.points, sources.masses)
        return grid.field() if grid.n_nodes <= self.max_nodes else None

    def _direct(
        self, targets: Tensor, sources: Tensor, masses: Tensor, codes: Tensor | None = None
    ) -> Tensor:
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
                field[rows, column] = (terms * masses).sum(dim=1)
        return field


def _empty_field(points: Tensor) -> Tensor:
    return points.new_zeros(len(points), 1 + points.shape[1])


def _halves(box: Box) -> Tensor:
    """Which points lie in the lower half of the box's widest axis."""
    width = max(box.widths)
    axis = box.widths.index(width)
    return box.points[:, axis] - box.low[axis] <= width / 2


def _batches(
    points: Tensor, groups: Tensor
) -> Iterator[tuple[slice, tuple[list[float], list[float]] | None]]:
    """Yield the run of each large group with its bounds, and runs of several small ones. Groups are sorted.

    A GPU stalls whenever the host reads from it, so all sizes and bounds are read at once.
    """
    lowest, highest = torch.stack([groups[0], groups[-1]]).tolist()
    require_groups(lowest, highest, len(groups))
    stops = torch.searchsorted(groups, torch.arange(highest + 1, device=groups.device), right=True)
    table, places = points.new_zeros(highest + 1, points.shape[1]), groups[:, None].expand_as(points)
    bounds = [table.scatter_reduce(0, places, points, way, include_self=False) for way in ("amin", "amax")]
    start = stop = 0
    for end, box in zip(stops.tolist(), torch.stack(bounds, dim=1).tolist(), strict=True):
        if stop > start and end - start > _BATCH:
            yield slice(start, stop), None
            start = stop
        stop = end
        if stop - start > _BATCH:
            yield slice(start, stop), box
            start = stop
    if stop > start:
        yield slice(start, stop), None
