"""What LargeVis and UMAP share: a cost on the edges of P, and an opposing cost on all pairs."""

from abc import ABC, abstractmethod

import numpy as np
from torch import Tensor

from .._inputs import MatrixLike, Seed, as_generator, require_count, require_number
from .._ranks import ALONE
from ..affinity.graph import Affinities, as_affinities
from ..backends import Dense
from ..backends._choice import as_exact_backend, exact_backend
from ..backends._keops import LazyPairs
from ..priors.labels import LabelPrior
from .base import ConditionedLoss, checked_map
from .edges import Edges
from .log_cost import LogCost
from .sampling import PairSampler


class ContrastiveLoss(ConditionedLoss, ABC):
    """Σ p_ij edge(w_ij) + γ · mean_{i≠j} non_edge(w_ij). A subclass names the two costs."""

    def __init__(
        self,
        P: Affinities | MatrixLike,
        prior: LabelPrior | None,
        gamma: float,
        n_negatives: int | str,
        eps: float,
        backend: object,
        random_state: Seed,
    ) -> None:
        P = as_affinities(P)._shared_by(ALONE)
        super().__init__(P, prior)
        require_number("gamma", gamma)
        require_number("eps", eps, low=1e-12, closed=True)
        require_negatives(n_negatives)
        self.gamma, self.eps, self._n_negatives = float(gamma), float(eps), n_negatives
        self._backend, self._rng = as_exact_backend(backend), as_generator(random_state)
        if self._backend is not None and n_negatives != "all":
            raise ValueError("A back end sums over all pairs, so pass n_negatives='all' along with it.")

        codes, scale = None if prior is None else prior.codes, 1 / float(P._weights.sum(dtype=float))
        if codes is None:
            self._within = Edges(P, scale)
        else:
            self._across, self._within = (
                Edges(part, scale) for part in _split_by_label(P, codes.cpu().numpy())
            )
        self._sampler = None if n_negatives == "all" else PairSampler(P, codes, int(n_negatives))

    @abstractmethod
    def _edge_cost(self, w: float) -> LogCost: ...

    @abstractmethod
    def _non_edge_cost(self, w: float) -> LogCost: ...

    def forward(
        self, y: Tensor, exaggeration: float = 1.0, *, across_labels: float = 1.0, random_state: Seed = None
    ) -> Tensor:
        """Return the loss of the map `y`, with the cost of its edges times `exaggeration`.

        Edges between different labels are also multiplied by `across_labels`. Each call draws new negatives.
        Calls with the same `random_state` draw the same ones, which a line search or a comparison needs.
        """
        rng = self._rng if random_state is None else as_generator(random_state)
        y = checked_map(y, self._within.n_points, self._within.weights, exaggeration * across_labels)
        alpha, beta = (1.0, 1.0) if self.prior is None else (self.prior.alpha, self.prior.beta)
        across = y.new_zeros(()) if self.prior is None else self._edge_cost(beta).over(self._across, y)
        within = self._edge_cost(alpha).over(self._within, y)
        costs = self._non_edge_cost(alpha), self._non_edge_cost(beta)
        total = self._exact_sum(y, *costs) if self._sampler is None else self._sampled_sum(y, *costs, rng)
        return exaggeration * (across_labels * across + within) + self.gamma / (len(y) * (len(y) - 1)) * total

    # Both sums charge every pair as if its labels differed, then add what same-label pairs cost on top.

    def _sampled_sum(self, y: Tensor, same: LogCost, other: LogCost, rng: np.random.Generator) -> Tensor:
        assert self._sampler is not None
        order = self._sampler.shuffle(rng)
        total = self._sampler.all_pairs(other, y, order)
        if self.prior is None or same == other:
            return total
        return total + self._sampler.same_label(same, other, y, order, self.prior.codes)

    def _exact_sum(self, y: Tensor, same: LogCost, other: LogCost) -> Tensor:
        backend = self._backend or exact_backend(y)
        if self.prior is None or same == other:
            return backend(y, None, other)[0]

        def on_top(squared_distance: Tensor) -> Tensor:
            return same(squared_distance) - other(squared_distance)

        if isinstance(backend, Dense):
            return backend(y, None, other)[0] + backend(y, self.prior.codes, on_top)[1]
        pairs = LazyPairs(y)  # one formula for both sums, as each takes seconds to compile
        d2 = pairs.squared_distance
        return pairs.sum_rows(other(d2) + pairs.equal(self.prior.codes) * on_top(d2)).sum()

    def extra_repr(self) -> str:
        return f"gamma={self.gamma:g}, n_negatives={self._n_negatives!r}"


def require_negatives(n_negatives: int | str) -> None:
    if n_negatives != "all":
        require_count("n_negatives, if not 'all',", n_negatives)


def _split_by_label(P: Affinities, codes: np.ndarray) -> list[Affinities]:
    """The entries of P whose labels differ, and those whose labels are equal."""
    same = P.to_scipy()
    same.data *= np.repeat(codes, np.diff(same.indptr)) == codes[same.indices]
    same.eliminate_zeros()
    return [Affinities._of(part, P._symmetric, P.device) for part in (P._weights - same, same)]
