"""A prior's weights for one call of a loss: with another β′, or with memberships that are being learned."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._inputs import require_number
from .._operators import a_scalar, checked, operator
from .base import Prior
from .memberships import Memberships

Beta = float | Tensor | None


class Weights(NamedTuple):
    """w_ij = beta + overlap_gain · s_ij. A sum over pairs takes it in the place of a `Prior`."""

    beta: Any
    overlap_gain: Any
    membership_entries: Memberships
    prior: Prior

    @property
    def kept_classes(self) -> Memberships | None:
        return self.prior.kept_classes

    @property
    def is_flat(self) -> bool:
        return False  # a tensor's value cannot be asked while it is compiled

    def label_terms(self) -> list[tuple[Any, Tensor]] | None:
        return None if self.membership_entries.dense is not None else self.prior.label_terms()

    def mean_weight(self, overlap: Any) -> Any:
        return overlap * self.overlap_gain + self.beta


PriorLike = Prior | Weights


def weights_for(prior: Prior | None, beta: Beta, y: Tensor) -> Weights | None:
    """The weights of this call, or None if they are the prior's own."""
    if beta is None and (prior is None or not prior.is_learned):
        return None
    if prior is None:
        raise ValueError("beta weighs the pairs of a prior, and this loss has none. Build it with one.")
    beta = prior.beta if beta is None else _checked_beta(beta, y)
    if not prior.is_informative:
        return Weights(1 + 0 * beta, 0.0, prior.membership_entries, prior)
    if not prior.is_learned:
        return Weights(beta, prior.gain_at(beta), prior.membership_entries, prior)
    return Weights(beta, 1 - beta, prior.membership_entries.held_as(prior.normalised(y)), prior)


def _checked_beta(beta: float | Tensor, y: Tensor) -> float | Tensor:
    if not isinstance(beta, Tensor):
        if not (torch.compiler.is_compiling() and 0 < beta <= 1):  # a number that varies is symbolic there
            require_number("beta", beta, high=1)
        return beta
    if beta.numel() != 1:
        raise ValueError(f"beta must be one number, not a tensor of shape {tuple(beta.shape)}.")
    return checked(_require_beta, beta.reshape(()).to(y.dtype).to(y.device))


@operator(a_scalar)
def _require_beta(beta: Tensor) -> Tensor:
    if not 0 < beta.item() <= 1:
        raise ValueError(
            f"beta must be above 0 and at most 1, not {beta.item():g}. Learn it through a sigmoid."
        )
    return beta.new_zeros(())
