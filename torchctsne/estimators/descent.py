"""Running a descent: the first map, restarts, and the choice among them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._inputs import Matrix, warn
from .._ranks import Ranks
from ..affinity.graph import Affinities
from ..affinity.initial import initial_embedding
from ..neighbours import unit_rows
from ..optim.monitor import Monitor
from .settings import Settings


class Descent(ABC):
    """A loss, and the schedule that minimises it.

    Attributes
    ----------
    scale : float
        The spread of the first map.
    """

    loss: Any
    scale: float

    @abstractmethod
    def steps(self, y: nn.Parameter, rng: np.random.Generator) -> Iterator[Tensor]:
        """Take `max_iter` steps downhill from `y`, and yield the loss each time. See `whole_map`."""

    def whole_map(self, y: Tensor) -> Tensor:
        """The map after the last step taken, even if that step moved a stand-in for `y`."""
        return y.detach()

    @abstractmethod
    def objective(self, y: Tensor) -> float:
        """The value by which restarts are compared."""

    @abstractmethod
    def attributes(self, y: Tensor, objective: float) -> dict[str, Any]:
        """The fitted attributes that are the method's own."""


class Run(NamedTuple):
    objective: float
    embedding: Tensor
    n_steps: int


def first_map(
    settings: Settings, X: Matrix, P: Affinities, scale: float, rng: np.random.Generator, ranks: Ranks
) -> Tensor:
    method = "spectral" if settings.init == "pca" and settings.metric == "precomputed" else settings.init
    method = "random" if method == "spectral" and ranks.count > 1 else method
    X = unit_rows(X) if settings.metric == "cosine" else X
    return initial_embedding(
        X, settings.n_components, method=method, affinities=P, scale=scale, random_state=rng
    )


def at_scale(start: Tensor, scale: float) -> Tensor:
    """A given first map as it is, unless it is wider than a finished one: then no descent could order it."""
    points = start.cpu().double()
    centred = points - points.median(dim=0).values
    spread = float(centred.abs().median(dim=0).values.max()) or float(centred.abs().max())
    if spread > math.sqrt(max(len(points), 400)) * max(scale, 1):
        warn(
            f"init has a spread of {spread:.3g}, more than a finished map has, so it is scaled to {scale:g}."
        )
        return centred * (scale / spread)
    is_far = points.abs().min(dim=0).values.max() > 1e3 * spread  # float32 would merge its points
    return centred if is_far else points


def best_run(
    settings: Settings, descent: Descent, start: Tensor, rng: np.random.Generator, monitor: Monitor
) -> Run:
    """Descend from `start`, and then from random maps."""
    runs, device = [], start.device
    for _ in range(settings.n_init):
        y = nn.Parameter(start.clone(memory_format=torch.contiguous_format))
        whole_map = partial(descent.whole_map, y)
        n_steps = monitor.follow(descent.steps(y, rng), settings.max_iter, whole_map, type(settings).__name__)
        with torch.no_grad():
            runs.append(Run(descent.objective(whole_map()), whole_map(), n_steps))
        if n_steps < settings.max_iter:  # a callback has stopped the fit
            break
        start = torch.from_numpy(descent.scale * rng.standard_normal(start.shape)).float().to(device)
    return min(runs, key=lambda run: run.objective)


def take_step(optimizer: torch.optim.Optimizer, loss: Tensor) -> Tensor:
    for parameter in optimizer.param_groups[0]["params"]:
        parameter.grad = None  # as `zero_grad` does, without its overhead, which tells on small maps
    loss.backward()
    optimizer.step()
    return loss.detach()
