"""The objective of the original SNE, which normalises row by row."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.special import entr
from torch import Tensor

from .._inputs import MatrixLike
from .._ranks import ALONE
from ..affinity.graph import Affinities, as_affinities
from ..backends import Backend, Dense
from ..backends._choice import as_exact_backend, exact_backend
from ..backends._keops import LazyPairs
from ..kernels import Gaussian, Kernel, as_kernel, log_kernel
from ..priors.base import Prior
from ..priors.labels import LabelPrior
from ..priors.weights import Beta, PriorLike, weights_for
from .base import ConditionedLoss, checked_map
from .edges import Edges, squares_of
from .summary import log_weight_sum, mean_log_weight, summarise


class SNELoss(ConditionedLoss):
    """The mean over points i of KL(p_·|i ‖ r_·|i), where r_j|i = w_ij k_ij / Σ_l w_il k_il.

    Every point has a normaliser of its own, which is summed exactly: time grows as n².

    Parameters
    ----------
    P : Affinities, array, tensor or sparse matrix
        Who should be near, usually `perplexity_affinities(X, symmetric=False)`. Each row is scaled to give
        p_·|i, and counts in the mean in proportion to its sum.
    prior : Prior, optional
        What to discount. None is plain SNE.
    kernel : callable, optional
        `Gaussian()` by default.
    backend : {"auto", "dense", "keops"}
        "auto" takes KeOps, whose memory is linear in n, for large maps.

    Examples
    --------
    >>> X, batch, hidden = ct.datasets.make_synthetic(500, random_state=0)
    >>> loss = ct.SNELoss(ct.perplexity_affinities(X, symmetric=False), ct.LabelPrior(batch))
    >>> Y = ct.initial_embedding(X).requires_grad_()
    >>> loss(Y).backward()
    >>> Y.grad.shape
    torch.Size([500, 2])

    References
    ----------
    Kang, García García, Lijffijt, Santos-Rodríguez and De Bie (2019). Conditional t-SNE: complementary t-SNE
    embeddings through factoring out prior information. arXiv:1905.10086.

    Hinton and Roweis (2002). Stochastic neighbor embedding. NIPS.
    """

    _row_shares: Tensor

    def __init__(
        self,
        P: Affinities | MatrixLike,
        prior: Prior | None = None,
        *,
        kernel: Kernel | None = None,
        backend: str | Backend = "auto",
    ) -> None:
        P = as_affinities(P).shared_by(ALONE)
        super().__init__(P, prior)
        self.kernel = Gaussian() if kernel is None else as_kernel(kernel)
        self._backend = as_exact_backend(backend)

        total, entropy, _, self._of_prior = summarise(P, prior)
        row_shares = P.to_scipy(copy=False).astype(np.float64).sum(axis=1) / total
        self._entropy = entropy - float(entr(row_shares).sum())  # of j given i
        self._edges = Edges(P.symmetrised(), P.device, 1 / total)
        self.hold(_row_shares=torch.from_numpy(row_shares).to(P.dtype).to(P.device))

    def forward(self, y: Tensor, exaggeration: float = 1.0, *, beta: Beta = None) -> Tensor:
        """Return the loss of the map `y`, with its attraction −Σ p_ij log k_ij times `exaggeration`.

        `beta` is β′ for this call: a number, or a tensor that gets a gradient.
        """
        y = checked_map(y, self._edges.n_points, self._edges.weights.device, exaggeration)
        self._follow_prior()
        weights, learned = weights_for(self.prior, beta, y), self._edges_with_gradient(y)
        prior = weights or self.prior
        if learned is None:
            attraction = self._edges.attraction(y, self.kernel, first_order=False)
            shares, entropy = self._row_shares.to(y.dtype), self._entropy
        else:
            attraction = -(learned.p * log_kernel(self.kernel, squares_of(learned, y))).sum()
            shares = y.new_zeros(len(y)).index_add(0, learned.i, learned.p)
            entropy = -(learned.p * (learned.p / shares[learned.i]).log()).sum()  # type: ignore[assignment]

        of_prior: Any = mean_log_weight(self.prior, self._of_prior)
        if learned or weights:
            of_prior = log_weight_sum(learned or self._edges.as_list(y.dtype), prior, y.dtype)
        is_dense = isinstance(self._backend or exact_backend(y), Dense)
        log_z = self._dense_log_z(y, prior) if is_dense else self._lazy_log_z(y, prior)
        return exaggeration * attraction + (shares * log_z).sum() - (of_prior + entropy)

    def _weigh_edges(self, prior: Prior) -> None:
        if not isinstance(prior, LabelPrior):
            edges = self._edges.as_list(self._edges.weights.dtype)
            self._of_prior = log_weight_sum(edges, prior, edges.p.dtype).item()

    # Each row's log Σ_j w_ij k_ij is summed in logarithms: an outlier's Gaussians all underflow.

    def _dense_log_z(self, y: Tensor, prior: PriorLike | None) -> Tensor:
        Dense().check(y, self.kernel)
        is_self = torch.eye(len(y), dtype=torch.bool, device=y.device)
        log_k = log_kernel(self.kernel, (y[:, None] - y).square().sum(dim=-1).masked_fill(is_self, 1))
        if prior is not None:
            index = torch.arange(len(y), device=y.device)
            log_k = (
                log_k
                + prior.mean_weight(prior.membership_entries.overlap(index[:, None], index, y.dtype)).log()
            )
        return log_k.masked_fill(is_self, -math.inf).logsumexp(dim=1)

    def _lazy_log_z(self, y: Tensor, prior: PriorLike | None) -> Tensor:
        pairs = LazyPairs(y)
        log_k = pairs.through(partial(log_kernel, self.kernel))
        if prior is not None:
            log_k = log_k + prior.mean_weight(pairs.overlap(prior.membership_entries)).log()
        return pairs.logsumexp_rows(log_k)[:, 0]

    def _settings(self) -> dict[str, Any]:
        return {"kernel": self.kernel, "backend": self._backend or "auto"}

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self._entropy, self._of_prior], dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self._entropy, self._of_prior = state.tolist()

    def extra_repr(self) -> str:
        return f"kernel={self.kernel!r}, backend={self._backend or 'auto'!r}"
