"""The coarse versions of a large problem, on which a descent can take its first steps."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..affinity.coarse import Merger
from ..affinity.graph import Affinities
from ..priors.base import Prior

LARGE = 20_000  # points; a smaller map takes a second or two anyway

_GROUP_SIZE = 8
_JITTER = 0.1  # in the map, where the kernel falls off over a length of 1


class Level(NamedTuple):
    P: Affinities
    prior: Prior | None


class Levels:
    """From the coarsest level to the rows themselves. A point of one level is a group of points of the next.

    A group stands in the prior as its leader does. Unless `is_gradual`, there is one level, as given.
    """

    def __init__(self, P: Affinities, prior: Prior | None, is_gradual: bool) -> None:
        self.levels = [Level(P.thinned() if is_gradual else P, prior)]
        self._mergers: list[Merger] = []  # between each two levels
        while is_gradual and P.shape[0] >= LARGE and (coarser := self.levels[0].P._coarser(_GROUP_SIZE)):
            P, merger = coarser
            prior = None if prior is None else prior._of_rows(merger.leaders)
            self.levels.insert(0, Level(P.thinned(), prior))
            self._mergers.insert(0, merger)

    def coarsest(self, y: Tensor) -> Tensor:
        for merger in reversed(self._mergers):
            y = _rows(y, merger.leaders)
        return y.detach()

    def spread(self, y: Tensor, level: int) -> Tensor:
        """A map of all rows from one of a level: each row is where its group is."""
        for merger in self._mergers[level:]:
            y = _rows(y, merger.groups)
        return y.detach()

    def refined(self, y: Tensor, level: int, room: float, rng: np.random.Generator) -> Tensor:
        """A map of this level from one of the level before: each point goes among its neighbours' groups.

        With a `room` of 1 the map grows so as to keep its density, and with 0 it keeps its size.
        """
        P = self.levels[level].P
        places = P._averaged(y.detach().cpu().numpy()[self._mergers[level - 1].groups])
        places *= (len(places) / len(y)) ** (room / y.shape[1])
        places += _JITTER * min(1.0, places.std()) * rng.standard_normal(places.shape, np.float32)
        return torch.from_numpy(places).to(y.device)


def _rows(y: Tensor, rows: np.ndarray) -> Tensor:
    return y.detach().index_select(0, torch.from_numpy(rows).to(y.device))
