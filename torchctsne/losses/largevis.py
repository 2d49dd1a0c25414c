"""The objective of LargeVis, conditioned by Bayes' rule."""

from .._inputs import MatrixLike, Seed
from ..affinity.graph import Affinities
from ..backends import Backend
from ..priors.base import Prior
from .contrastive import ContrastiveLoss
from .log_cost import LogCost, Weight


class LargeVisLoss(ContrastiveLoss):
    """Σ p_ij log(1 + d²/w_ij) + γ · mean_{i≠j} log(1 + w_ij/d²).

    LargeVis models each pair as a coin that shows an edge with odds 1/d². Bayes' rule multiplies the odds by
    the prior's weight, so an edge has probability w / (w + d²).

    Parameters
    ----------
    P : Affinities, array, tensor or sparse matrix
        Who should be near, usually `perplexity_affinities(X)`. It is scaled to sum to 1.
    prior : Prior, optional
        What to discount. None is plain LargeVis.
    gamma : float
        γ, the weight of all the repulsion against all the edges. Lower values make clusters tighter.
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

    Examples
    --------
    >>> X, batch, hidden = ct.datasets.make_synthetic(500, random_state=0)
    >>> loss = ct.LargeVisLoss(ct.perplexity_affinities(X), ct.LabelPrior(batch))
    >>> Y = ct.initial_embedding(X).requires_grad_()
    >>> loss(Y).backward()
    >>> Y.grad.shape
    torch.Size([500, 2])

    References
    ----------
    Kang, García García, Lijffijt, Santos-Rodríguez and De Bie (2019). Conditional t-SNE: complementary t-SNE
    embeddings through factoring out prior information. arXiv:1905.10086.

    Tang, Liu, Zhang and Mei (2016). Visualizing large-scale and high-dimensional data. WWW.
    """

    def __init__(
        self,
        P: Affinities | MatrixLike,
        prior: Prior | None = None,
        *,
        gamma: float = 7.0,
        n_negatives: int | str = 8,
        eps: float = 1e-3,
        backend: str | Backend = "auto",
        random_state: Seed = None,
    ) -> None:
        super().__init__(P, prior, gamma, n_negatives, eps, backend, random_state)

    def _edge_cost(self, w: Weight) -> LogCost:
        """log(1 + d²/w)."""
        return LogCost(a=1 / w, b=1.0, eps=self.eps)

    def _non_edge_cost(self, w: Weight) -> LogCost:
        """log(1 + w/d²)."""
        return LogCost(a=w, b=-1.0, eps=self.eps)
