"""The objective of conditional t-SNE."""

import math
import zlib
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._inputs import MatrixLike
from .._operators import a_scalar, checked, operator
from .._ranks import ProcessGroup, Ranks, SharedMap
from ..affinity.graph import Affinities, EdgeList, as_affinities
from ..backends import Backend
from ..backends._base import BuiltIn
from ..backends._choice import BackendLike, as_backend, fastest_backend
from ..kernels import Kernel, as_kernel, log_kernel
from ..priors.base import Prior
from ..priors.labels import LabelPrior
from ..priors.weights import Beta, weights_for
from .base import checked_map
from .batches import Batch, BatchedLoss, BatchSource
from .edges import Edges, squares_of
from .pairs import weighted_sums
from .summary import attraction_of, log_weight_sum, mean_log_weight, summarise

_MAPS_PER_BATCH = 64  # that have a running mean each
_MEMORY = 20  # batches, over which the running mean reaches


class Terms(NamedTuple):
    """The three summands of Eq. 5."""

    kl: Tensor
    log_o: Tensor
    constant: Tensor


class CTSNELoss(BatchedLoss):
    """KL(p‖r), where r is the map's similarity q conditioned on the labels: r_ij ∝ w_ij q_ij.

    By Eq. 5 this is KL(p‖q) + log O − Σ p_ij log w_ij, where O is the mean of w under q.

    Parameters
    ----------
    P : Affinities, array, tensor or sparse matrix
        Who should be near. It is scaled to sum to 1.
    prior : Prior, optional
        What to discount. None is plain t-SNE. The loss keeps a copy, as `prior`.
    kernel : callable, optional
        `StudentT()` by default. `Gaussian()` and your own functions need an exact back end.
    backend : str, Backend or callable
        "auto", "dense", "keops", "barnes_hut", "fft", or an instance. `backend_for` shows what "auto" takes.
    process_group : torch.distributed.ProcessGroup, optional
        The group that P was built with. Every rank passes the same map, and gets the whole loss and
        gradient.

    Examples
    --------
    >>> X, batch, hidden = ct.datasets.make_synthetic(500, random_state=0)
    >>> loss = ct.CTSNELoss(ct.perplexity_affinities(X), ct.LabelPrior(batch))
    >>> Y = ct.initial_embedding(X).requires_grad_()
    >>> loss(Y).backward()
    >>> Y.grad.shape
    torch.Size([500, 2])

    References
    ----------
    Kang, García García, Lijffijt, Santos-Rodríguez and De Bie (2019). Conditional t-SNE: complementary t-SNE
    embeddings through factoring out prior information. arXiv:1905.10086.

    van der Maaten and Hinton (2008). Visualizing data using t-SNE. JMLR 9.
    """

    _running: Tensor
    _running_of_others: Tensor

    def __init__(
        self,
        P: Affinities | MatrixLike,
        prior: Prior | None = None,
        *,
        kernel: Kernel | None = None,
        backend: BackendLike = "auto",
        process_group: ProcessGroup = None,
    ) -> None:
        ranks = Ranks.of(process_group)
        P = as_affinities(P).shared_by(ranks)
        super().__init__(P, prior)
        self.kernel = as_kernel(kernel)
        self._backend, self.ranks = as_backend(backend), ranks
        if ranks.count > 1 and isinstance(kernel, nn.Module) and list(kernel.parameters()):
            raise ValueError(
                "Each rank would find only part of the kernel's own gradient. Use a fixed kernel."
            )

        ranks.require_same(
            "priors", None if prior is None else [*prior.membership_entries, prior.beta, prior.overlap_gain]
        )
        total, self._entropy, self.share_within, self._of_prior = summarise(P, prior)
        self._edges = Edges(P.symmetrised(), P.device, 1 / total)
        if not isinstance(
            self._backend, BuiltIn | None
        ):  # a user's back end may count on getting every point
            self.P = None
        self._shared = SharedMap(ranks)
        self._count_with(
            _running=torch.zeros(2, dtype=torch.float64, device="cpu"),
            _running_of_others=torch.zeros(_MAPS_PER_BATCH, 2, dtype=torch.float64, device="cpu"),
        )

    def forward(
        self, y: Tensor, exaggeration: float = 1.0, *, batch: Batch | None = None, beta: Beta = None
    ) -> Tensor:
        """Return the loss of the map `y`, with its attraction −Σ p_ij log k_ij times `exaggeration`.

        With one of `batches`, `y` holds only `batch.rows`, and the result is an estimate. `beta` is β′ for
        this call: a number, or a tensor that gets a gradient.
        """
        if batch is not None:
            attraction, repulsion, constant = self._estimates(y, batch, exaggeration, beta)
        else:
            attraction, _, weighted, constant = self._sums(y, exaggeration, beta)
            repulsion = weighted.log()
        attraction = attraction if exaggeration == 1 else exaggeration * attraction  # one node fewer
        return attraction + repulsion + (constant - self._entropy)

    def terms(self, y: Tensor) -> Terms:
        """Return the three summands of Eq. 5: `kl`, `log_o` and `constant`."""
        attraction, all_pairs, weighted, constant = self._sums(y)
        kl = attraction + all_pairs.log() - self._entropy
        if (learned := self._edges_with_gradient(y)) is not None:
            gained = self._entropy_lost(learned)
            kl, constant = kl + gained, constant - gained
        return Terms(kl, (weighted / all_pairs).log(), kl.new_zeros(()) + constant)

    def backend_for(self, y: Tensor) -> Backend:
        """Return the back end that serves a map like `y`."""
        return fastest_backend(y, self.kernel, self.prior) if self._backend is None else self._backend

    def value_on(self, P: Affinities, y: Tensor) -> float:
        """The loss of the map if it had other affinities."""
        total, entropy, _, of_prior = summarise(P, self.prior)
        attraction, repulsion = attraction_of(P, y, self.kernel) / total, self._sums(y)[2].log().item()
        return attraction + repulsion - mean_log_weight(self.prior, of_prior) - entropy

    def _sums(
        self, y: Tensor, exaggeration: float = 1.0, beta: Beta = None
    ) -> tuple[Tensor, Tensor, Tensor, Any]:
        """The attraction, Z = Σ k_ij, Σ w_ij k_ij, which is Z · O, and what does not depend on the map."""
        y = self._shared(checked_map(y, self._edges.n_points, self._edges.weights.device, exaggeration))
        if self.ranks.count > 1:
            self._require_shareable(y)
            beta = self.ranks.replicated(beta) if isinstance(beta, Tensor) else beta
        backend, weights, learned = (
            self.backend_for(y),
            weights_for(self.prior, beta, y),
            self._edges_with_gradient(y),
        )
        sums = weighted_sums(backend, y, weights or self._active_prior, self.kernel, self.ranks)
        if learned is None:
            attraction = self._edges.attraction(y, self.kernel, first_order=not backend.twice_differentiable)
        else:
            attraction = -(learned.p * log_kernel(self.kernel, squares_of(learned, y))).sum()
        attraction, all_pairs, weighted = self.ranks.sum_each(attraction, *sums)

        constant: Any
        if learned is not None:
            constant = self._entropy_lost(learned) - log_weight_sum(learned, weights or self.prior, y.dtype)
        elif weights is not None:
            constant = -self.ranks.sum(log_weight_sum(self._edges.as_list(y.dtype), weights, y.dtype))
        else:
            constant = self._constant()
        return attraction, all_pairs, checked(_require_mass, weighted), constant

    def _entropy_lost(self, learned: EdgeList) -> Tensor:
        """By a P that is being learned, since the loss was built."""
        return self._entropy + (learned.p * learned.p.log()).sum()

    def _require_shareable(self, y: Tensor) -> None:
        is_learned = self.prior is not None and self.prior.is_learned
        if is_learned or self.kernel(torch.ones(1, dtype=y.dtype, device=y.device)).requires_grad:
            raise ValueError(
                "Each rank would find only part of the gradient of the kernel or the memberships. Use a "
                "fixed kernel, and detach the memberships."
            )

    def _estimates(
        self, y: Tensor, batch: Batch, exaggeration: float, beta: Beta
    ) -> tuple[Tensor, Tensor, Any]:
        """The attraction, log Z + log O, which is log Σ w_ij k_ij, and the constant.

        The logarithm's slope is taken at a running mean of that sum. At the batch's own, it would be biased.
        """
        edges, pairs, prior = self._pairs_of(y, batch, exaggeration, beta)
        attraction = -(edges.factor * log_kernel(self.kernel, edges.squared_distance)).sum()
        weighed = [
            (factor if prior is None else factor * prior.mean_weight(s), d2) for d2, s, factor in pairs
        ]
        total = checked(_require_mass, torch.stack([(w * self.kernel(d2)).sum() for w, d2 in weighed]).sum())
        mean = total.detach()
        if self.training and torch.is_grad_enabled():
            mean = _running_mean(mean, batch.rows, self._running, self._running_of_others)
        repulsion = mean.log() + (total - total.detach()) / mean
        if prior is None or beta is None:
            return attraction, repulsion, self._constant()
        return attraction, repulsion, -(edges.factor * prior.mean_weight(edges.overlap).log()).sum()

    def _weigh_edges(self, prior: Prior) -> None:
        if not isinstance(prior, LabelPrior):
            edges = self._edges.as_list(self._edges.weights.dtype)
            self._of_prior = self.ranks.sum(log_weight_sum(edges, prior, edges.p.dtype)).item()

    def _batch_source(self) -> BatchSource:
        if self.ranks.count > 1:
            raise ValueError(
                "Batches need the whole of P. Leave process_group out, and give each rank the same loss."
            )
        return super()._batch_source()

    def _settings(self) -> dict[str, Any]:
        return {"kernel": self.kernel, "backend": self._backend or "auto", "process_group": self.ranks.group}

    def _constant(self) -> float:
        """−Σ p_ij log w_ij."""
        self._follow_prior()
        return -mean_log_weight(self.prior, self._of_prior)

    def get_extra_state(self) -> Tensor:
        numbers = [self._entropy, self._of_prior, self.ranks.rank, self.ranks.count]
        return torch.tensor(numbers, dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        if state[2:].tolist() != [self.ranks.rank, self.ranks.count]:
            raise ValueError("This state holds another rank's rows of P. Save and load one state per rank.")
        self._entropy, self._of_prior = state[:2].tolist()

    def extra_repr(self) -> str:
        return f"kernel={self.kernel!r}, backend={self._backend or 'auto'!r}"


@operator(a_scalar, stateful=True)
def _running_mean(value: Tensor, rows: Tensor, first: Tensor, others: Tensor) -> Tensor:
    """Take the value into a running mean, which is held with the number of its values so far.

    Each further call with the same batch is of another map, and has a mean of its own among the `others`.
    Their first row holds the last batch's checksum and the number of such calls.
    """
    states = others.numpy()  # torch's transforms refuse a write that they can see
    checksum = zlib.crc32(rows.cpu().contiguous().numpy().data)
    states[0] = checksum, states[0, 1] + 1 if checksum == states[0, 0] else 0
    if (turn := int(states[0, 1])) >= len(states):
        return value.clone()
    running = states[turn] if turn else first.numpy()
    running[1] += 1
    running[0] += (value.item() - running[0]) / min(running[1], _MEMORY)
    return value.new_full((), running[0])


@operator(a_scalar)
def _require_mass(all_pairs: Tensor) -> Tensor:
    if not torch.finfo(all_pairs.dtype).tiny < all_pairs.item() < math.inf:
        raise ValueError(
            f"The kernel sums to {all_pairs.item():g} over the pairs of this map, so q is undefined. "
            "The points may be too far apart for it: shrink the map, or lower the learning rate."
        )
    return all_pairs.new_zeros(())
