"""Soft correspondences between the centroids of different labels, and the moves that they call for."""

from functools import partial, reduce
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .._arrays import squared_lengths
from .centroids import Centroids, Gaps
from .geometry import squared_distances
from .moves import KernelWarp, Move, Procrustes, Shift

M = TypeVar("M", Shift, Procrustes, KernelWarp)

_ROUNDS = 5  # of linking and moving
_SHIFT_ROUNDS = 3  # more would slide the labels along what they hold
_SLACK = 3  # a third of the gaps are taken to join counterparts, and a link may span three times theirs
FEW = 0.03  # of the centroids: if even so few coincide, they show how near counterparts lie
_DETOUR = 1.5  # two labels' gap counts up to so many times that of a chain of labels between them
_ARBITERS = 24  # the largest labels, which may show that a link joins different things
_APART = 2  # times the squared distance from such a label to either end
_LEVELS = 16  # at which chains are sought
_SHARPNESS = 20  # a link's weight falls by e to this power over its span
_SINKHORN_ROUNDS = 4


class Targets(NamedTuple):
    positions: np.ndarray
    weights: np.ndarray  # 0 for a centroid without counterparts, and about its number of rows otherwise


def register(centroids: Centroids, start: np.ndarray, kind: type[M], limit: float) -> list[M]:
    """Each label's move from `start`, by linking and moving in turns (iterative closest points)."""
    positions = start
    for _ in range(_SHIFT_ROUNDS if kind is Shift else _ROUNDS):
        moves = fit_moves(centroids, start, kind, find_targets(centroids, start, positions, kind, limit))
        positions = centroids.moved(start, moves)
    return moves


def fit_moves(centroids: Centroids, start: np.ndarray, kind: type[M], targets: Targets) -> list[M]:
    def fit(own: slice) -> M:
        return kind.fit(start[own], targets.positions[own], targets.weights[own], centroids.squared_radius)

    return centroids.for_labels(fit)


def find_targets(
    centroids: Centroids, start: np.ndarray, positions: np.ndarray, kind: type[Move], limit: float
) -> Targets:
    """Where each centroid meets its counterparts. They have come from `start` to `positions`.

    No link spans a squared distance of more than `limit`.
    """
    links = _link(centroids, positions, _spans(centroids, positions, kind).clip(max=limit))
    totals = links.sum(axis=1)
    n_partners = centroids.pairs.size / len(centroids.of_label)
    pulls = sp.diags_array(n_partners / (n_partners + 1) / (totals + 1e-9)) @ links

    def consensus(values: np.ndarray) -> np.ndarray:
        return pulls @ values + (1 - pulls.sum(axis=1))[:, None] * values

    # A step that counterparts all take closes no gap. It would only draw them to their cluster's middle.
    steps = consensus(positions) - start
    linked = totals / (totals + totals.mean() / _SLACK + 1e-3)
    return Targets(start + steps - consensus(steps), linked * centroids.counts)


def _spans(centroids: Centroids, positions: np.ndarray, kind: type[Move]) -> np.ndarray:
    """The longest squared distance that a link may span, for each pair of labels."""
    blocks = centroids.compare(positions, lambda gaps: (*gaps.of_each, _usual_gap(gaps)))
    ours, gaps, usual = map(np.concatenate, zip(*blocks, strict=True))
    best = centroids.least_of_each(ours, gaps)
    if not np.isfinite(best).any():
        return np.ones(centroids.pairs.shape[1])
    # Two labels with no cluster in common have nearest centroids too, so the best gaps of all set a bound.
    few, many = np.quantile(best[np.isfinite(best)], [FEW, 1 / _SLACK])
    # A rigid move is not harmed by a few wrong links. For the others, noise is no sign of wide gaps.
    widest = _SLACK * many - (0 if kind is Procrustes else centroids.spacing)
    widest = min(widest, centroids.squared_radius + 2 * _SLACK * (few - centroids.spacing))
    widest = np.clip(widest, centroids.squared_radius, _SLACK * centroids.squared_radius)
    usual = np.minimum(usual, _DETOUR * _minimax(centroids.pairs, usual))
    return np.clip(_SLACK * usual, 1e-6 * widest, widest)


def _usual_gap(gaps: Gaps) -> np.ndarray:
    n_centroids = np.isfinite(gaps.nearest).sum(axis=2, keepdims=True)
    return np.take_along_axis(np.sort(gaps.nearest), n_centroids // _SLACK, axis=2).min(axis=(0, 2))


def _minimax(pairs: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """For each pair, about the least gap at which a chain of labels joins it (single linkage)."""
    result, n_labels = gaps.copy(), pairs.max() + 1
    ordered = np.sort(gaps[np.isfinite(gaps)])
    for level in np.unique(ordered[np.geomspace(1, len(ordered), _LEVELS).astype(int) - 1]):
        near = pairs[:, gaps <= level]
        graph = sp.coo_array((np.ones(near.shape[1]), near), (n_labels, n_labels))
        ours, theirs = connected_components(graph)[1][pairs]
        result[ours == theirs] = result[ours == theirs].clip(max=level)
    return result


def _link(centroids: Centroids, positions: np.ndarray, spans: np.ndarray) -> sp.csr_array:
    """Match each two labels softly. A centroid's links sum to about 1 for each label with a counterpart."""
    blocks = centroids.compare(positions, partial(_match, spans.astype(positions.dtype)))
    weights, i, j = map(np.concatenate, zip(*blocks, strict=True))
    weights *= ~_are_told_apart(centroids, positions, i, j)
    i, j = np.concatenate([i, j]), np.concatenate([j, i])
    return sp.csr_array((np.tile(weights, 2) / centroids.masses[i], (i, j)), shape=(len(positions),) * 2)


def _are_told_apart(centroids: Centroids, positions: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """Which links join two things that one label holds both of: it lies far nearer to each end."""
    largest = np.argsort(-np.bincount(centroids.labels, centroids.counts), kind="stable")[:_ARBITERS]

    def gaps_to(own: slice) -> np.ndarray:
        return squared_distances(positions[own], positions).min(axis=0)

    nearest = reduce(
        np.minimum, (np.maximum(gaps[i], gaps[j]) for gaps in centroids.for_labels(gaps_to, largest))
    )
    return squared_lengths(positions[i] - positions[j]) > _APART * np.maximum(nearest, centroids.spacing)


def _match(spans: np.ndarray, gaps: Gaps) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mass that each link carries, and its two ends."""
    costs = np.minimum(gaps.squares / spans[gaps.pairs, None, None], 1)
    ours, theirs = gaps.masses[0, :, :, None], gaps.masses[1, :, None]
    plan = _sinkhorn(np.exp(_SHARPNESS * (1 - costs)) - 1, ours, theirs)
    pair, i, j = np.nonzero(plan > 1e-3 * ours)
    return plan[pair, i, j], gaps.centroids[0, pair, i], gaps.centroids[1, pair, j]


def _sinkhorn(plan: np.ndarray, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Scale rows and columns towards the centroids' masses (Cuturi 2013), or links would join only the hubs.

    It stops early, since labels differ in their shares of the clusters. The 1 keeps weak links weak.
    """
    u, v = ours, theirs
    for _ in range(_SINKHORN_ROUNDS):
        rows, columns = plan @ v.swapaxes(1, 2) + 1, u.swapaxes(1, 2) @ plan + 1
        u, v = np.sqrt(u * ours / rows), np.sqrt(v * theirs / columns)
    return u * plan * v
