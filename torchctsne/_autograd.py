"""Joining autograd with sums whose gradient is found along with their value."""

from typing import Any

import torch
from torch import Tensor


def with_gradient(y: Tensor, value: float | Tensor, gradient: Tensor) -> Tensor:
    """Return `value` as a scalar function of `y` whose derivative is `gradient`."""
    return _KnownGradient.apply(y, value, gradient)


class _KnownGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, y: Tensor, value: float | Tensor, gradient: Tensor) -> Tensor:
        ctx.save_for_backward(gradient)
        return y.new_full((), value) if isinstance(value, float) else value.to(y, copy=True)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        if torch.is_grad_enabled():  # create_graph=True; going on would treat the gradient as a constant
            raise RuntimeError(
                "This computation has no second derivative. Use backend='dense' or backend='keops'."
            )
        (gradient,) = ctx.saved_tensors
        return upstream * gradient, None, None
