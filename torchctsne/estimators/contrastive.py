"""What the LargeVis and UMAP estimators share."""

from statistics import fmean
from typing import Any

from torch import Tensor

from .._inputs import require_number
from ..affinity.graph import Affinities
from ..losses.contrastive import require_negatives
from .base import ConditionalEmbedding

_SAMPLES_PER_OBJECTIVE = 8


class ContrastiveEmbedding(ConditionalEmbedding):
    """An estimator with a sampled loss."""

    gamma: float
    n_negatives: int | str

    def _check(self, like: Tensor) -> None:
        require_number("gamma", self.gamma)
        require_negatives(self.n_negatives)

    def _schedule(self) -> dict[str, Any]:
        return super()._schedule() | {"optimizer": "adam"}

    def _objective(self, loss: Any, P: Affinities, y: Tensor) -> float:
        """Every run is scored on the same samples, so that luck does not choose among them."""
        n_samples = 1 if self.n_negatives == "all" else _SAMPLES_PER_OBJECTIVE
        return fmean(loss(y, random_state=seed).item() for seed in range(n_samples))

    def _attributes(self, loss: Any, y: Tensor, objective: float) -> dict[str, Any]:
        return {"loss_": objective}
