"""The one form that the costs of LargeVis and UMAP take, and its sum over a graph."""

from dataclasses import dataclass

from torch import Tensor

from .._autograd import with_gradient
from .edges import Edges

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
            weights, squared_distance = edges.squared_lengths(y)
            return (weights * self(squared_distance)).sum()

        if not y.is_cpu or y.shape[1] > _COMPILED_UP_TO:
            return in_torch(y)
        return with_gradient(y, *edges.compiled_sum(y, self.a, self.b, self.eps, self.weight), in_torch)
