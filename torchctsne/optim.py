"""t-SNE's own optimiser."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from ._inputs import require_number

__all__ = ["GainsSGD"]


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
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float,
        momentum: float = 0.8,
        *,
        min_gain: float = 0.01,
        max_step: float | None = 5.0,
    ) -> None:
        require_number("lr", lr)
        require_number("momentum", momentum, high=1, closed=True)
        require_number("min_gain", min_gain)
        if max_step is not None:
            require_number("max_step", max_step)
        super().__init__(params, {"lr": lr, "momentum": momentum, "min_gain": min_gain, "max_step": max_step})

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
        velocity, gains = state["velocity"], state["gains"]

        downhill = velocity * gradient < 0
        torch.where(downhill, gains + 0.2, gains * 0.8, out=gains).clamp_(min=group["min_gain"])
        velocity.mul_(group["momentum"]).sub_((gains * gradient).mul_(group["lr"]))
        if group["max_step"] is not None:
            length = velocity.square().sum(dim=-1, keepdim=True).sqrt_()
            velocity.div_(length.div_(group["max_step"]).clamp_(min=1))
        parameter.add_(velocity)
