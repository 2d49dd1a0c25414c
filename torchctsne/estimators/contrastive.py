"""The descent that the LargeVis and UMAP estimators share."""

from collections.abc import Iterator
from statistics import fmean
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._inputs import require_number
from ..losses.contrastive import ContrastiveLoss, require_negatives
from .base import ConditionalEmbedding
from .descent import Descent, take_step

_EARLY_SHARE = 1 / 2
_ADAM_DECAYS = (0.5, 0.8)  # short memories, or one close negative would slow its point for a hundred steps
_SAMPLES_PER_OBJECTIVE = 8


class ContrastiveEmbedding(ConditionalEmbedding):
    """An estimator with a sampled loss."""

    gamma: float
    n_negatives: int | str
    early_exaggeration: float
    learning_rate: float | str

    def _check(self, like: Tensor) -> None:
        require_number("gamma", self.gamma)
        require_negatives(self.n_negatives)
        require_number("early_exaggeration", self.early_exaggeration)
        if self.learning_rate != "auto":
            require_number("learning_rate, if not 'auto',", self.learning_rate)


class AdamDescent(Descent):
    """Adam at a rate that falls to 0, so that the noise of the samples dies down.

    `scale` is the length in the map over which the kernel falls off. Edges across labels are exaggerated
    twice over, up to `most_boost`.
    """

    def __init__(
        self, model: ContrastiveEmbedding, loss: ContrastiveLoss, scale: float = 1.0, most_boost: float = 1.0
    ) -> None:
        self.model, self.loss, self.scale, self.most_boost = model, loss, scale, most_boost

    def steps(self, y: nn.Parameter, rng: np.random.Generator) -> Iterator[Tensor]:
        wanted, n_steps = self.model.learning_rate, self.model.max_iter
        rate = _auto_rate(len(y)) * self.scale if wanted == "auto" else float(wanted)
        optimizer = torch.optim.Adam([y], rate, _ADAM_DECAYS, eps=1e-6 / len(y))  # gradients shrink as 1/n
        for step in range(n_steps):
            optimizer.param_groups[0]["lr"] = rate * (1 - step / n_steps)
            factor = self.model.early_exaggeration ** max(0, 1 - step / n_steps / _EARLY_SHARE)
            boost = min(max(factor, 1), self.most_boost)
            yield take_step(optimizer, self.loss(y, factor, across_labels=boost, random_state=rng))

    def objective(self, y: Tensor) -> float:
        """Every run is scored on the same samples, so that luck does not choose among them."""
        n_samples = 1 if self.model.n_negatives == "all" else _SAMPLES_PER_OBJECTIVE
        return fmean(self.loss(y, random_state=seed).item() for seed in range(n_samples))

    def attributes(self, y: Tensor, objective: float) -> dict[str, Any]:
        return {"loss_": objective}


def _auto_rate(n_points: int) -> float:
    """Long steps throw points out of a small map's clusters, but in a large map they have far to go."""
    return 0.3 * max(1, n_points / 1000) ** (1 / 3)
