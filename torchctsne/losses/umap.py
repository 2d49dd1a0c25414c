"""The objective of UMAP, with its repulsion reweighted by the labels."""

from typing import Any

import numpy as np
from scipy.optimize import curve_fit

from .._inputs import MatrixLike, Seed, require_number
from ..affinity.graph import Affinities
from ..backends import Backend
from ..priors.base import Prior
from .contrastive import ContrastiveLoss
from .log_cost import LogCost, Weight


class UMAPLoss(ContrastiveLoss):
    """−Σ p_ij log k_ij − γ · mean_{i≠j} w_ij log(1 − k_ij), with the kernel k = 1 / (1 + a d^2b).

    This is UMAP's cross-entropy of fuzzy sets, with the repulsion scaled down to the strength that negative
    sampling gives it in umap-learn. The prior reweights the repulsion alone (Appendix B). Nothing is
    normalised, so its two weights are independent: `LabelPrior(labels, alpha=..., beta=...)` sets both.

    Parameters
    ----------
    P : Affinities, array, tensor or sparse matrix
        Who should be near, usually `fuzzy_affinities(X)`. It is scaled to sum to 1.
    prior : Prior, optional
        What to discount. None is plain UMAP.
    min_dist, spread : float
        a and b are fitted so that k is about 1 up to `min_dist`, and falls off over `spread` beyond it. A
        smaller `min_dist` packs clusters more tightly.
    gamma : float
        γ, the weight of the repulsion. The default matches umap-learn, whose 5 negatives per edge each push
        only one of their two points.
    n_negatives : int or "all"
        How many partners each point draws per call from all points, and again from its own label. Value and
        gradient are unbiased for any number; more cost time in proportion, and lower the noise. "all" is
        exact, and takes time n².
    eps : float
        Added to every d², which keeps the loss and its gradient finite where points coincide.
    backend : {"auto", "dense", "keops"}
        What sums the pairs if `n_negatives` is "all". "auto" takes KeOps for large maps.
    random_state : int, generator or None
        Seeds the negatives and the batches, in a sequence that the `state_dict` resumes. By default they
        follow `torch.manual_seed`.

    Attributes
    ----------
    a, b : float
        The kernel's parameters.

    Examples
    --------
    >>> X, batch, hidden = ct.datasets.make_synthetic(500, random_state=0)
    >>> loss = ct.UMAPLoss(ct.fuzzy_affinities(X), ct.LabelPrior(batch))
    >>> Y = ct.initial_embedding(X).requires_grad_()
    >>> loss(Y).backward()
    >>> Y.grad.shape
    torch.Size([500, 2])

    References
    ----------
    Kang, García García, Lijffijt, Santos-Rodríguez and De Bie (2019). Conditional t-SNE: complementary t-SNE
    embeddings through factoring out prior information. arXiv:1905.10086.

    McInnes and Healy (2018). UMAP: uniform manifold approximation and projection. arXiv:1802.03426.
    """

    def __init__(
        self,
        P: Affinities | MatrixLike,
        prior: Prior | None = None,
        *,
        min_dist: float = 0.1,
        spread: float = 1.0,
        gamma: float = 2.5,
        n_negatives: int | str = 8,
        eps: float = 1e-3,
        backend: str | Backend = "auto",
        random_state: Seed = None,
    ) -> None:
        self.a, self.b = fit_kernel(min_dist, spread)
        super().__init__(P, prior, gamma, n_negatives, eps, backend, random_state)
        self.length_scale = float(spread)
        self._min_dist = float(min_dist)

    @property
    def most_across_labels(self) -> float:
        # Edges across labels are few, and nothing else pairs up the labels' clusters before the layout sets.
        # LargeVis needs no such help, as its prior strengthens these edges.
        if self.prior is None:
            return 1.0
        return 1 + max(self.prior.overlap_gain, 1 - self.prior.beta) / self.prior.beta

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"min_dist": self._min_dist, "spread": self.length_scale}

    def _edge_cost(self, w: Weight) -> LogCost:
        """−log k = log(1 + a d^2b)."""
        return LogCost(a=self.a, b=self.b, eps=self.eps)

    def _non_edge_cost(self, w: Weight) -> LogCost:
        """−w log(1 − k) = w log(1 + 1 / (a d^2b))."""
        return LogCost(a=1 / self.a, b=-self.b, eps=self.eps, weight=w)


def fit_kernel(min_dist: float, spread: float) -> tuple[float, float]:
    """Return the a and b that bring 1 / (1 + a d^2b) closest to exp(−(d − min_dist)₊ / spread)."""
    require_number("spread", spread)
    require_number("min_dist, which may not exceed spread,", min_dist, high=spread, closed=True)
    d = np.linspace(0, 3, 300)[1:]  # in units of `spread`, where the fit converges from (1, 1)
    wanted = np.exp(-(d - min_dist / spread).clip(0))
    (a, b), _ = curve_fit(lambda d, a, b: 1 / (1 + a * d ** (2 * b)), d, wanted)
    return float(a / spread ** (2 * b)), float(b)
