"""What every loss asks of its prior and its map."""

import copy
import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._holder import Holder
from .._inputs import require_finite
from .._operators import a_scalar, checked, operator
from ..affinity.graph import Affinities, EdgeList
from ..priors.base import Prior


class ConditionedLoss(Holder):
    """A loss with its own copy of the prior, so that moving or loading it touches no other loss."""

    prior: Prior | None
    _learned_ends: Tensor
    P: Affinities | None = None  # for `descend` to coarsen; None once a loaded state has replaced it

    def __init__(self, P: Affinities, prior: Prior | None) -> None:
        super().__init__()
        require_prior(prior)
        if prior is not None and prior.n_rows != P.shape[0]:
            raise ValueError(
                f"The prior has {prior.n_rows} labels, but P has {P.shape[0]} rows. Give one per row."
            )
        self.prior = None if prior is None else copy.deepcopy(prior).to(P.device)
        self.P = P
        self._learned_p = P if P.is_learned else None
        if P.is_learned:
            i, j, _ = P.edges()
            self.hold(_learned_ends=torch.stack([i, j]))
        self._laid_out_for = None if prior is None else prior.beta
        self.register_load_state_dict_post_hook(_note_loaded_beta)

    def _edges_with_gradient(self, y: Tensor) -> EdgeList | None:
        """The entries of a P that is being learned, as they are now and scaled to sum to 1."""
        if self._learned_p is None:
            return None
        i, j = self._learned_ends
        p = checked(_require_positive, self._learned_p.values_at(i, j).to(y.dtype).to(y.device))
        return EdgeList(i, j, p / p.sum())

    def _follow_prior(self) -> None:
        """Work out again what depends on the prior's β′, if that has been set since."""
        if self.prior is not None and self.prior.beta != self._laid_out_for:
            with torch.no_grad():
                self._weigh_edges(self.prior)
            self._laid_out_for = self.prior.beta

    def _weigh_edges(self, prior: Prior) -> None:
        """Store what the subclass needs of the prior's weights on the edges."""

    def _save_to_state_dict(self, *arguments: Any) -> None:  # type: ignore[override]
        self._follow_prior()
        super()._save_to_state_dict(*arguments)

    def coarsened(self, P: Affinities, rows: np.ndarray) -> Self:
        """Return this loss for another graph, whose points stand for these rows. `optim.descend` calls it."""
        return type(self)(P, self.prior and self.prior.subset(rows), **self._settings())

    def _settings(self) -> dict[str, Any]:
        """The arguments that build a loss like this one."""
        return {}

    def __init_subclass__(cls) -> None:
        """A user's subclass may take other arguments or hold more for each row, so it must coarsen itself."""
        is_ours = cls.__module__.startswith("torchctsne.")
        if not is_ours and cls.coarsened is ConditionedLoss.coarsened:
            cls.coarsened = None  # type: ignore[assignment]

    def _load_from_state_dict(  # type: ignore[override]
        self,
        state: dict[str, Any],
        prefix: str,
        metadata: Any,
        strict: bool,
        missing: list[str],
        unexpected: list[str],
        *rest: Any,
    ) -> None:
        """A state of another number of rows counts as unexpected keys, so `strict=False` skips it."""
        own = {
            key: value
            for key, value in self.state_dict(prefix=prefix).items()
            if not key.startswith(prefix + "kernel.")
        }
        order = next(key for key in own if key.endswith(".order"))
        if order in state and len(state[order]) != len(own[order]):
            unexpected.append(
                f"{order} (a size mismatch: the state's P has {len(state[order])} rows, and this loss's "
                f"{len(own[order])}. Pass strict=False to keep this one)"
            )
            state.update(own)
        elif order in state:
            self.P = self._learned_p = None
        super()._load_from_state_dict(state, prefix, metadata, strict, missing, unexpected, *rest)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "prior" and hasattr(self, "prior"):
            raise AttributeError(
                "A loss lays P out by its prior's labels. For another prior, build a new loss."
            )
        super().__setattr__(name, value)

    @property
    def _active_prior(self) -> Prior | None:
        """The prior, unless it weighs all pairs alike."""
        return None if self.prior is None or self.prior.is_flat else self.prior


def _note_loaded_beta(loss: ConditionedLoss, _: Any) -> None:
    loss._laid_out_for = None if loss.prior is None else loss.prior.beta


@operator(a_scalar)
def _require_positive(p: Tensor) -> Tensor:
    if not (p.isfinite().all() and p.min() > 0):
        raise ValueError("The stored values of P must stay finite and above 0. Learn their logarithms.")
    return p.new_zeros(())


def refuse_learned(prior: Prior | None, P: Affinities | None, what: str, remedy: str) -> None:
    if P is not None or (prior is not None and prior.is_learned):
        name = "P requires" if P is not None else "The memberships require"
        raise ValueError(
            f"{name} a gradient, which {what} cannot give. {remedy}, or detach the tensor first."
        )


def require_prior(prior: Prior | None) -> None:
    if prior is not None and not isinstance(prior, Prior):
        raise TypeError(f"prior must be a Prior, not a {type(prior).__name__}. Use LabelPrior(labels).")
    if prior is not None and type(prior).forward is not Prior.forward:
        raise TypeError(
            f"{type(prior).__name__} defines `forward`, but a loss sums over a prior's memberships and "
            "would ignore it. Pass the memberships to Prior.__init__ instead."
        )


def checked_map(y: Tensor, n_points: int, device: torch.device, exaggeration: float, of: str = "P") -> Tensor:
    """Return the map in float32 or float64, if it suits a loss with this many points on this device."""
    if not isinstance(y, Tensor) or not y.is_floating_point():
        kind = y.dtype if isinstance(y, Tensor) else type(y).__name__
        raise TypeError(f"The map must be a float tensor, not {kind}. See initial_embedding(X).")
    if y.ndim != 2 or len(y) != n_points or y.shape[1] == 0:
        remedy = (
            "all of them at once, or a batch" if of != "the batch" else "the map of batch.rows, in that order"
        )
        raise ValueError(
            f"The map has shape {tuple(y.shape)}, but {of} has {n_points} rows. Pass {remedy}: "
            f"a matrix of shape ({n_points}, dimensions)."
        )
    if y.device != device:
        raise ValueError(f"The map is on {y.device} and the loss on {device}. Use loss.to(Y.device).")
    if not 0 <= exaggeration < math.inf:
        raise ValueError(f"exaggeration must be a number, 0 or more, not {exaggeration!r}.")
    return checked(_require_finite_map, y if y.dtype == torch.float64 else y.float())


@operator(a_scalar)
def _require_finite_map(y: Tensor) -> Tensor:
    require_finite(y, "The map", "If a descent made it, lower the learning rate or weaken the prior.")
    return y.new_zeros(())
