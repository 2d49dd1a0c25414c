"""How much to assume: the model is fitted in several ways, and one score chooses among the fits.

From X alone, a displaced batch looks like a batch of another composition. Stronger assumptions always bring
batches closer, but where they are false they also distort the data. The score weighs the one against the
other. Leaving X as it is competes too.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch

from .._arrays import squared_lengths
from .._compiled import in_parallel
from .._labels import UNKNOWN, group_sizes
from ..neighbours import nearest_neighbours
from .additive import fit_effects
from .constants import (
    BEYOND_CHANCE,
    BOLD,
    CAUTIOUS,
    CLEAR,
    EVEN,
    MARGIN,
    MIXED_ENOUGH,
    NEUTRAL,
    QUERIES,
    RIGID,
    SHAPE_PER_WARPING,
    WARPED,
    WEIGHTS,
    Assumptions,
)
from .designs import Basis, Batches, DesignMatrix
from .geometry import means_by
from .mixing import NEIGHBOURS, LocalMixing
from .mixture import Mixture, fit_mixture
from .vote import voted_shifts

AS_GIVEN, VOTED, CENTRED = "as given", "voted", "centred"

_CLOSE = 10  # neighbours in X, which a correction should not pull away
_ROUNDING = 1e-4  # in a squared distance
_BLOCK = 64  # queries


class Score(NamedTuple):
    """What a correction does to the sample. Distances enter as the mean log of their squares."""

    shape: float  # How much nearer to other batches the samples lie than their mirror images do.
    mixing: (
        float  # The cube of the local mixing. Any fit raises a low one a little, which should earn little.
    )
    evenness: float  # Whether the batches are found in the same places.
    tearing: float  # How far neighbours in X were pulled apart.
    warping: float  # How far the effect is from a plain shift, over the spread within batches.
    agreement: float  # The share of neighbours that have a sample's kept class.

    @property
    def total(self) -> float:
        return sum(WEIGHTS[name] * term for name, term in self._asdict().items())


class Candidate(NamedTuple):
    start: str
    assumed: Assumptions | None  # None leaves the samples as they are.
    mixture: Mixture | None
    corrected: np.ndarray
    score: Score
    mixing: LocalMixing


class Contest:
    """The fits of one sample. `codes` are its batches, or for numbers their bins."""

    def __init__(
        self, X: np.ndarray, design: DesignMatrix, codes: np.ndarray, classes: np.ndarray | None
    ) -> None:
        self.X, self.design, self.codes, self.classes = X, design, codes, classes
        # A reference stays as it is, so only the other batches are judged.
        judged = np.flatnonzero(codes != (design.reference if isinstance(design, Batches) else None))
        self.queries = judged[np.linspace(0, len(judged) - 1, min(len(judged), QUERIES)).astype(int)]
        self.neighbours = self._neighbours(X)
        self.before = self._squares(X, self.neighbours[:, :_CLOSE])
        self.spread = self._beyond_shifts(X)

    def run(self) -> tuple[Candidate, list[Candidate]]:
        """Return the winner, and all candidates in the order of how much they assume."""
        return self._for_batches() if isinstance(self.design, Batches) else self._for_numbers()

    def _for_batches(self) -> tuple[Candidate, list[Candidate]]:
        centring = self.shifts(self.X)
        voted = self._anchored(voted_shifts(self.X, self.codes))
        starts = {AS_GIVEN: 0 * centring, VOTED: voted, CENTRED: centring}
        first = [partial(self._fit, name, start, CAUTIOUS) for name, start in starts.items()]
        *cautious, bold = in_parallel([*first, partial(self._fit, CENTRED, centring, BOLD)])
        name = best_of(cautious).start
        second: list[Callable[[], Candidate]] = [
            partial(self._fit, name, starts[name], NEUTRAL),
            partial(self._fit, CENTRED, centring, RIGID),
            self._as_given,
        ]
        neutral, rigid, as_given = in_parallel(second)
        candidates = [as_given, *cautious, rigid, neutral, bold]
        remaining = candidates
        while not self._is_admissible(best := best_of(remaining)):
            remaining = [each for each in remaining if each is not best]
        return best, candidates

    def _is_admissible(self, candidate: Candidate) -> bool:
        """Centring and the bolder fits assume that batches have one composition, and overlay them if not.

        So the batches must share more shape than the warp could have made, or else a plain shift must make
        them coincide throughout.
        """
        if self.classes is not None or (candidate.start != CENTRED and candidate.assumed in (None, CAUTIOUS)):
            return True
        warping = candidate.score.warping
        coincide = candidate.score.evenness > EVEN and warping < WARPED
        return coincide or self.evidence(candidate) - SHAPE_PER_WARPING * warping >= CLEAR

    def _for_numbers(self) -> tuple[Candidate, list[Candidate]]:
        """Their effect leaves no gap between bins. So the score chooses a fit, but not whether to move."""
        starts = {AS_GIVEN: 0 * (regression := self.shifts(self.X)), CENTRED: regression}
        cautious = in_parallel([partial(self._fit, name, start, CAUTIOUS) for name, start in starts.items()])
        best, as_given = best_of(cautious), self._as_given()
        neutral = self._fit(best.start, starts[best.start], NEUTRAL)
        # A cautious fit shrinks the clusters' own slopes, so here it is the one that must win by the margin.
        winner = best_of([neutral, best]) if self._is_beyond_chance(best) else as_given
        return winner, [as_given, *cautious, neutral]

    def _as_given(self) -> Candidate:
        return Candidate(AS_GIVEN, None, None, self.X, *self._judge(self.X))

    def _is_beyond_chance(self, candidate: Candidate) -> bool:
        """A permutation test: the same fit to shuffled numbers must find a clearly smaller effect."""
        order = np.random.default_rng(0).permutation(len(self.X))
        shuffled = Basis(self.design.matrix[order], self.design.shares[order])
        start = np.linalg.lstsq(shuffled.matrix, self.X - self.X.mean(axis=0), rcond=None)[0]
        mixture = fit_mixture(self.X, shuffled, start * (candidate.start == CENTRED), CAUTIOUS, self.classes)
        found, by_chance = self.X - candidate.corrected, mixture.effect_on(self.X, shuffled)
        return bool(found.var(axis=0).sum() > BEYOND_CHANCE * by_chance.var(axis=0).sum())

    def evidence(self, candidate: Candidate) -> float:
        """The shape that the batches share, also if it is symmetric and so its own mirror image.

        Sums of random samples of a batch have its mean and covariance too, but are nearly Gaussian.
        """
        Z, codes, rng = candidate.corrected, self.codes, np.random.default_rng(0)
        sizes = np.bincount(codes)
        firsts, own = sizes.cumsum() - sizes, codes[self.queries]
        a, b, c, d = Z[firsts[own] + rng.integers(sizes[own], size=(4, len(own)))]
        blurred = means_by(codes, Z)[own] + (a - b + c - d) / 2
        return max(candidate.score.shape, self._gap(blurred, Z) - self._gap(Z[self.queries], Z))

    def shifts(self, X: np.ndarray) -> np.ndarray:
        """The effects on other features of the same samples, by a plain regression."""
        return self._anchored(self._regression(X, self.classes))

    def _anchored(self, shifts: np.ndarray) -> np.ndarray:
        """Only differences between batches can be seen, so the reference or else the mean sample stays."""
        if not isinstance(self.design, Batches):
            return shifts
        reference = self.design.reference
        return shifts - (shifts[self.codes].mean(axis=0) if reference is None else shifts[reference])

    def _regression(self, X: np.ndarray, classes: np.ndarray | None) -> np.ndarray:
        """The plain shift that each column of the design explains, within the classes if there are any."""
        if classes is not None and (classes != UNKNOWN).any():
            return fit_effects(X, [sp.csr_array(self.design.matrix)], given=classes)[0]
        if isinstance(self.design, Batches):
            return means_by(self.codes, X)
        return np.linalg.lstsq(self.design.matrix, X - X.mean(axis=0), rcond=None)[0]

    def _beyond_shifts(self, X: np.ndarray) -> float:
        return float((X - self.design.matrix @ self._regression(X, None)).var(axis=0).sum())

    def _fit(self, name: str, start: np.ndarray, assumed: Assumptions) -> Candidate:
        mixture = fit_mixture(self.X, self.design, start, assumed, self.classes)
        Z = self.X - mixture.effect_on(self.X, self.design)
        return Candidate(name, assumed, mixture, Z, *self._judge(Z))

    def _judge(self, Z: np.ndarray) -> tuple[Score, LocalMixing]:
        neighbours = self.neighbours if Z is self.X else self._neighbours(Z)

        # Any two clusters can be made to overlap by shifting one of them, so closeness alone is no evidence.
        # A batch's mirror image has the same mean and covariance, and gains as much from that.
        across = self._nearest_across(Z[self.queries], Z)
        mirrored = (2 * means_by(self.codes, Z)[self.codes] - Z)[self.queries]
        shape = self._gap(mirrored, Z) - _mean_log(squared_lengths(Z[self.queries] - Z[across]))

        # The floor keeps a pair that nearly coincides from deciding alone.
        floor = 0.01 * np.median(self.before) + _ROUNDING
        stretch = (self._squares(Z, neighbours=self.neighbours[:, :_CLOSE]) + floor) / (self.before + floor)
        tearing = float(np.log(stretch).clip(0).mean())
        warping = 0.0  # Clusters often respond to numbers with slopes of their own, so that costs nothing.
        if isinstance(self.design, Batches):
            warping = (self._beyond_shifts(Z - self.X) / (self.spread + _ROUNDING)) ** 0.5

        agreement = 0.0
        if self.classes is not None:
            found = neighbours[:, :_CLOSE], across[:, None]
            agreement = float(agreements(self.classes, self.codes, self.queries, *found).mean())
        mixing = LocalMixing.among(neighbours, self.queries, self.codes)
        ratio = MIXED_ENOUGH if mixing.is_mixed else min(mixing.ratio, MIXED_ENOUGH)
        return Score(shape, ratio**3, min(mixing.evenness, 1.0), tearing, warping, agreement), mixing

    def _neighbours(self, Z: np.ndarray) -> np.ndarray:
        k = min(NEIGHBOURS, len(Z) - 1)
        return nearest_neighbours(torch.from_numpy(Z), k, rows=self.queries, exact=True).indices

    def _gap(self, points: np.ndarray, Z: np.ndarray) -> float:
        return _mean_log(squared_lengths(points - Z[self._nearest_across(points, Z)]))

    def _nearest_across(self, points: np.ndarray, Z: np.ndarray) -> np.ndarray:
        """For a point in the place of each query, the nearest sample that is not of the query's batch."""
        halves, found = squared_lengths(Z) / 2, []
        for start in range(0, len(points), _BLOCK):
            closeness = points[start : start + _BLOCK] @ Z.T
            closeness -= halves
            np.copyto(
                closeness, -np.inf, where=self.codes[self.queries[start : start + _BLOCK], None] == self.codes
            )
            found.append(closeness.argmax(axis=1))
        return np.concatenate(found)

    def _squares(self, Z: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
        return squared_lengths(Z[neighbours] - Z[self.queries, None])


def _mean_log(squares: np.ndarray) -> float:
    return float(np.log(squares + _ROUNDING).mean())


def best_of(candidates: list[Candidate]) -> Candidate:
    """A later candidate assumes more, so it must win by a margin. It is larger for any move at all."""
    best = candidates[0]
    for candidate in candidates[1:]:
        margin = MARGIN if best.mixture else 3 * MARGIN
        best = candidate if candidate.score.total > best.score.total + margin else best
    return best


def agreements(
    classes: np.ndarray, codes: np.ndarray, rows: np.ndarray, nearest: np.ndarray, across: np.ndarray
) -> np.ndarray:
    """For each of `rows`, the share of its class among its `nearest` samples and those `across` batches.

    The second half counts only if other batches hold that class.
    """
    own = classes[rows, None]
    is_shared = (group_sizes(classes + 1) > group_sizes(classes + 1, codes))[rows]
    return ((classes[nearest] == own).mean(axis=1) + is_shared * (classes[across] == own).mean(axis=1)) / 2
