"""From a loss and a first map to a finished map."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from .._compiled import noting_interrupts, using_threads
from .._inputs import (
    MatrixLike,
    Seed,
    as_generator,
    as_matrix,
    densified,
    require_finite,
    require_number,
    warn,
)
from ..losses.base import ranks_sharing
from .any_optimizer import MakeOptimizer
from .choice import schedule_for
from .levels import Levels
from .monitor import Callback, Monitor, WholeLoss
from .objective import ParameterTraining
from .pins import Pins
from .schedules import Schedule, Stage, Step

_SHRINKAGE = 0.85  # a map is narrower by about this power of its exaggeration
_SPECK = 0.01  # of the spread that Adam's steps are made for


def descend(
    loss: Callable[[Tensor, float], Tensor],
    start: MatrixLike,
    *,
    max_iter: int | str = "auto",
    penalty: Callable[[Tensor], Tensor] | None = None,
    pinned: MatrixLike | None = None,
    early_iter: int | str = "auto",
    early_exaggeration: float = 12.0,
    exaggeration: float = 1.0,
    learning_rate: float | str = "auto",
    optimizer: str | MakeOptimizer = "auto",
    loss_learning_rate: float = 0.0,
    callbacks: Callback | Sequence[Callback] | None = None,
    verbose: bool | str = False,
    random_state: Seed = 0,
) -> Tensor:
    """Minimise a loss over a map, with the estimators' schedule of exaggeration and learning rates.

    From 20,000 rows on it is a multilevel layout (Walshaw 2003): the early steps move groups of neighbours as
    one, and the last all rows, on `P.thinned()`. That takes a loss with its graph as `P`, and a method
    `coarsened(P, rows)` that returns the same loss for another graph between these of its rows. Every
    `PairLoss` has both. Any other runs on one level.

    Parameters
    ----------
    loss : callable
        Called as `loss(y, exaggeration)`, where the second multiplies the attraction.
    start : tensor or array
        The first map, such as `initial_embedding(X)`. It is not changed.
    max_iter : int or "auto"
        The number of steps. "auto" is 300 with gains, 30 with L-BFGS, and otherwise 400.
    penalty : callable, optional
        A term `penalty(y)` that is added to the loss, such as a `LayoutLoss`. On coarse levels it is given
        all rows, each where its group is, unless it has `coarsened` too.
    pinned : tensor or array, optional
        Like the map, with NaN in the rows that are free. The others stay exactly there. It takes one level.
    early_iter : int or "auto"
        How many of them are early. "auto" is 40% with gains, a third with L-BFGS, and otherwise half.
    early_exaggeration, exaggeration : float
        The exaggeration at first, and after the early steps, over which the one eases into the other.
    learning_rate : float or "auto"
        "auto" is n / (4 · exaggeration) with gains. With Adam it is a length in the map: 0.3 up to 1,000
        rows, which grows as the cube root of their number. Both fall to 0.
    optimizer : {"auto", "gains", "adam"} or callable
        `GainsSGD` suits a loss like t-SNE's: a mean over a P of sum 1, with a heavy-tailed kernel. Adam suits
        one that is sampled or of another scale. "auto" takes Adam for every `PairLoss` but `CTSNELoss`. A
        function from parameters to a torch optimiser keeps its own learning rate. For a class such as
        `torch.optim.RMSprop`, a rate is chosen. L-BFGS always gets a line search.
    loss_learning_rate : float
        Above 0, the loss's own parameters are trained too, by Adam at this rate. 0.05 suits a few scalars.
    callbacks : callable or list of callables, optional
        Called as `callback(step, loss, embedding)` after each step, with a copy of the map. Returning True
        stops the descent. While groups move as one, their rows coincide, and the loss is an estimate of that
        of all rows.
    verbose : bool or "auto"
        Show a progress bar. "auto" does on long runs in a terminal or notebook.
    random_state : int, generator or None
        Seeds the jitter between levels, and the negatives of a `PairLoss`.

    Returns
    -------
    Tensor
        The map, without a gradient, on the device of `start` and in float32 unless that is float64.

    Examples
    --------
    >>> X, batch, hidden = ct.datasets.make_synthetic(500, random_state=0)
    >>> loss = ct.CTSNELoss(ct.perplexity_affinities(X), ct.LabelPrior(batch))
    >>> Y = ct.optim.descend(loss, ct.initial_embedding(X))
    >>> ct.metrics.label_purity(Y, hidden) > 0.9
    True

    References
    ----------
    Walshaw (2003). A multilevel algorithm for force-directed graph-drawing.
    """
    if not callable(loss) or isinstance(loss, type):
        raise TypeError(f"loss must be a function of (y, exaggeration), such as CTSNELoss(P), not {loss!r}.")
    if penalty is not None and not callable(penalty):
        raise TypeError(
            f"penalty must be a function of the map, such as LayoutLoss(target), not {penalty!r}."
        )
    schedule = schedule_for(
        loss, optimizer, max_iter, early_iter, early_exaggeration, exaggeration, learning_rate
    )
    require_number("loss_learning_rate", loss_learning_rate, closed=True)
    training = ParameterTraining(loss, loss_learning_rate, schedule.n_steps)
    ranks, interrupts = ranks_sharing(loss), list[BaseException]()
    monitor = Monitor(callbacks, verbose, ranks, interrupts)
    with noting_interrupts(interrupts, raising=True), using_threads(), torch.inference_mode(False):
        y = densified(as_matrix(start, "start"))
        pins = Pins.of(pinned, y.shape)
        y = at_scale(y, schedule) if pins is None else pins.applied_to(y)
        y, rng = ranks.from_first(y.cpu()).to(y.device), ranks.from_first(as_generator(random_state))
        levels = Levels(loss, penalty, y, schedule.has_time_for_levels and pins is None)
        steps = _steps(levels, schedule, training, y, pins and pins.like(y), rng)
        with torch.enable_grad():
            last = monitor.follow(
                steps,
                schedule.n_steps,
                lambda step: levels.spread(step.points, step.level),
                WholeLoss(levels),
            )
        y = last.points.detach()
        for level in range(
            last.level + 1, len(levels.objectives)
        ):  # a callback has stopped it before the finest
            y = levels.refined(y, level, 0.0, rng)
    require_finite(y, "The map", "The loss or its gradient was not finite. Try a lower learning_rate.")
    return y


def _steps(
    levels: Levels,
    schedule: Schedule,
    training: ParameterTraining,
    y: Tensor,
    pins: Pins | None,
    rng: np.random.Generator,
) -> Iterator[Step]:
    points, n_levels = levels.coarsest(y), len(levels.objectives)
    cohesion = schedule.cohesion(levels.coarse_neighbours)
    for level, steps in enumerate(schedule.steps_by_level(n_levels)):
        is_finest = level == n_levels - 1
        if level:
            widening = cohesion**_SHRINKAGE if is_finest else 1.0
            points = levels.refined(widening * points.detach(), level, schedule.expansion, rng)
        points = nn.Parameter(points.clone(memory_format=torch.contiguous_format))
        stage = Stage(
            levels.objectives[level], training, pins, level, steps, len(y), 1.0 if is_finest else cohesion
        )
        yield from schedule.run(stage, points, rng)


def at_scale(start: Tensor, schedule: Schedule) -> Tensor:
    """The first map as it is, unless the schedule could not put one of its size in order."""
    points = start.cpu().double()
    if (points == points[0]).all(dim=0).any():
        raise ValueError("The first map has all points in one place on some axis, and no force parts them.")
    centred = points - points.median(dim=0).values
    spread = float(centred.abs().median(dim=0).values.max()) or float(centred.abs().max())
    if spread > math.sqrt(max(len(points), 400)) * max(schedule.scale, 1):
        warn(
            f"The first map has a spread of {spread:.3g}, more than a finished map has, so it is scaled to "
            f"{schedule.scale:g}."
        )
        points = centred * (schedule.scale / spread)
    elif schedule.takes_long_steps and spread < _SPECK * schedule.scale:  # the first step would scatter it
        points = centred * (schedule.scale / centred.std())
    return points.to(start.dtype).to(start.device)
