"""The objective of conditional t-SNE."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._inputs import MatrixLike
from .._ranks import ProcessGroup, Ranks
from ..affinity.graph import Affinities, as_affinities, summarise
from ..backends import Backend
from ..backends._choice import BackendLike, as_backend, fastest_backend, share_of_sums
from ..kernels import Kernel, as_kernel
from ..priors.labels import LabelPrior
from .base import ConditionedLoss, checked_map
from .edges import Edges


class Terms(NamedTuple):
    """The three summands of Eq. 5."""

    kl: Tensor
    log_o: Tensor
    constant: Tensor


class CTSNELoss(ConditionedLoss):
    """KL(p‖r), where r is the map's similarity q conditioned on the labels: r_ij ∝ w_ij q_ij.

    By Eq. 5 this is KL(p‖q) + log O − Σ p_ij log w_ij, where O is the mean of w under q.

    Parameters
    ----------
    P : Affinities, array, tensor or sparse matrix
        Who should be near. It is scaled to sum to 1.
    prior : LabelPrior, optional
        What to discount. None is plain t-SNE. The loss keeps a copy, as `prior`.
    kernel : callable, optional
        `StudentT()` by default. `Gaussian()` and your own functions need an exact back end.
    backend : str, Backend or callable
        "auto", "dense", "keops", "barnes_hut", "fft", or an instance. `backend_for` shows what "auto" takes.
    process_group : torch.distributed.ProcessGroup, optional
        The group that P was built with. Every rank passes the same map, and gets the whole loss and
        gradient.
    """

    def __init__(
        self,
        P: Affinities | MatrixLike,
        prior: LabelPrior | None = None,
        *,
        kernel: Kernel | None = None,
        backend: BackendLike = "auto",
        process_group: ProcessGroup = None,
    ) -> None:
        ranks = Ranks.of(process_group)
        P = as_affinities(P)._shared_by(ranks)
        super().__init__(P, prior)
        self.kernel = as_kernel(kernel)
        self._backend, self._ranks = as_backend(backend), ranks
        self._maps_compared = ranks.count == 1
        if ranks.count > 1 and isinstance(kernel, nn.Module) and list(kernel.parameters()):
            raise ValueError(
                "Each rank would find only part of the kernel's own gradient. Use a fixed kernel."
            )

        total, self._entropy, self._same_label_share = summarise(P, None if prior is None else prior.codes)
        self._edges = Edges(P, scale=1 / total)

    def forward(self, y: Tensor, exaggeration: float = 1.0) -> Tensor:
        """Return the loss of the map `y`, with its attraction −Σ p_ij log k_ij times `exaggeration`."""
        attraction, log_z, log_o = self._parts(y, exaggeration)
        return exaggeration * attraction + log_z + (log_o + (self._constant() - self._entropy))

    def terms(self, y: Tensor) -> Terms:
        """Return the three summands of Eq. 5: `kl`, `log_o` and `constant`."""
        attraction, log_z, log_o = self._parts(y)
        return Terms(attraction + log_z - self._entropy, log_o, log_z.new_full((), self._constant()))

    def backend_for(self, y: Tensor) -> Backend:
        """Return the back end that serves a map like `y`."""
        return fastest_backend(y, self.kernel) if self._backend is None else self._backend

    def _parts(self, y: Tensor, exaggeration: float = 1.0) -> tuple[Tensor, Tensor, Tensor]:
        """The attraction, log Z and log O."""
        y = self._ranks.replicated(checked_map(y, self._edges.n_points, self._edges.weights, exaggeration))
        if not self._maps_compared:
            self._ranks.require_same(
                "maps. Seed the first map, or the network, alike on every rank", y.detach().cpu().numpy()
            )
            self._maps_compared = True
        backend = self.backend_for(y)
        prior = None if self.prior is None or self.prior.alpha == self.prior.beta == 1 else self.prior
        sums = share_of_sums(backend, y, None if prior is None else prior.codes, self.kernel, self._ranks)
        attraction = self._edges.attraction(y, self.kernel, first_order=not backend.twice_differentiable)
        attraction, all_pairs, same_label = self._ranks.sum_each(attraction, *sums)
        _require_mass(all_pairs)
        log_o = y.new_zeros(()) if prior is None else prior.mean_weight(same_label / all_pairs).log()
        return attraction, all_pairs.log(), log_o

    def _constant(self) -> float:
        """−Σ p_ij log w_ij."""
        if self.prior is None:
            return 0.0
        same = self._same_label_share
        return -(same * math.log(self.prior.alpha) + (1 - same) * math.log(self.prior.beta))

    def get_extra_state(self) -> Tensor:
        numbers = [self._entropy, self._same_label_share, self._ranks.rank, self._ranks.count]
        return torch.tensor(numbers, dtype=torch.float64)

    def set_extra_state(self, state: Tensor) -> None:
        if state[2:].tolist() != [self._ranks.rank, self._ranks.count]:
            raise ValueError("This state holds another rank's rows of P. Save and load one state per rank.")
        self._entropy, self._same_label_share = state[:2].tolist()

    def extra_repr(self) -> str:
        return f"kernel={self.kernel!r}, backend={self._backend or 'auto'!r}"


def _require_mass(all_pairs: Tensor) -> None:
    if not torch.finfo(all_pairs.dtype).tiny < all_pairs.item() < math.inf:
        raise ValueError(
            f"The kernel sums to {all_pairs.item():g} over the pairs of this map, so q is undefined. "
            "The points may be too far apart for it: shrink the map, or lower the learning rate."
        )
