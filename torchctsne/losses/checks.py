"""What every loss asks of its prior and its map."""

import copy

import torch
from torch import Tensor

from .._inputs import require_finite
from ..affinity.graph import Affinities
from ..prior import LabelPrior


def checked_prior(prior: LabelPrior | None, P: Affinities) -> LabelPrior | None:
    """Return the prior on P's device, leaving the caller's where it is."""
    if prior is None:
        return None
    if not isinstance(prior, LabelPrior):
        raise TypeError(f"prior must be a LabelPrior, not a {type(prior).__name__}. Use LabelPrior(labels).")
    if len(prior.codes) != P.shape[0]:
        raise ValueError(
            f"The prior has {len(prior.codes)} labels, but P has {P.shape[0]} rows. Give one label per row."
        )
    return prior if prior.codes.device == P.device else copy.deepcopy(prior).to(P.device)


def checked_map(y: Tensor, n_points: int, buffer: Tensor) -> Tensor:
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
    require_finite(y.detach(), "The map")
    return y if y.dtype == torch.float64 else y.float()
