"""Joining autograd with sums whose gradient is found along with their value."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Formula = Callable[[Tensor], Tensor]


def with_gradient(
    y: Tensor, value: float | Tensor, gradient: Tensor, formula: Formula | None = None
) -> Tensor:
    """Return `value` as a scalar function of `y` whose derivative is `gradient`.

    Higher derivatives go the long way, through `formula`, and are refused without one.
    """
    return _KnownGradient.apply(y, value, gradient, formula)


class _KnownGradient(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, y: Tensor, value: float | Tensor, gradient: Tensor, formula: Formula | None
    ) -> Tensor:
        ctx.save_for_backward(y, gradient)
        ctx.formula = formula
        return y.new_full((), value) if isinstance(value, float) else value.to(y, copy=True)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None, None]:
        y, gradient = ctx.saved_tensors
        if torch.is_grad_enabled():  # create_graph=True, where the known gradient would pass for a constant
            if ctx.formula is None:
                raise RuntimeError("This back end has no second derivative. Use backend='dense' or 'keops'.")
            (gradient,) = torch.autograd.grad(ctx.formula(y), y, create_graph=True)
        return upstream * gradient, None, None, None
