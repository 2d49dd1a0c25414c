"""Approximate sums in O(n log n), from trees over the map."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..._autograd import with_gradient
from ..._compiled import in_parallel
from ..._inputs import require_choice, require_number
from ..._operators import operator
from ..._ranks import Ranks
from ...kernels import Kernel, student_tail
from ...priors.memberships import Memberships
from .._base import BuiltIn, at_least_single, require_groups, sums_and_gradients
from .forest import LEAF_SIZE, build_forest
from .histogram import HISTOGRAM_LEAF_SIZE, sum_histogram_tree
from .walk import sum_forest

MAX_DIMENSIONS = 16  # the loops are unrolled over them

_SERIAL_UP_TO = 2000  # points; waking a second thread would cost more than it saves


@dataclass(frozen=True)
class BarnesHut(BuiltIn):
    """Sums from trees over the map, in compiled and threaded loops on the CPU.

    It serves `StudentT` kernels in 1 to 16 dimensions, and first derivatives. A map on another device is
    copied to the CPU at each call.

    Parameters
    ----------
    theta : float
        In [0, 1]. A cell stands in for its points once it is smaller than `theta` times its distance. 0 is
        exact and takes time n². The default errs by under 2% of the repulsive gradient on ordinary
        maps. Where those forces nearly cancel, as on a line or in point-like clusters, it errs by 10 to 25%.
    summary : {"per_label", "histogram"}
        "per_label" builds one more tree for each label, at a cost that does not grow with their number.
        "histogram" is Kang et al.'s scheme: one tree, with each cell's labels all at its centre of mass. It
        is slower, and its error is large enough to change the map. It serves labels only.

    Examples
    --------
    >>> y = torch.tensor([[0.0], [1.0], [2.0]])
    >>> round(ct.pair_sum(y, backend=ct.backends.BarnesHut()).item(), 1)
    2.4

    References
    ----------
    van der Maaten (2014). Accelerating t-SNE using tree-based algorithms. JMLR 15.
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
                f"Barnes-Hut serves StudentT kernels with a number for a tail, not {kernel!r}. "
                "Use backend='keops' or 'dense'."
            )

    def rank_sums(
        self, y: Tensor, members: Memberships | None, kernel: Kernel, ranks: Ranks
    ) -> tuple[Tensor, Tensor]:
        self.check(y, kernel)
        groups, rows, weights = Memberships.entries_of(members)
        if rows is not None and self.summary == "histogram":
            raise ValueError("summary='histogram' counts labels, and serves no other prior. Use the default.")
        y = at_least_single(y)
        settings = (float(self.theta), student_tail(kernel) or 1.0, self.summary == "histogram")
        values, gradients = _barnes_hut(y.detach(), groups, rows, weights, *settings, ranks.rank, ranks.count)
        all_pairs = with_gradient(y, values[0], gradients[0])
        return all_pairs, all_pairs if members is None else with_gradient(y, values[1], gradients[1])


@operator(sums_and_gradients)
def _barnes_hut(
    y: Tensor,
    groups: Tensor | None,
    rows: Tensor | None,
    weights: Tensor | None,
    theta: float,
    tail: float,
    histogram: bool,
    rank: int,
    n_ranks: int,
) -> tuple[Tensor, Tensor]:
    """S_all from one tree. S_same from one for each group, in which a member weighs its membership."""
    points = _near_origin(y.cpu().contiguous().numpy())
    settings = (theta, tail, Ranks(None, rank, n_ranks).share)
    histogram = histogram and groups is not None
    builds = [partial(build_forest, points, leaf_size=HISTOGRAM_LEAF_SIZE if histogram else LEAF_SIZE)]
    if groups is not None:
        codes = groups.cpu().long().contiguous().numpy()
        require_groups(codes.min(), codes.max(), len(codes))
        if rows is not None and weights is not None:
            members, masses = rows.cpu().numpy(), weights.cpu().numpy().astype(points.dtype)
            builds.append(lambda: build_forest(points.take(members, axis=0), codes, masses))  # type: ignore[arg-type]
        elif not histogram:
            builds.append(partial(build_forest, points, codes))
    forests = in_parallel(builds) if len(points) > _SERIAL_UP_TO else [build() for build in builds]
    if histogram:
        sums = sum_histogram_tree(forests[0], codes, *settings)
    else:
        sums = [sum_forest(forest, *settings) for forest in forests]
    values, gradients = map(list, zip(*sums, strict=True))
    if rows is not None:
        gradients[1] = np.stack([np.bincount(members, axis, len(points)) for axis in gradients[1].T], axis=1)
    found, slopes = (
        torch.from_numpy(np.array(part, points.dtype)).to(y.device) for part in (values, gradients)
    )
    return found, slopes


def _near_origin(points: np.ndarray) -> np.ndarray:
    """A cell's centre is rounded like the points, too coarsely for a narrow map far from the origin."""
    sample = np.sort(points[:: len(points) // 32 + 1], axis=0)
    low, middle, high = sample[len(sample) // 4], sample[len(sample) // 2], sample[-1 - len(sample) // 4]
    # In Python's floats, which are quicker for so few, and quiet about a map that is not finite.
    shift = [
        m if abs(m) > 64 * (b - a) else 0
        for a, m, b in zip(low.tolist(), middle.tolist(), high.tolist(), strict=True)
    ]
    return points - np.array(shift, points.dtype) if any(shift) else points
