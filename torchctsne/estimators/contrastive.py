"""The descent that the LargeVis and UMAP estimators share."""

from collections.abc import Iterator
from statistics import fmean

import numpy as np
import torch
from torch import Tensor, nn

from .._inputs import require_number
from ..losses.contrastive import ContrastiveLoss, require_negatives
from .base import ConditionalEmbedding
from .monitor import take_step

_EARLY_SHARE = 1 / 2
_ADAM_DECAYS = (0.5, 0.8)  # short memories, or one close negative would slow its point for a hundred steps
_SAMPLES_PER_OBJECTIVE = 8


class ContrastiveEmbedding(ConditionalEmbedding):
    """Adam on a sampled loss, at a rate that falls to 0 so that the noise of the samples dies down."""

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

    def _initial_scale(self) -> float:
        """The length in the map over which the kernel falls off."""
        return 1.0

    def _exaggerated(
        self, loss: ContrastiveLoss, y: Tensor, factor: float, rng: np.random.Generator
    ) -> Tensor:
        return loss(y, factor, random_state=rng)

    def _steps(self, loss: ContrastiveLoss, y: nn.Parameter, rng: np.random.Generator) -> Iterator[Tensor]:
        rate = (
            _auto_rate(len(y)) * self._initial_scale()
            if self.learning_rate == "auto"
            else float(self.learning_rate)
        )
        optimizer = torch.optim.Adam([y], rate, _ADAM_DECAYS, eps=1e-6 / len(y))  # gradients shrink as 1/n
        for step in range(self.max_iter):
            progress = step / self.max_iter
            optimizer.param_groups[0]["lr"] = rate * (1 - progress)
            exaggeration = self.early_exaggeration ** max(0, 1 - progress / _EARLY_SHARE)
            yield take_step(optimizer, self._exaggerated(loss, y, exaggeration, rng))

    def _objective(self, loss: ContrastiveLoss, y: Tensor) -> float:
        """Every run is scored on the same samples, so that luck does not choose among them."""
        n_samples = 1 if self.n_negatives == "all" else _SAMPLES_PER_OBJECTIVE
        return fmean(loss(y, random_state=seed).item() for seed in range(n_samples))

    def _record(self, loss: ContrastiveLoss, y: Tensor, objective: float) -> None:
        self.loss_ = objective


def _auto_rate(n_points: int) -> float:
    """Long steps throw points out of a small map's clusters, but in a large map they have far to go."""
    return 0.3 * max(1, n_points / 1000) ** (1 / 3)
