"""Watching a descent: the progress bar, and callbacks that can stop it."""

import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._ranks import Ranks
from ..losses.contrastive import ContrastiveLoss
from .levels import Levels
from .schedules import Schedule, Step

Callback = Callable[[int, float, Tensor], bool | None]

_MEASURE_EVERY = 20  # steps
_QUIET_SECONDS = 2  # with verbose="auto", a shorter fit shows no bar


def as_callbacks(callbacks: Callback | Sequence[Callback] | None) -> list[Callback]:
    given = [] if callbacks is None else callbacks
    listed = list(given) if isinstance(given, Sequence) else [given]
    if not all(map(callable, listed)):
        raise TypeError(f"callbacks must be functions of (step, loss, embedding), not {callbacks!r}.")
    return listed


def require_verbose(verbose: bool | str) -> None:
    if verbose != "auto" and not isinstance(verbose, int):
        raise ValueError(f"verbose must be True, False or 'auto', not {verbose!r}.")


class WholeLoss:
    """The loss of all rows after a step on any level, without the extra exaggeration of a finer one.

    To work it out at each step would double a descent's time. So it is measured now and then, and follows the
    level's own loss in between.
    """

    def __init__(self, levels: Levels, schedule: Schedule) -> None:
        self.levels, self.final = levels, schedule.exaggeration
        self.level, self.age, self.attraction, self.offset = -1, 0, 0.0, 0.0

    def __call__(self, step: Step) -> float:
        shown = self.final if step.level else step.exaggeration
        if step.level == len(self.levels.losses) - 1 and step.exaggeration == shown:
            return step.loss.item()
        is_due = step.level != self.level or self.age >= _MEASURE_EVERY
        if is_due and step.exaggeration != shown:
            own = self.levels.losses[step.level]
            self.attraction = _value(own, step.points, 2.0) - _value(own, step.points, 1.0)
        estimate = step.loss.item() - (step.exaggeration - shown) * self.attraction
        if is_due:
            whole_map = self.levels.spread(step.points, step.level)
            self.offset = _value(self.levels.losses[-1], whole_map, shown) - estimate
            self.level, self.age = step.level, 0
        self.age += 1
        return estimate + self.offset


@torch.no_grad()
def _value(loss: Any, y: Tensor, exaggeration: float) -> float:
    seed = (
        {"random_state": 0} if isinstance(loss, ContrastiveLoss) else {}
    )  # so that watching changes nothing
    return float(loss(y.detach(), exaggeration, **seed))


class Monitor:
    def __init__(
        self,
        callbacks: Callback | Sequence[Callback] | None,
        verbose: bool | str,
        ranks: Ranks,
        interrupts: list[BaseException],
    ) -> None:
        require_verbose(verbose)
        self.callbacks, self.verbose = as_callbacks(callbacks), verbose
        self.ranks, self.interrupts = ranks, interrupts
        self.may_stop = ranks.sum_numbers(len(self.callbacks))[0] > 0  # one rank's callback stops them all

    def follow(self, steps: Iterator[Step], levels: Levels, schedule: Schedule) -> Step:
        """Take the steps, and return the last that was taken."""
        whole_loss = WholeLoss(levels, schedule)
        for number, step in enumerate(self._with_bar(steps, schedule.n_steps), start=1):
            if self.interrupts:  # Ctrl-C, which something on the way has dropped
                raise self.interrupts[0]
            if self.may_stop:
                loss, y = whole_loss(step), levels.spread(step.points, step.level)
                answers = [callback(number, loss, y.clone()) for callback in self.callbacks]
                if self.ranks.sum_numbers(any(map(_is_true, answers)))[0] > 0:
                    break
        return step

    def _with_bar(self, steps: Iterator[Step], n_steps: int) -> Iterator[Step]:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        if self.ranks.rank > 0 or not (watched if self.verbose == "auto" else self.verbose):
            yield from steps
            return
        from tqdm.auto import tqdm  # its import warns in a notebook without widgets

        delay = _QUIET_SECONDS if self.verbose == "auto" else 0
        yield from tqdm(steps, desc="Descent", total=n_steps, delay=delay, unit="step")


def _is_true(answer: object) -> bool:
    """Only a truth value stops a fit, not whatever a logging call happens to return."""
    is_truth_value = isinstance(answer, bool | np.bool_) or getattr(answer, "dtype", None) is torch.bool
    return is_truth_value and bool(answer)
