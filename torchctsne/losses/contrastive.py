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
from ..affinity.graph import Affinities, EdgeList, as_affinities
from ..backends import Dense
from ..backends._choice import as_exact_backend, exact_backend
from ..backends._keops import LazyPairs
from ..priors.base import Prior, pair_weights
from ..priors.memberships import Memberships
from ..priors.weights import Beta, PriorLike, Weights, weights_for
from .base import checked_map, refuse_learned
from .batches import Batch, BatchedLoss
from .edges import Edges, squares_of
from .log_cost import LogCost, Weight
from .sampling import PairSampler
from .seeds import IN_GRAPH, as_seed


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
        if self.prior is not None:
            with torch.no_grad():
                self._weigh_edges(self.prior)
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
        beta: Beta = None,
        random_state: Seed = None,
    ) -> Tensor:
        """Return the loss of the map `y`, with the cost of its edges times `exaggeration`.

        Edges between rows that share no label or group are also multiplied by `across_labels`. Each call
        draws new negatives. Calls with the same `random_state` draw the same ones, which a line search or a
        comparison needs. With one of `batches`, `y` holds only `batch.rows`, whose pairs are the negatives.
        `beta` is β′ for this call: a number, or a tensor that gets a gradient, in slower steps.
        """
        n_points = self._within.n_points
        if batch is not None:
            attraction, repulsion = self._estimates(y, batch, exaggeration, across_labels, beta)
        else:
            y = checked_map(y, n_points, self._within.weights.device, exaggeration * across_labels)
            self._follow_prior()
            weights = weights_for(self.prior, beta, y)
            attraction, repulsion = (
                self._attraction(y, across_labels, weights),
                self._repulsion(y, weights, random_state),
            )
        return exaggeration * attraction + self.gamma / (n_points * (n_points - 1)) * repulsion

    @property
    def most_across_labels(self) -> float:
        # The most that `descend` multiplies the edges across labels by, in its early steps.
        return 1.0

    def _settings(self) -> dict[str, Any]:
        backend = self._backend or "auto"
        return {"gamma": self.gamma, "n_negatives": self._n_negatives, "eps": self.eps, "backend": backend}

    def _weigh_edges(self, prior: Prior) -> None:
        if prior.membership_entries.rows is not None:
            cost = self._edge_cost(prior(*self._within.ends(), self._within.weights.dtype))
            if isinstance(cost.a, Tensor):  # worked out once, as it would take longer than the sum itself
                self._within.hold(a=cost.a)

    def _attraction(self, y: Tensor, across_labels: float, weights: Weights | None) -> Tensor:
        prior, learned = weights or self.prior, self._edges_with_gradient(y)
        if learned is not None or weights is not None or isinstance(self._backend, Dense):
            return self._attraction_in_torch(y, across_labels, prior, learned)
        if prior is None:
            return self._edge_cost(1.0).over(self._within, y)
        within = self._edge_cost(prior.mean_weight(1.0))  # type: ignore[arg-type]
        within = within.changed(a=getattr(self._within, "a", None))
        total = within.over(self._within, y) + across_labels * self._edge_cost(prior.beta).over(
            self._across, y
        )
        if prior.kept_classes is None:
            return total
        return total + self._edge_cost(1.0).over(self._between_classes, y)

    def _attraction_in_torch(
        self, y: Tensor, across_labels: float, prior: PriorLike | None, learned: EdgeList | None
    ) -> Tensor:
        """Slower, and differentiable in everything."""
        parts = [self._within] if prior is None else [self._within, self._across]
        if prior is not None and prior.kept_classes is not None:
            parts.append(self._between_classes)
        total = y.new_zeros(())
        for edges in [learned] if learned else [part.as_list(y.dtype) for part in parts]:
            w, factors = (1.0, edges.p) if prior is None else _weighed(edges, prior, across_labels)
            total = total + (factors * self._edge_cost(w).of(squares_of(edges, y))).sum()
        return total

    def _repulsion(self, y: Tensor, weights: Weights | None, random_state: Seed) -> Tensor:
        prior = weights or self.prior
        if self._sampler is not None:
            refuse_learned(self.prior, None, "negative samples", "Pass n_negatives='all'")
            may_compile = weights is None or not isinstance(weights.beta, Tensor)

            def cost(w: Weight) -> LogCost:
                return self._non_edge_cost(w).changed(may_compile=may_compile)

            return self._sampler.total(y, cost, prior, self._draws, self._seed_for(random_state))
        backend = self._backend or exact_backend(y)
        if isinstance(backend, Dense):
            index = torch.arange(len(y), device=y.device)
            w = _all_weights(prior, lambda members: members.overlap(index[:, None], index, y.dtype))
            return backend(y, None, self._non_edge_cost(w).of)[0]
        pairs = LazyPairs(y)
        return pairs.sum_rows(
            self._non_edge_cost(_all_weights(prior, pairs.overlap)).of(pairs.squared_distance)
        ).sum()

    def _seed_for(self, random_state: Seed) -> int | None:
        """None leaves it to the loss's own sequence."""
        if random_state is not None:
            return as_seed(random_state)
        if torch.compiler.is_compiling() and not self._is_seeded:
            return IN_GRAPH
        return None

    def _estimates(
        self, y: Tensor, batch: Batch, exaggeration: float, across_labels: float, beta: Beta
    ) -> tuple[Tensor, Tensor]:
        (d2, s, factor), pairs, prior = self._pairs_of(y, batch, exaggeration * across_labels, beta)
        if prior is not None:
            factor = factor * torch.where(s > 0, 1, torch.full_like(s, across_labels))
        prior = prior or self.prior
        pushes = [(factor * self._non_edge_cost(_weight(prior, s)).of(d2)).sum() for d2, s, factor in pairs]
        return (factor * self._edge_cost(_weight(prior, s)).of(d2)).sum(), torch.stack(pushes).sum()

    def extra_repr(self) -> str:
        return f"gamma={self.gamma:g}, n_negatives={self._n_negatives!r}"


def _weight(prior: PriorLike | None, overlap: Any) -> Any:
    return 1.0 if prior is None else prior.mean_weight(overlap)


def _weighed(edges: EdgeList, prior: PriorLike, across_labels: float) -> tuple[Tensor, Tensor]:
    """Each edge's w, and its p, times `across_labels` if its rows are of one class and share no group."""

    def overlap_of(members: Memberships) -> Tensor:
        return members.overlap(edges.i, edges.j, edges.p.dtype)

    is_across = overlap_of(prior.membership_entries) == 0
    if prior.kept_classes is not None:
        is_across = is_across & (overlap_of(prior.kept_classes) > 0)
    return pair_weights(prior, overlap_of), torch.where(is_across, across_labels * edges.p, edges.p)


def _all_weights(prior: PriorLike | None, overlap_of: Callable[[Memberships], Any]) -> Any:
    return _weight(prior, 0.0) if prior is None or prior.is_flat else pair_weights(prior, overlap_of)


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
