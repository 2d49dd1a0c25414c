"""What every loss asks of its prior and its map."""

import copy
import math
from typing import Any

import torch
from torch import Tensor, nn

from .._inputs import require_finite
from ..affinity.graph import Affinities
from ..priors.labels import LabelPrior


class ConditionedLoss(nn.Module):
    """A loss with its own copy of the prior, so that moving or loading it touches no other loss."""

    prior: LabelPrior | None

    def __init__(self, P: Affinities, prior: LabelPrior | None) -> None:
        super().__init__()
        if prior is not None and not isinstance(prior, LabelPrior):
            raise TypeError(
                f"prior must be a LabelPrior, not a {type(prior).__name__}. Use LabelPrior(labels)."
            )
        if prior is not None and len(prior.codes) != P.shape[0]:
            raise ValueError(
                f"The prior has {len(prior.codes)} labels, but P has {P.shape[0]} rows. Give one per row."
            )
        self.prior = None if prior is None else copy.deepcopy(prior).to(P.device)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "prior" and hasattr(self, "prior"):
            raise AttributeError(
                "A loss lays P out by its prior's labels. For another prior, build a new loss."
            )
        super().__setattr__(name, value)


def checked_map(y: Tensor, n_points: int, buffer: Tensor, exaggeration: float = 1.0) -> Tensor:
    """Return the map in float32 or float64, if it suits a loss with this many points and this buffer."""
    if not isinstance(y, Tensor) or not y.is_floating_point():
        kind = y.dtype if isinstance(y, Tensor) else type(y).__name__
        raise TypeError(f"The map must be a float tensor, not {kind}. See initial_embedding(X).")
    if y.ndim != 2 or len(y) != n_points or y.shape[1] == 0:
        raise ValueError(
            f"The map has shape {tuple(y.shape)}, but P has {n_points} rows. Pass all of them at once, "
            f"as a matrix of shape ({n_points}, dimensions)."
        )
    if y.device != buffer.device:
        raise ValueError(f"The map is on {y.device} and the loss on {buffer.device}. Use loss.to(Y.device).")
    if buffer.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"The loss is in {buffer.dtype}, which cannot hold P. Keep it in float32 or float64.")
    if not 0 <= exaggeration < math.inf:
        raise ValueError(f"exaggeration must be a number, 0 or more, not {exaggeration!r}.")
    require_finite(
        y.detach(), "The map", "If a descent made it, lower the learning rate or weaken the prior."
    )
    return y if y.dtype == torch.float64 else y.float()
