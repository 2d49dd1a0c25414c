"""A first shift for each batch, found by a vote among the shifts that would move a cluster onto a cluster.

Matching the batches' means goes wrong when they hold the clusters in different shares. Matching neighbours
goes wrong when the shift is longer than the distance between clusters. The right shift is the one that makes
several clusters coincide at once, whatever their sizes. This is a Hough transform.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import squared_lengths
from .._kmeans import cluster
from .._labels import members_of
from .constants import MODES, NEARLY_BEST
from .geometry import means_by, squared_distances

_CLUSTERED = 32 * MODES  # samples of one batch


class _Modes(NamedTuple):
    places: np.ndarray
    votes: np.ndarray  # The modes of one cluster share one vote, however large it is.


def voted_shifts(X: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Each batch is compared with the one that has the most clusters. Without a majority it stays."""
    batches = [X[rows[:_CLUSTERED]] for rows in members_of(codes)]
    reach = float(squared_lengths(X - means_by(codes, X)[codes]).mean()) + 1e-12
    modes = [_modes(batch, reach) for batch in batches]
    richest = np.argmax([own.votes.sum() for own in modes] * np.log1p(np.bincount(codes)))
    shifts, is_supported = map(
        np.array, zip(*(_vote(own, modes[richest], reach) for own in modes), strict=True)
    )
    is_supported[richest] = True
    shifts[~is_supported] = shifts[is_supported].mean(axis=0)
    return shifts


def _modes(X: np.ndarray, reach: float) -> _Modes:
    """k-means cuts each batch differently, so every centroid is drawn to the middle of its cluster."""
    cells = cluster(X, min(MODES, int(np.ceil(1.5 * np.sqrt(len(X))))), np.random.default_rng(0))
    centroids, counts = means_by(cells, X), np.bincount(cells).astype(X.dtype)
    between = squared_distances(centroids, centroids)
    np.fill_diagonal(between, 0)
    near = _closeness(between, reach) * counts
    votes = counts / (_closeness(between, 2 * reach) @ counts + 1)
    return _Modes(near @ centroids / near.sum(axis=1, keepdims=True), votes)


def _vote(ours: _Modes, theirs: _Modes, reach: float) -> tuple[np.ndarray, bool]:
    """Return the best shift, and whether it has more support than one cluster can give."""
    steps = ours.places[:, None] - theirs.places
    shifts = np.vstack([0 * steps[0, :1], *steps])
    misses = squared_distances(shifts[1:], shifts).reshape(*steps.shape[:2], -1)
    support = ours.votes * _closeness(misses.min(axis=1).T, reach)
    totals = support.sum(axis=1)
    best = np.where(totals >= NEARLY_BEST * totals.max(), squared_lengths(shifts), np.inf).argmin()

    # Any two clusters can be made to overlap by shifting one of them, so one cluster is no evidence. The
    # others must outvote the clusters that coincide without a shift. Only a batch that is a single cluster,
    # such as a selection in the explorer, has nothing better than its nearest one.
    together = _closeness(squared_distances(ours.places, ours.places), reach)
    is_supported = totals[best] - (together @ support[best]).max() > max(totals[0] if best else 0, 0.05)
    is_one_cluster = (together @ ours.votes).max() > NEARLY_BEST * ours.votes.sum()
    is_supported |= is_one_cluster and best > 0
    matched = steps[np.arange(len(steps)), misses[..., best].argmin(axis=1)]
    return support[best] @ matched / (totals[best] + 1e-12), is_supported


def _closeness(squared_distance: np.ndarray, reach: float) -> np.ndarray:
    """Tukey's weight: 1 at no distance, and exactly 0 from a squared distance of `reach` on."""
    return np.square(1 - np.minimum(squared_distance, reach) / reach)
