"""The reference back end: the whole kernel matrix, and plain autograd."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._memory import require_memory
from .._ranks import Ranks
from ..kernels import Kernel
from ..priors.memberships import Memberships
from ._base import BuiltIn


@dataclass(frozen=True)
class Dense(BuiltIn):
    """Exact sums from the n × n kernel matrix.

    Any kernel, dimension, device and order of derivative. Time and memory grow as n².

    Examples
    --------
    >>> y = torch.tensor([[0.0], [1.0], [2.0]])
    >>> round(ct.pair_sum(y, backend=ct.backends.Dense()).item(), 1)
    2.4
    """

    def check(self, y: Tensor, kernel: Kernel) -> None:
        if torch.compiler.is_compiling():  # which cannot read the machine's limits
            return
        n_points, n_axes = y.shape
        matrices = 3 * n_axes + 6  # the differences and what autograd keeps, forward and backward
        require_memory(
            matrices * n_points**2 * y.element_size(),
            f"The dense back end, on {n_points:,} points,",
            "Use backend='barnes_hut', 'fft' or 'keops', whose memory is linear in n.",
            torch.cuda.get_device_properties(y.device).total_memory if y.is_cuda else None,
        )

    def rank_sums(
        self, y: Tensor, members: Memberships | None, kernel: Kernel, ranks: Ranks
    ) -> tuple[Tensor, Tensor]:
        self.check(y, kernel)
        rows = ranks.share(len(y))
        index = torch.arange(len(y), device=y.device)
        is_self = index[rows, None] == index
        squared_distance = (y[rows, None] - y).square().sum(dim=-1)
        # The diagonal gets a harmless distance: a user's kernel need not be smooth at 0.
        k = kernel(squared_distance.masked_fill(is_self, 1)).masked_fill(is_self, 0)
        all_pairs = k.sum(dim=1).sum()  # row by row, the rounding does not depend on the threads
        if members is None:
            return all_pairs, all_pairs
        return all_pairs, (k * members.overlap(index[rows, None], index, k.dtype)).sum(dim=1).sum()
