"""The coarse versions of a large problem, on which a descent can take its first steps."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..affinity.coarse import Grouping
from ..affinity.graph import Affinities
from ..losses.ctsne import CTSNELoss
from ..priors.base import Prior

LossMaker = Callable[[Affinities, Prior | None], CTSNELoss]

LARGE = 20_000  # points; a smaller map takes a second or two anyway

_GROUP_SIZE = 8
_JITTER = 0.1  # in the map, where the kernel falls off over a length of 1


class Levels:
    """From the coarsest level to the rows themselves. A point of one level is a group of points of the next.

    A group stands in the prior as its representative does. Unless `is_gradual`, there is one level, as given.
    """

    def __init__(self, P: Affinities, prior: Prior | None, loss_of: LossMaker, is_gradual: bool) -> None:
        P = P.thinned() if is_gradual else P
        self.losses = [loss_of(P, prior)]
        self._finer: list[
            tuple[Grouping, Affinities]
        ] = []  # each level but the coarsest: its groups and graph
        while is_gradual and P.shape[0] >= LARGE and (coarser := P.coarser(_GROUP_SIZE)):
            between, grouping = coarser
            self._finer.insert(0, (grouping, P))
            P, prior = between.thinned(), None if prior is None else prior.subset(grouping.representatives)
            self.losses.insert(0, loss_of(P, prior))

    def coarsest(self, y: Tensor) -> Tensor:
        for grouping, _ in reversed(self._finer):
            y = _rows(y, grouping.representatives)
        return y.detach()

    def spread(self, y: Tensor, level: int) -> Tensor:
        """A map of all rows from one of a level: each row is where its group is."""
        for grouping, _ in self._finer[level:]:
            y = _rows(y, grouping.groups)
        return y.detach()

    def refined(self, y: Tensor, level: int, room: float, rng: np.random.Generator) -> Tensor:
        """A map of this level from one of the level before: each point goes among its neighbours' groups.

        With a `room` of 1 the map grows so as to keep its density, and with 0 it keeps its size.
        """
        grouping, P = self._finer[level - 1]
        places = P.neighbour_means(y.detach().cpu().numpy()[grouping.groups])
        places *= (len(places) / len(y)) ** (room / y.shape[1])
        places += _JITTER * min(1.0, places.std()) * rng.standard_normal(places.shape, np.float32)
        return torch.from_numpy(places).to(y.device)


def _rows(y: Tensor, rows: np.ndarray) -> Tensor:
    return y.detach().index_select(0, torch.from_numpy(rows).to(y.device))
