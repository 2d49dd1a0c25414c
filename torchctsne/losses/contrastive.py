"""What LargeVis and UMAP share: a cost on the edges of P, and an opposing cost on all pairs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .._inputs import MatrixLike, Seed, require_count, require_number
from .._ranks import ALONE
from ..affinity.graph import Affinities, as_affinities
from ..backends import Dense
from ..backends._choice import as_exact_backend, exact_backend
from ..backends._keops import LazyPairs
from ..priors.base import Prior
from ..priors.memberships import Memberships
from .base import checked_map
from .batches import Batch, BatchedLoss
from .edges import Edges
from .log_cost import LogCost, Weight
from .sampling import PairSampler
from .seeds import as_seed


class ContrastiveLoss(BatchedLoss, ABC):
    """Σ p_ij edge(w_ij) + γ · mean_{i≠j} non_edge(w_ij). A subclass names the two costs."""

    length_scale = 1.0  # in the map, over which the kernel falls off

    def __init__(
        self,
        P: Affinities | MatrixLike,
        prior: Prior | None,
        gamma: float,
        n_negatives: int | str,
        eps: float,
        backend: object,
        random_state: Seed,
    ) -> None:
        P = as_affinities(P).shared_by(ALONE)
        super().__init__(P, prior, random_state)
        require_number("gamma", gamma)
        require_number("eps", eps, low=1e-12, closed=True)
        require_negatives(n_negatives)
        self.gamma, self.eps, self._n_negatives = float(gamma), float(eps), n_negatives
        self._backend = as_exact_backend(backend)
        if self._backend is not None and n_negatives != "all":
            raise ValueError("A back end sums over all pairs, so pass n_negatives='all' along with it.")

        matrix = P.symmetrised()
        scale = 1 / float(matrix.sum(dtype=float))
        if self.prior is not None:
            if (classes := self.prior.kept_classes) is not None:
                between, matrix = _split_by_overlap(matrix, classes)
                self._between_classes = Edges(between, P.device, scale)
            across, matrix = _split_by_overlap(matrix, self.prior.membership_entries)
            self._across = Edges(across, P.device, scale)
        self._within = Edges(matrix, P.device, scale)
        self.share_within = scale * float(matrix.sum(dtype=float))
        if self.prior is not None and self.prior.membership_entries.rows is not None:
            cost = self._edge_cost(self.prior(*self._within.ends(), P.dtype))
            if isinstance(cost.a, Tensor):  # worked out once, as it would take longer than the sum itself
                self._within.hold(a=cost.a)
        self._sampler = None if n_negatives == "all" else PairSampler(P, self.prior, int(n_negatives))

    @abstractmethod
    def _edge_cost(self, w: Weight) -> LogCost: ...

    @abstractmethod
    def _non_edge_cost(self, w: Weight) -> LogCost: ...

    def forward(
        self,
        y: Tensor,
        exaggeration: float = 1.0,
        *,
        batch: Batch | None = None,
        across_labels: float = 1.0,
        random_state: Seed = None,
    ) -> Tensor:
        """Return the loss of the map `y`, with the cost of its edges times `exaggeration`.

        Edges between rows that share no label or group are also multiplied by `across_labels`. Each call
        draws new negatives. Calls with the same `random_state` draw the same ones, which a line search or a
        comparison needs. With one of `batches`, `y` holds only `batch.rows`, whose pairs are the negatives.
        """
        n_points = self._within.n_points
        if batch is not None:
            attraction, repulsion = self._estimates(y, batch, exaggeration, across_labels)
        else:
            y = checked_map(y, n_points, self._within.weights.device, exaggeration * across_labels)
            attraction, repulsion = self._attraction(y, across_labels), self._repulsion(y, random_state)
        return exaggeration * attraction + self.gamma / (n_points * (n_points - 1)) * repulsion

    @property
    def most_across_labels(self) -> float:
        # The most that `descend` multiplies the edges across labels by, in its early steps.
        return 1.0

    def _settings(self) -> dict[str, Any]:
        backend = self._backend or "auto"
        return {"gamma": self.gamma, "n_negatives": self._n_negatives, "eps": self.eps, "backend": backend}

    def _weight(self, overlap: Any) -> Any:
        return 1.0 if self.prior is None else self.prior.mean_weight(overlap)

    def _attraction(self, y: Tensor, across_labels: float) -> Tensor:
        if self.prior is None:
            return self._edge_cost(1.0).over(self._within, y)
        a, b, eps, weight = self._edge_cost(self._weight(1.0))
        within = LogCost(getattr(self._within, "a", a), b, eps, weight).over(self._within, y)
        total = within + across_labels * self._edge_cost(self._weight(0.0)).over(self._across, y)
        if self.prior.kept_classes is None:
            return total
        return total + self._edge_cost(1.0).over(self._between_classes, y)

    def _repulsion(self, y: Tensor, random_state: Seed) -> Tensor:
        if self._sampler is not None:
            seed = None if random_state is None else as_seed(random_state)
            return self._sampler.total(y, self._non_edge_cost, self.prior, self._draws, seed)
        backend = self._backend or exact_backend(y)
        if isinstance(backend, Dense):
            index = torch.arange(len(y), device=y.device)
            weights = self._all_weights(lambda members: members.overlap(index[:, None], index, y.dtype))
            return backend(y, None, self._non_edge_cost(weights).of)[0]
        pairs = LazyPairs(y)
        cost = self._non_edge_cost(self._all_weights(pairs.overlap))
        return pairs.sum_rows(cost.of(pairs.squared_distance)).sum()

    def _all_weights(self, overlap_of: Callable[[Memberships], Any]) -> Any:
        if (prior := self._active_prior) is None:
            return self._weight(0.0)
        weights = prior.mean_weight(overlap_of(prior.membership_entries))
        if (classes := prior.kept_classes) is None:
            return weights
        return weights + (1 - prior.beta) * (1 - overlap_of(classes))

    def _estimates(
        self, y: Tensor, batch: Batch, exaggeration: float, across_labels: float
    ) -> tuple[Tensor, Tensor]:
        (d2, s, factor), pairs = self._pairs_of(y, batch, exaggeration * across_labels)
        if self._active_prior is not None:
            factor = factor * torch.where(s > 0, 1, torch.full_like(s, across_labels))
        pushes = [(factor * self._non_edge_cost(self._weight(s)).of(d2)).sum() for d2, s, factor in pairs]
        return (factor * self._edge_cost(self._weight(s)).of(d2)).sum(), torch.stack(pushes).sum()

    def extra_repr(self) -> str:
        return f"gamma={self.gamma:g}, n_negatives={self._n_negatives!r}"


def require_negatives(n_negatives: int | str) -> None:
    if n_negatives != "all":
        require_count("n_negatives, if not 'all',", n_negatives)


def _split_by_overlap(matrix: sp.csr_array, members: Memberships) -> tuple[sp.csr_array, sp.csr_array]:
    """The entries of rows that share no group, and the others."""
    within = matrix.copy()
    i, j = (np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(within.indptr)), within.indices)
    overlaps = members.to("cpu").overlap(torch.from_numpy(i), torch.from_numpy(j), torch.float32)
    within.data *= overlaps.numpy() > 0
    within.eliminate_zeros()
    return matrix - within, within
