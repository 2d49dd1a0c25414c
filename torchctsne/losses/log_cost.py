"""The one form that the costs of LargeVis and UMAP take, and its sum over a graph."""

from typing import NamedTuple, TypeAlias

from torch import Tensor

from .._autograd import with_gradient
from .edge_loop import COMPILED_UP_TO, sum_log_cost
from .edges import Edges, Graph, squared_lengths

Weight: TypeAlias = float | Tensor
"""One number for all pairs, or one for each."""


class LogCost(NamedTuple):
    """weight · log(1 + a (d² + eps)^b), which attracts if b is positive and repels if it is negative."""

    a: Weight
    b: float
    eps: float
    weight: Weight = 1.0
    may_compile: bool = True  # the compiled loop has a derivative in the map alone, and none in forward mode

    def changed(self, a: Weight | None = None, may_compile: bool = True) -> "LogCost":
        # Not `_replace`, which torch 2.6 cannot trace.
        return LogCost(self.a if a is None else a, self.b, self.eps, self.weight, may_compile)

    def beyond(self, other: "LogCost") -> list["LogCost"]:
        """This cost less another of the same loss, as terms to add: one, if only the weights differ."""
        if not isinstance(self.a, Tensor) and self.a == other.a:
            return [LogCost(self.a, self.b, self.eps, self.weight - other.weight, self.may_compile)]
        return [self, LogCost(other.a, other.b, other.eps, -other.weight, other.may_compile)]

    def of(self, squared_distance: Tensor) -> Tensor:
        # Not `**`, which KeOps computes in single precision.
        power = (self.b * (squared_distance + self.eps).log()).exp()
        return (1 + power * self.a).log() * self.weight  # in this order KeOps meets a tensor

    def over(
        self, edges: Edges, y: Tensor, factors: Tensor | None = None, order: Tensor | None = None
    ) -> Tensor:
        """Return the sum of this cost over the edges, each times its weight and its factor.

        With a permutation as `order`, the edges join the points `y[order]`.
        """
        graph, weights = edges.graph, edges.weights if factors is None else edges.weights * factors
        if order is not None:
            graph = Graph(order.index_select(0, graph.order), graph.row_starts, graph.columns)

        def in_torch(y: Tensor) -> Tensor:
            return (weights.to(y.dtype) * self.of(squared_lengths(graph, y))).sum().to(y.dtype)

        if not (self.may_compile and y.is_cpu) or y.shape[1] > COMPILED_UP_TO:
            return in_torch(y)
        a, scales = (1.0, self.a) if isinstance(self.a, Tensor) else (self.a, None)
        factor, scaled = (
            (1.0, weights * self.weight) if isinstance(self.weight, Tensor) else (self.weight, weights)
        )
        found = sum_log_cost(y.detach(), *graph, scaled, scales, a, self.b, self.eps, factor)
        return with_gradient(y, *found, in_torch)
