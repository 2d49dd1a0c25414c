"""t-SNE's descent: its exaggeration and its rates, from the coarsest level to the finest."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._inputs import warn
from ..affinity.graph import Affinities
from ..backends._base import BuiltIn
from ..backends._choice import as_backend
from ..kernels import as_kernel, student_tail
from ..losses.ctsne import CTSNELoss
from ..optim import GainsSGD
from ..optim.levels import LARGE, Levels
from ..priors.base import Prior
from .descent import Descent, take_step

if TYPE_CHECKING:
    from .tsne import ConditionalTSNE

_EARLY_SHARE = 0.4  # of all steps
_HELD_SHARE = 1 / 6  # of the early steps
_COOLING_SHARE = 0.25  # of all steps
_MAX_STIFFNESS = 6
_SMALLEST = 1e-4  # the spread of the first map
_MOMENTUM = 0.9
_REOPEN_EVERY = 5  # steps

# A map that comes from a coarser level is in order, but each of its points has yet to find its neighbours.
_FEWEST_LATE = 120  # steps, without which there is no time for that
_FINER_EXAGGERATION = 4  # times the final one, at first
_FINER_EASING_SHARE = 0.5  # of the level's steps
_FINER_COOLING_SHARE = 0.25
_FINER_BOOST = 3  # of the rate, over the final exaggeration, since a tight map would not settle
_FINER_MOMENTUM = 0.85
# Under a strong prior, labels slide over each other while the map is crowded and grows. So there a finer
# level starts small and unexaggerated. From this β′ on, it starts as without a prior.
_MILD_BETA = 0.5
_CROWDED = -0.5  # the room under the strongest prior


class _Step(NamedTuple):
    exaggeration: float
    boost: float  # of the rate
    cooling: float  # below 1, the rate is falling to 0
    zooms: bool


class GainsDescent(Descent):
    """The early steps run on the coarsest level. Of the others, the levels take shares of 1, 2, 3, ..."""

    scale = _SMALLEST

    def __init__(self, model: "ConditionalTSNE", P: Affinities, prior: Prior | None) -> None:
        self.model = model
        self.n_early = int(_EARLY_SHARE * model.max_iter if model.early_iter == "auto" else model.early_iter)
        is_gradual = P.shape[0] >= LARGE and 0 < self.n_early <= model.max_iter - _FEWEST_LATE
        # A back end of the user's own may count on getting every point.
        is_gradual &= isinstance(as_backend(model.backend), BuiltIn | None)
        loss_of = partial(CTSNELoss, kernel=model.kernel, backend=model.backend, process_group=P.ranks.group)
        self.levels, self.whole = Levels(P, prior, loss_of, is_gradual), P if is_gradual else None
        self.loss = self.levels.losses[-1]
        self.mildness = 1.0 if prior is None else min(1.0, prior.beta / _MILD_BETA)

    def steps(self, y: nn.Parameter, rng: np.random.Generator) -> Iterator[Tensor]:
        shares = np.arange(1, len(self.levels.losses) + 1).cumsum()
        ends = self.n_early + (self.model.max_iter - self.n_early) * shares // shares[-1]
        points, room = self.levels.coarsest(y), _CROWDED + (1 - _CROWDED) * self.mildness
        for level, (first, stop) in enumerate(pairwise([0, *ends.tolist()])):
            points = nn.Parameter(self.levels.refined(points, level, room, rng) if level else points)
            self._latest = points, level
            optimizer = GainsSGD([points], lr=1.0, momentum=_FINER_MOMENTUM if level else _MOMENTUM)
            for step in range(first, stop):
                plan = self._on_finer((step - first) / (stop - first)) if level else self._on_coarsest(step)
                exaggeration, boost, cooling, zooms = plan
                if exaggeration > 1 and step % _REOPEN_EVERY == 0 and step > 0:
                    _reopen(points, _SMALLEST, rng)
                rate = self._rate(len(y), exaggeration, cooling)
                optimizer.param_groups[0].update(lr=boost * rate * len(points), zoom=2 * rate * zooms)
                yield take_step(optimizer, self.levels.losses[level](points, exaggeration))

    def whole_map(self, y: Tensor) -> Tensor:
        return self.levels.spread(*self._latest)

    def _on_coarsest(self, step: int) -> _Step:
        """Exaggeration is held and then eased off, so that structure forms as each scale turns unstable."""
        model, is_late = self.model, step >= self.n_early
        eased = 1.0 if is_late else max(0.0, step / self.n_early - _HELD_SHARE) / (1 - _HELD_SHARE)
        exaggeration = model.early_exaggeration ** (1 - eased) * model.exaggeration**eased
        return _Step(exaggeration, 1, (1 - step / model.max_iter) / _COOLING_SHARE, is_late)

    def _on_finer(self, done: float) -> _Step:
        model, left = self.model, max(0.0, self.mildness - done / _FINER_EASING_SHARE)
        extra = min(max(model.early_exaggeration / model.exaggeration, 1), _FINER_EXAGGERATION)
        boost = max(1, _FINER_BOOST / max(1, model.exaggeration)) if model.learning_rate == "auto" else 1
        return _Step(model.exaggeration * extra**left, boost, (1 - done) / _FINER_COOLING_SHARE, left == 0)

    def _rate(self, n_rows: int, exaggeration: float, cooling: float) -> float:
        """For each point. Near the edge of stability it explores well but jitters, so it falls at last."""
        if self.model.learning_rate != "auto":
            return float(self.model.learning_rate) / n_rows
        # A heavy tail's attraction softens with distance. A light one's does not, and needs shorter steps.
        stiffness = min(max(student_tail(as_kernel(self.model.kernel)) or np.inf, 1), _MAX_STIFFNESS)
        return min(1.0, cooling) ** 2 / (4 * exaggeration * stiffness)

    def objective(self, y: Tensor) -> float:
        return self.loss(y).item() if self.whole is None else self.loss.value_on(self.whole, y)

    def attributes(self, y: Tensor, objective: float) -> dict[str, Any]:
        if self.model.exaggeration > 1 and y.std(dim=0).max() < 10 * _SMALLEST:
            warn(f"With exaggeration={self.model.exaggeration:g} the map has shrunk to a speck. Lower it.")
        return {"kl_divergence_": objective, "backend_": self.loss.backend_for(y)}


@torch.no_grad()
def _reopen(y: nn.Parameter, spread: float, rng: np.random.Generator) -> None:
    """Exaggeration shrinks data without strong clusters to a point or a line. Keep it `spread` wide."""
    points = y.detach().cpu().numpy()
    if all(np.ptp(axis) < spread for axis in points.T):
        points = points - points.mean(axis=0, dtype=np.float64)
        points = points / (points.std() or 1.0) + 0.01 * rng.standard_normal(points.shape)
        y.copy_(torch.from_numpy(spread * points).float())
