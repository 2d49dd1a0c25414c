"""One shift per label, found by a vote among the shifts that would lay a cluster on a cluster.

Matching means goes wrong when labels hold the clusters in different shares, and matching neighbours goes
wrong when the shift is longer than the distance between clusters. The right shift is the one that makes
several clusters coincide at once, whatever their sizes.
"""

from typing import NamedTuple

import numpy as np

from .graphs import closeness, members_of, squared_distances, squared_lengths

_SITES = 16  # per label
_ATLAS_SITES = 48
_LLOYD_ROUNDS = 5
REACH = 1.0
CORR = 0.3
NEAR = 0.8
ALONE = 1.0


class Sketch(NamedTuple):
    """Where some rows lie, as a few sites."""

    sites: np.ndarray
    counts: np.ndarray


def find_shifts(X: np.ndarray, codes: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Return each label's shift, and the squared distance within which two places can be the same."""
    labels = members_of(codes)
    spreads, sizes = np.array([_spread(X[members]) for members in labels]), np.bincount(codes)
    reach = REACH * float(np.quantile(np.repeat(spreads, sizes), 0.75)) or 1e-6
    sketches = [_sketch(X[members].astype(np.float64), rng) for members in labels]
    richness = [_distinctness(sketch, reach).sum() for sketch in sketches]
    first, *waiting = np.argsort(-(richness * np.log1p(sizes)), kind="stable")
    shifts, atlas = np.zeros((len(labels), X.shape[1])), sketches[first]
    placed = [first]
    for cautious in (True, True, False, False):
        unplaced = []
        for label in waiting:
            usual = np.average(shifts[placed], axis=0, weights=sizes[placed]) if len(placed) < 50 else usual
            sketch = sketches[label]._replace(sites=sketches[label].sites + usual)
            shift = _vote(sketch, atlas, reach, cautious)
            if shift is None:
                shifts[label] = usual
                unplaced.append(label)
            else:
                shifts[label] = usual + shift
                placed.append(label)
                atlas = _merged(atlas, sketch._replace(sites=sketch.sites + shift), reach)
        waiting = unplaced
    return shifts.astype(np.float32), reach


def _spread(X: np.ndarray) -> float:
    """The variance of the rows, with the farthest hundredth drawn in so that no outlier decides it."""
    squares = squared_lengths(X - np.median(X, axis=0))
    kept = X[squares <= 25 * np.quantile(squares, 0.9, method="lower")]
    return float(kept.var(axis=0, dtype=np.float64).sum())


def _sketch(X: np.ndarray, rng: np.random.Generator) -> Sketch:
    """k-means from far-apart seeds, which gives rare clusters a site too."""
    seeds = [0]
    gaps = squared_lengths(X - X[0])
    for _ in range(min(_SITES, int(np.ceil(1.5 * np.sqrt(len(X)))), len(X)) - 1):
        seeds.append(int(np.argmax(gaps * rng.random(len(X)) ** 0.5)))
        gaps = np.minimum(gaps, squared_lengths(X - X[seeds[-1]]))
    sites = X[seeds]
    for _ in range(_LLOYD_ROUNDS):
        belongs = squared_distances(sites, X).argmin(axis=0) == np.arange(len(sites))[:, None]
        belongs = belongs[belongs.any(axis=1)]
        sites = belongs @ X / belongs.sum(axis=1, keepdims=True)
    return Sketch(sites, belongs.sum(axis=1))


def _distinctness(sketch: Sketch, reach: float) -> np.ndarray:
    """Each site's share of the place that it is in, so that a cluster has one vote whatever its size."""
    around = closeness(squared_distances(sketch.sites, sketch.sites), 2 * reach) @ sketch.counts
    return sketch.counts / (around + 1)


def _vote(sketch: Sketch, atlas: Sketch, reach: float, cautious: bool) -> np.ndarray | None:
    """The shortest of the shifts that lay about the most of the sketch on the atlas, if it is credible."""
    votes = _distinctness(sketch, reach)
    ours, theirs = _smoothed(sketch, reach), _smoothed(atlas, reach)
    steps = (theirs - ours[:, None]).reshape(-1, ours.shape[1])
    shifts = steps
    for last in (False, True):
        misses = squared_distances(shifts, steps).reshape(len(shifts), len(ours), len(theirs))
        nearest = misses.argmin(axis=2) + len(theirs) * np.arange(len(ours))
        support = closeness(misses.min(axis=2), reach) * votes
        if not last:
            pulls = np.zeros((len(shifts), len(steps)))
            np.put_along_axis(pulls, nearest, support / support.sum(axis=1, keepdims=True), axis=1)
            shifts = pulls @ steps
    scores = support.sum(axis=1)
    lengths = squared_lengths(shifts)
    best = np.where(scores >= NEAR * scores.max(), lengths, np.inf).argmin()
    matched = support[best] / support[best].sum()
    corroborated = matched @ squared_lengths(ours - matched @ ours) > CORR * reach / 2
    if corroborated:
        return shifts[best]
    if cautious:
        return None
    whole = scores[best] > 0.6 * max(votes.sum(), _distinctness(atlas, reach).sum())
    best = best if whole else lengths.argmin()
    return shifts[best] if whole or lengths[best] < ALONE * reach else None


def _smoothed(sketch: Sketch, reach: float) -> np.ndarray:
    weights = closeness(squared_distances(sketch.sites, sketch.sites), reach) * sketch.counts
    return weights @ sketch.sites / weights.sum(axis=1, keepdims=True)


def _merged(atlas: Sketch, sketch: Sketch, reach: float) -> Sketch:
    """Add the sketch's sites to the atlas, and pool the closest pairs of sites until few enough are left."""
    sites, counts = np.vstack([atlas.sites, sketch.sites]), np.concatenate([atlas.counts, sketch.counts])
    while len(sites) > _ATLAS_SITES:
        costs = squared_distances(sites, sites) * np.sqrt(np.minimum(counts, counts[:, None]))
        np.fill_diagonal(costs, np.inf)
        partner = costs.argmin(axis=1)
        (a,) = np.nonzero((partner[partner] == np.arange(len(sites))) & (partner > np.arange(len(sites))))
        a = a[np.argsort(costs[a, partner[a]])[: len(sites) - _ATLAS_SITES]]
        b = partner[a]
        counts[a] += counts[b]
        sites[a] += (sites[b] - sites[a]) * (counts[b] / counts[a])[:, None]
        sites, counts = np.delete(sites, b, axis=0), np.delete(counts, b)
    return Sketch(sites, counts)
