"""The one sum over pairs that conditioning needs."""

from torch import Tensor

from .._ranks import ALONE, Ranks
from ..backends import Backend
from ..backends._choice import BackendLike, as_backend, class_sums, fastest_backend, pair_sums
from ..kernels import Kernel, as_kernel
from ..priors.base import Prior
from ..priors.weights import PriorLike, weights_for
from .base import checked_map, require_prior


def pair_sum(
    y: Tensor, prior: Prior | None = None, kernel: Kernel | None = None, backend: BackendLike = "auto"
) -> Tensor:
    """Return Σ w_ij k(‖y_i − y_j‖²) over the ordered pairs i ≠ j, differentiable in the map.

    Parameters
    ----------
    y : Tensor
        The map, of shape (n, dimensions).
    prior : Prior, optional
        It gives the weights w, and must be on the map's device. Without one they are 1.
    kernel : callable, optional
        `StudentT()` by default. Others need an exact back end, which takes time n².
    backend : str, Backend or callable
        As for `CTSNELoss`. "auto" takes the fastest that serves this map and kernel.

    Examples
    --------
    >>> y = torch.tensor([[0.0], [1.0], [2.0]])
    >>> round(ct.pair_sum(y).item(), 4)  # 2 (1/2 + 1/2 + 1/5)
    2.4
    """
    require_prior(prior)
    if not isinstance(y, Tensor) or y.ndim != 2:
        raise TypeError("The map must be a float tensor of shape (n, dimensions). See initial_embedding(X).")
    if prior is not None and prior.n_rows != len(y):
        raise ValueError(f"The prior has {prior.n_rows} rows and the map has {len(y)}. See Prior.subset.")
    if prior is not None and (device := prior.membership_entries.groups.device) != y.device:
        raise ValueError(f"The map is on {y.device} and the prior on {device}. Use prior.to(y.device).")
    y, kernel = checked_map(y, len(y), y.device, 1.0), as_kernel(kernel)
    chosen = as_backend(backend) or fastest_backend(y, kernel, prior)
    return weighted_sums(chosen, y, weights_for(prior, None, y) or prior, kernel, ALONE)[1]


def weighted_sums(
    backend: Backend, y: Tensor, prior: PriorLike | None, kernel: Kernel, ranks: Ranks
) -> tuple[Tensor, Tensor]:
    """This rank's part of Σ k_ij and of Σ w_ij k_ij."""
    if prior is None or prior.is_flat:
        all_pairs = pair_sums(backend, y, None, kernel, ranks)[0]
        return all_pairs, all_pairs if prior is None else prior.beta * all_pairs
    all_pairs, same_group = pair_sums(backend, y, prior, kernel, ranks)
    weighted = prior.beta * all_pairs + prior.overlap_gain * same_group
    if prior.kept_classes is None:
        return all_pairs, weighted
    any_class, same_class = class_sums(backend, y, prior.kept_classes, kernel, ranks)
    return all_pairs, weighted + (1 - prior.beta) * (any_class - same_class)
