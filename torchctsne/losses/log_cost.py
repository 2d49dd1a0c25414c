"""The one form that the costs of LargeVis and UMAP take, and its sum over a graph."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .edges import Edges
from .log_cost_loop import sum_log_cost

_COMPILED_UP_TO = 16  # dimensions; the loop is unrolled over them


@dataclass(frozen=True)
class LogCost:
    """weight · log(1 + a (d² + eps)^b), which attracts if b is positive and repels if it is negative."""

    a: float
    b: float
    eps: float
    weight: float = 1.0

    def __call__(self, squared_distance: Tensor) -> Tensor:
        # Not `**`, which KeOps computes in single precision.
        power = (self.b * (squared_distance + self.eps).log()).exp()
        return self.weight * (1 + self.a * power).log()

    def over(self, edges: Edges, y: Tensor) -> Tensor:
        """Return the sum of this cost over the edges, each times its weight."""

        def in_torch(y: Tensor) -> Tensor:
            _, _, weights, squared_distance = edges.squared_lengths(y)
            return (weights * self(squared_distance)).sum()

        if not y.is_cpu or y.shape[1] > _COMPILED_UP_TO:
            return in_torch(y)
        graph = (edges.row_starts.numpy(), edges.columns.numpy(), edges.weights.numpy())
        value, gradient = sum_log_cost(y.detach().numpy(), *graph, self.a, self.b, self.eps, self.weight)
        return _Shortcut.apply(y, value, torch.from_numpy(gradient), in_torch)


class _Shortcut(torch.autograd.Function):
    """A function whose value and gradient are already known. Higher derivatives go the long way."""

    @staticmethod
    def forward(
        ctx: Any, y: Tensor, value: float, gradient: Tensor, function: Callable[[Tensor], Tensor]
    ) -> Tensor:
        ctx.save_for_backward(y, gradient)
        ctx.function = function
        return y.new_full((), value)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None, None]:
        y, gradient = ctx.saved_tensors
        if torch.is_grad_enabled():  # create_graph=True
            (gradient,) = torch.autograd.grad(ctx.function(y), y, create_graph=True)
        return upstream * gradient, None, None, None
