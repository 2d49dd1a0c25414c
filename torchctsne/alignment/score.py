"""The score of a correction: how well it brings the batches together, less how much it distorts them."""

from typing import NamedTuple

import numpy as np
import torch

from .._arrays import squared_lengths
from .._labels import group_sizes
from ..neighbours import nearest_neighbours
from .constants import MIXED_ENOUGH, QUERIES, WEIGHTS
from .designs import Batches, DesignMatrix
from .geometry import means_by
from .mixing import NEIGHBOURS, LocalMixing

_CLOSE = 10  # neighbours in X, which a correction should not pull away
_ROUNDING = 1e-4  # in a squared distance
_BLOCK = 64  # queries


class Score(NamedTuple):
    """Distances enter as the mean log of their squares."""

    shape: float  # How much nearer to other batches the samples lie than their mirror images do.
    mixing: float  # The local mixing, cubed, because any fit raises a low one a little.
    evenness: float  # Whether the batches are found in the same places.
    tearing: float  # How far neighbours in X were pulled apart.
    warping: float  # How far the effect is from a plain shift, over the spread within batches.
    agreement: float  # The share of neighbours that have a sample's kept class.

    @property
    def total(self) -> float:
        return sum(WEIGHTS[name] * term for name, term in self._asdict().items())


class Judge:
    """Scores corrections of one sample, which is sorted by its `codes`: batches, or the bins of numbers."""

    def __init__(
        self, X: np.ndarray, design: DesignMatrix, codes: np.ndarray, classes: np.ndarray | None
    ) -> None:
        self.X, self.codes, self.classes = X, codes, classes
        self.of_batches = isinstance(design, Batches)
        # A reference stays as it is, so only the other batches are judged.
        judged = np.flatnonzero(codes != (design.reference if isinstance(design, Batches) else None))
        self.queries = judged[np.linspace(0, len(judged) - 1, min(len(judged), QUERIES)).astype(int)]
        self.neighbours = self._neighbours(X)

    def score(self, Z: np.ndarray) -> tuple[Score, LocalMixing]:
        """Score the corrected samples Z."""
        neighbours = self.neighbours if Z is self.X else self._neighbours(Z)
        mixing = LocalMixing.among(neighbours, self.queries, self.codes)
        ratio = MIXED_ENOUGH if mixing.is_mixed else min(mixing.ratio, MIXED_ENOUGH)

        # Any two clusters can be made to overlap by shifting one of them, so closeness alone is no evidence.
        # A batch's mirror image has the same mean and covariance, and gains as much from that.
        gap, across = self._gap(Z[self.queries], Z)
        mirrored = (2 * means_by(self.codes, Z)[self.codes] - Z)[self.queries]
        shape = self._gap(mirrored, Z)[0] - gap

        agreement = 0.0
        if self.classes is not None:
            found = neighbours[:, :_CLOSE], across[:, None]
            agreement = float(agreements(self.classes, self.codes, self.queries, *found).mean())
        costs = self._tearing(Z), self._warping(Z)
        return Score(shape, ratio**3, min(mixing.evenness, 1.0), *costs, agreement), mixing

    def evidence(self, Z: np.ndarray, score: Score) -> float:
        """The shape that the batches share, also if it is symmetric and so its own mirror image.

        Sums of random samples of a batch have its mean and covariance too, but are nearly Gaussian.
        """
        sizes, own = np.bincount(self.codes), self.codes[self.queries]
        firsts = sizes.cumsum() - sizes
        a, b, c, d = Z[firsts[own] + np.random.default_rng(0).integers(sizes[own], size=(4, len(own)))]
        blurred = means_by(self.codes, Z)[own] + (a - b + c - d) / 2
        return max(score.shape, self._gap(blurred, Z)[0] - self._gap(Z[self.queries], Z)[0])

    def _tearing(self, Z: np.ndarray) -> float:
        close = self.neighbours[:, :_CLOSE]
        before, after = (squared_lengths(A[close] - A[self.queries, None]) for A in (self.X, Z))
        # The floor keeps a pair that nearly coincides from deciding alone.
        floor = 0.01 * np.median(before) + _ROUNDING
        return float(np.log((after + floor) / (before + floor)).clip(0).mean())

    def _warping(self, Z: np.ndarray) -> float:
        if not self.of_batches:  # Clusters often respond to numbers with slopes of their own.
            return 0.0
        of_effect, of_samples = (
            float((A - means_by(self.codes, A)[self.codes]).var(axis=0).sum()) for A in (Z - self.X, self.X)
        )
        return (of_effect / (of_samples + _ROUNDING)) ** 0.5

    def _neighbours(self, Z: np.ndarray) -> np.ndarray:
        k = min(NEIGHBOURS, len(Z) - 1)
        return nearest_neighbours(torch.from_numpy(Z), k, rows=self.queries, exact=True).indices

    def _gap(self, points: np.ndarray, Z: np.ndarray) -> tuple[float, np.ndarray]:
        """For a point in the place of each query: the distance to other batches, and the nearest sample."""
        halves, own, found = squared_lengths(Z) / 2, self.codes[self.queries, None], []
        for start in range(0, len(points), _BLOCK):
            block = slice(start, start + _BLOCK)
            closeness = points[block] @ Z.T
            closeness -= halves
            np.copyto(closeness, -np.inf, where=own[block] == self.codes)
            found.append(closeness.argmax(axis=1))
        nearest = np.concatenate(found)
        return float(np.log(squared_lengths(points - Z[nearest]) + _ROUNDING).mean()), nearest


def agreements(
    classes: np.ndarray, codes: np.ndarray, rows: np.ndarray, nearest: np.ndarray, across: np.ndarray
) -> np.ndarray:
    """For each of `rows`, the share of its class among its `nearest` samples and those `across` batches.

    The second half counts only if other batches hold that class.
    """
    own = classes[rows, None]
    is_shared = (group_sizes(classes + 1) > group_sizes(classes + 1, codes))[rows]
    return ((classes[nearest] == own).mean(axis=1) + is_shared * (classes[across] == own).mean(axis=1)) / 2
