"""t-SNE's own optimiser."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._compiled import compiled
from ._compiled.lanes import Value, as_records
from ._inputs import require_number

__all__ = ["GainsSGD"]

_MAX_ZOOM = 0.005  # per step, so that neighbourhoods have time to follow


class GainsSGD(torch.optim.Optimizer):
    """Gradient descent with momentum, and a gain for each coordinate.

    A gain grows by 0.2 while its coordinate keeps moving downhill, and shrinks by a fifth when it overshoots.

    Parameters
    ----------
    params : iterable of tensors
        Usually the map alone.
    lr : float
        The learning rate. For t-SNE on n points, n / (4 · exaggeration) suits.
    momentum : float
        In [0, 1].
    min_gain : float
        The floor of the gains.
    max_step : float or None
        The longest step that a point, which is a row of a parameter, may take at once.
    zoom : float
        A learning rate for the logarithm of each parameter's overall size. A large t-SNE map spends most of
        its steps slowly expanding, and 0.5 lets it do so several times faster. 0 is off.
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float,
        momentum: float = 0.8,
        *,
        min_gain: float = 0.01,
        max_step: float | None = 5.0,
        zoom: float = 0.0,
    ) -> None:
        require_number("lr", lr)
        require_number("momentum", momentum, high=1, closed=True)
        require_number("min_gain", min_gain)
        if max_step is not None:
            require_number("max_step", max_step)
        require_number("zoom", zoom, closed=True)
        defaults = {"lr": lr, "momentum": momentum, "min_gain": min_gain, "max_step": max_step, "zoom": zoom}
        super().__init__(params, defaults)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return the value of `closure` if one is given."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    self._update(parameter, parameter.grad, group)
        return loss

    def _update(self, parameter: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        state = self.state[parameter]
        if not state:
            state.update(velocity=torch.zeros_like(parameter), gains=torch.ones_like(parameter))
        tensors = (parameter, gradient, state["velocity"], state["gains"])
        if any(tensor.shape != parameter.shape for tensor in tensors):
            raise ValueError("The optimiser's state was saved for a parameter of another shape.")
        rule = _Rule(*(float(math.inf if group[name] is None else group[name]) for name in _Rule._fields))
        if all(map(_suits_compiled_loop, tensors)):
            _move_rows(*(as_records(tensor.detach().numpy()) for tensor in tensors), rule)
            torch.autograd.graph.increment_version(parameter)
        else:
            _move(*tensors, rule)


class _Rule(NamedTuple):
    lr: float
    momentum: float
    min_gain: float
    max_step: float
    zoom: float


def _suits_compiled_loop(tensor: Tensor) -> bool:
    is_map = tensor.ndim == 2 and 0 < tensor.shape[1] <= 3 and tensor.layout == torch.strided
    return (
        is_map and tensor.is_cpu and tensor.is_contiguous() and tensor.dtype in (torch.float32, torch.float64)
    )


def _move(y: Tensor, gradient: Tensor, velocity: Tensor, gains: Tensor, rule: _Rule) -> None:
    if rule.zoom:
        y *= 1 - (rule.zoom * (y * gradient).sum()).clamp(-_MAX_ZOOM, _MAX_ZOOM)
    gains.copy_(torch.where(velocity * gradient < 0, gains + 0.2, gains * 0.8).clamp(min=rule.min_gain))
    velocity.copy_(rule.momentum * velocity - rule.lr * gains * gradient)
    velocity /= (velocity.norm(dim=-1, keepdim=True) / rule.max_step).clamp(min=1)
    y += velocity


@compiled
def _move_rows(y: Value, gradient: Value, velocity: Value, gains: Value, rule: _Rule) -> None:
    """`_move` for a map on the CPU, where its dozen passes over memory would cost a tenth of each step."""
    slope = 0.0
    for row in range(len(y) if rule.zoom else 0):
        for axis in range(len(y[row].position)):
            slope += y[row].position[axis] * gradient[row].position[axis]
    scale = 1 - min(max(rule.zoom * slope, -_MAX_ZOOM), _MAX_ZOOM)
    for row in range(len(y)):
        point, g, v, gain = (
            y[row].position,
            gradient[row].position,
            velocity[row].position,
            gains[row].position,
        )
        squared_length = 0.0
        for axis in range(len(point)):
            downhill = v[axis] * g[axis] < 0  # multiplied in, since a branch would be mispredicted
            gain[axis] = max(gain[axis] * (0.8 + 0.2 * downhill) + 0.2 * downhill, rule.min_gain)
            v[axis] = rule.momentum * v[axis] - rule.lr * gain[axis] * g[axis]
            squared_length += v[axis] * v[axis]
        for axis in range(len(point)):
            if squared_length > rule.max_step**2:
                v[axis] *= rule.max_step / math.sqrt(squared_length)
            point[axis] = scale * point[axis] + v[axis]
