"""Watching a descent: the progress bar, and callbacks that can stop it."""

import sys
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from .._ranks import Ranks

Callback = Callable[[int, float, Tensor], bool | None]

_QUIET_SECONDS = 2  # with verbose="auto", a shorter fit shows no bar


class Monitor:
    def __init__(
        self,
        callbacks: Callback | Sequence[Callback] | None,
        verbose: bool | str,
        ranks: Ranks,
        interrupts: list[BaseException],
    ) -> None:
        given = [] if callbacks is None else callbacks
        self.callbacks = list(given) if isinstance(given, Sequence) else [given]
        if not all(map(callable, self.callbacks)):
            raise TypeError(f"callbacks must be functions of (step, loss, embedding), not {callbacks!r}.")
        if verbose != "auto" and not isinstance(verbose, int):
            raise ValueError(f"verbose must be True, False or 'auto', not {verbose!r}.")
        self.verbose, self.ranks, self.interrupts = verbose, ranks, interrupts
        self.may_stop = ranks.sum_numbers(len(self.callbacks))[0] > 0  # one rank's callback stops them all

    def follow(
        self, steps: Iterator[Tensor], n_steps: int, current_map: Callable[[], Tensor], title: str
    ) -> int:
        """Take the steps, each of which yields its loss. Return how many were taken."""
        taken = 0
        for taken, loss in enumerate(self._with_bar(steps, n_steps, title), start=1):
            if self.interrupts:  # Ctrl-C, which something on the way has dropped
                raise self.interrupts[0]
            if self.may_stop and self._asked_to_stop(taken, loss, current_map()):
                break
        return taken

    def _asked_to_stop(self, step: int, loss: Tensor, y: Tensor) -> bool:
        answers = [callback(step, loss.item(), y.clone()) for callback in self.callbacks]
        stop = any(map(_is_true, answers))
        return self.ranks.sum_numbers(stop)[0] > 0

    def _with_bar(self, steps: Iterator[Tensor], n_steps: int, title: str) -> Iterator[Tensor]:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        if self.ranks.rank > 0 or not (watched if self.verbose == "auto" else self.verbose):
            yield from steps
            return
        from tqdm.auto import tqdm  # its import warns in a notebook without widgets

        delay = _QUIET_SECONDS if self.verbose == "auto" else 0
        yield from tqdm(steps, desc=title, total=n_steps, delay=delay, unit="step")


def _is_true(answer: object) -> bool:
    """Only a truth value stops a fit, not whatever a logging call happens to return."""
    is_truth_value = isinstance(answer, bool | np.bool_) or getattr(answer, "dtype", None) is torch.bool
    return is_truth_value and bool(answer)
