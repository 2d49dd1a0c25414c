"""The field of some points at others, by interpolation on a grid, where it is a convolution.

A field has one row per target: Σ_j m_j k_ij over the sources j, then that sum's gradient in the target.
"""

import math
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor

_STENCIL = 4  # nodes per axis that a cubic B-spline touches
_MARGIN = 8  # nodes; the seam of the circular convolution rings, but has died down after these
_MIN_CELLS = 16  # across a small map, such as the first one, whose forces would drown in rounding


class Box(NamedTuple):
    """Some points with their masses, and their bounds along each axis."""

    points: Tensor
    masses: Tensor
    low: list[float]
    high: list[float]

    @classmethod
    def around(cls, points: Tensor, masses: Tensor) -> "Box":
        return cls(points, masses, *torch.stack(points.aminmax(dim=0)).tolist())

    def part(self, chosen: Tensor) -> "Box":
        return Box.around(self.points[chosen], self.masses[chosen])

    @property
    def widths(self) -> list[float]:
        return [high - low for low, high in zip(self.low, self.high, strict=True)]

    def gap_to(self, other: "Box") -> float:
        bounds = zip(self.low, self.high, other.low, other.high, strict=True)
        return math.hypot(*(max(0.0, low - top, bottom - high) for low, high, bottom, top in bounds))


def pair_field(offsets: list[Tensor], tail: float) -> list[Tensor]:
    """The Student-t kernel at these offsets, one tensor per axis, and its gradient."""
    base = 1 + sum(offset.square() / tail for offset in offsets)
    k = base**-tail
    slope = -2 * k / base
    return [k, *(slope * offset for offset in offsets)]  # type: ignore[list-item]


class Grid:
    """Two lattices of one spacing: one over the targets, and one over the sources."""

    def __init__(self, targets: Box, sources: Box, tail: float, spacing: float) -> None:
        self.targets, self.sources, self.tail = targets, sources, tail
        # The length over which the kernel changes. It is the smoother, the farther apart the boxes are.
        scale = math.hypot(math.sqrt(min(tail, 1)), targets.gap_to(sources) / math.sqrt(max(tail, 1)))
        widest = max(*targets.widths, *sources.widths)
        self.step = min(spacing * scale, max(widest / _MIN_CELLS, 1e-12 * scale))
        ahead, self.behind = self._nodes_per_axis(targets), self._nodes_per_axis(sources)
        self.least_shape = [a + b for a, b in zip(ahead, self.behind, strict=True)]
        self.n_nodes = math.prod(self.least_shape)

    def _nodes_per_axis(self, box: Box) -> list[int]:
        return [int(width / self.step) + _STENCIL + _MARGIN for width in box.widths]

    def field(self) -> Tensor:
        """Spread the sources onto the nodes, convolve with the kernel, and interpolate at the targets."""
        shape = [next_fast_len(size, real=True) for size in self.least_shape]
        nodes, weights = self._stencils(self.sources, shape)
        spread = weights * self.sources.masses[:, None]
        charges = weights.new_zeros(math.prod(shape)).index_add_(0, nodes.flatten(), spread.flatten())
        charge_spectrum = torch.fft.rfftn(charges.view(shape))
        if self.targets is not self.sources:
            nodes, weights = self._stencils(self.targets, shape)

        columns: list[Tensor] = []
        blur = _blur(shape, weights)
        for kernel in pair_field(self._offsets(shape), self.tail):
            spectrum = torch.fft.rfftn(kernel).div_(blur)
            at_nodes = torch.fft.irfftn(spectrum * charge_spectrum, shape).flatten()[nodes]
            if self.targets is self.sources and not columns:  # a point's force on itself cancels unaided
                at_nodes -= spread @ _within_stencil(torch.fft.irfftn(spectrum, shape))
            columns.append((at_nodes * weights).sum(dim=1))
        return torch.stack(columns, dim=1)

    def _offsets(self, shape: list[int]) -> list[Tensor]:
        """From a source's node to a target's, for each difference of their indices, which wraps around."""
        like, offsets = self.targets.points, []
        for axis, (size, behind) in enumerate(zip(shape, self.behind, strict=True)):
            steps = (torch.arange(size, device=like.device) + behind) % size - behind
            offsets.append(
                steps.to(like.dtype) * self.step + (self.targets.low[axis] - self.sources.low[axis])
            )
        return [_along(axis, offset, len(shape)) for axis, offset in enumerate(offsets)]

    def _stencils(self, box: Box, shape: list[int]) -> tuple[Tensor, Tensor]:
        """Each point's nodes, as flat indices, and its weights on them."""
        position = [(along - low) / self.step for along, low in zip(box.points.T, box.low, strict=True)]
        steps = torch.arange(_STENCIL, device=box.points.device)
        nodes, weights = steps.new_zeros(len(box.points), 1), box.points.new_ones(len(box.points), 1)
        for along, size in zip(position, shape, strict=True):
            nodes = (size * nodes[:, :, None] + (along.long()[:, None] + steps)[:, None]).flatten(1)
            weights = (weights[:, :, None] * _cubic_spline(along.frac())[:, None]).flatten(1)
        return nodes, weights


def _cubic_spline(t: Tensor) -> Tensor:
    """The weights on four nodes of a point that lies a share `t` of the way from the second to the third."""
    s = 1 - t
    return torch.stack([s**3, 4 - 3 * t**2 * (1 + s), 4 - 3 * s**2 * (1 + t), t**3], dim=1) / 6


def _blur(shape: list[int], like: Tensor) -> Tensor:
    """How much the splines damp each frequency, spreading and interpolating. Dividing by it undoes that."""
    blur = like.new_ones(())
    for axis, size in enumerate(shape):
        frequencies = torch.fft.rfftfreq if axis == len(shape) - 1 else torch.fft.fftfreq
        angle = 2 * math.pi * frequencies(size, dtype=like.dtype, device=like.device)
        blur = blur * _along(axis, ((2 + angle.cos()) / 3).square(), len(shape))
    return blur


def _within_stencil(kernel: Tensor) -> Tensor:
    """The kernel between the nodes of one stencil, through which a point meets its own charge."""
    steps = torch.arange(_STENCIL, device=kernel.device)
    nodes = torch.meshgrid(*[steps] * kernel.ndim, indexing="ij")
    return kernel[tuple(index.reshape(-1, 1) - index.flatten() for index in nodes)]


def _along(axis: int, vector: Tensor, n_axes: int) -> Tensor:
    return vector.view(-1, *[1] * (n_axes - 1 - axis))
