"""Approximate sums in O(n log n), from trees over the map."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..._autograd import with_gradient
from ..._compiled import in_parallel
from ..._inputs import require_choice, require_number
from ..._ranks import Ranks
from ...kernels import Kernel, student_tail
from .._base import DivisibleBackend, require_codes
from .forest import build_forest
from .histogram import sum_histogram_tree
from .walk import sum_forest

MAX_DIMENSIONS = 3

_SERIAL_UP_TO = 2000  # points; waking a second thread would cost more than it saves


@dataclass(frozen=True)
class BarnesHut(DivisibleBackend):
    """Sums from trees over the map, in compiled and threaded loops on the CPU.

    It serves `StudentT` kernels in 1 to 3 dimensions, and first derivatives. A map on another device is
    copied to the CPU at each call.

    Parameters
    ----------
    theta : float
        In [0, 1]. A cell stands in for its points once it is smaller than `theta` times its distance. 0 is
        exact and takes time n². The default errs by under 2% of the repulsive gradient.
    summary : {"per_label", "histogram"}
        "per_label" builds one more tree for each label, at a cost that does not grow with their number.
        "histogram" is the paper's scheme: one tree, with each cell's labels all at its centre of mass. It
        is slower, and its error is large enough to change the map.
    """

    theta: float = 0.5
    summary: str = "per_label"

    twice_differentiable = False

    def __post_init__(self) -> None:
        require_number("theta", self.theta, high=1, closed=True)
        require_choice("summary", self.summary, ["per_label", "histogram"])

    def check(self, y: Tensor, kernel: Kernel) -> None:
        if not 1 <= y.shape[1] <= MAX_DIMENSIONS:
            raise ValueError(
                f"Barnes-Hut serves maps of 1 to {MAX_DIMENSIONS} dimensions, not {y.shape[1]}. "
                "Use backend='keops' or 'dense'."
            )
        if student_tail(kernel) is None:
            raise ValueError(
                f"Barnes-Hut serves StudentT kernels, not {kernel!r}. Use backend='keops' or 'dense'."
            )

    def _share(self, y: Tensor, codes: Tensor | None, kernel: Kernel, ranks: Ranks) -> tuple[Tensor, Tensor]:
        self.check(y, kernel)
        require_codes(y, codes)
        points = y.detach().to("cpu", torch.promote_types(y.dtype, torch.float32)).contiguous().numpy()
        labels = None if codes is None else codes.to("cpu", torch.int64).contiguous().numpy()
        settings = (float(self.theta), student_tail(kernel) or 1.0, ranks)
        if labels is None:
            sums = [sum_forest(build_forest(points, None), *settings)]
        elif self.summary == "histogram":
            sums = sum_histogram_tree(build_forest(points, None), labels, *settings)
        else:
            builds = [partial(build_forest, points, split) for split in (None, labels)]
            forests = in_parallel(builds) if len(points) > _SERIAL_UP_TO else [build() for build in builds]
            sums = [sum_forest(forest, *settings) for forest in forests]
        results = [with_gradient(y, value, torch.from_numpy(gradient).to(y)) for value, gradient in sums]
        return results[0], results[-1]
