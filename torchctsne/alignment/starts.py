"""First guesses of each batch's shift, from which the mixture model is fitted."""

import numpy as np

from .._arrays import squared_lengths
from .._labels import members_of
from .geometry import closeness, squared_distances

_CENTROIDS = 16
_NEARLY_BEST = 0.8


def voted_shifts(X: np.ndarray, codes: np.ndarray) -> np.ndarray:
    batches = [X[rows] for rows in members_of(codes)]
    radius = (
        2 * float(np.average([rows.var(axis=0).sum() for rows in batches], weights=np.bincount(codes))) * RAD
        + 1e-12
    )
    modes = [_modes(rows, radius) for rows in batches]
    richest = max(range(len(modes)), key=lambda at: modes[at][1].sum() * np.log1p(len(batches[at])))
    found = [_vote(*own, modes[richest][0], radius) for own in modes]
    shifts, is_supported = map(np.array, zip(*found, strict=True))
    is_supported[richest] = True
    shifts[~is_supported] = shifts[is_supported].mean(axis=0)
    return shifts - shifts[codes].mean(axis=0)


RAD = 0.5


def _modes(X, radius):
    count = min(_CENTROIDS, int(np.ceil(1.5 * np.sqrt(len(X)))), len(X))
    from .._kmeans import cluster
    from .geometry import means_by

    cells = cluster(X[:512], count, np.random.default_rng(0))
    centroids, counts = means_by(cells, X[:512]), np.bincount(cells)
    squares = squared_distances(centroids, centroids)
    np.fill_diagonal(squares, 0)
    near = closeness(squares, radius) * counts
    votes = counts / (closeness(squares, 2 * radius) @ counts + 1)
    return (near @ centroids / near.sum(axis=1, keepdims=True)).astype(X.dtype), votes.astype(X.dtype)


def _vote(ours, votes, theirs, radius):
    steps = (ours[:, None] - theirs).reshape(-1, ours.shape[1])
    shifts = np.vstack([0 * steps[:1], steps])
    misses = squared_distances(steps, shifts).reshape(len(ours), len(theirs), -1)
    support = votes * closeness(misses.min(axis=1).T, radius)
    scores = support.sum(axis=1)
    best = np.where(scores >= _NEARLY_BEST * scores.max(), squared_lengths(shifts), np.inf).argmin()
    matched = steps.reshape(len(ours), len(theirs), -1)[
        np.arange(len(ours)), misses[..., best].argmin(axis=1)
    ]
    one_cluster = (closeness(squared_distances(ours, ours), radius) @ support[best]).max()
    return support[best] @ matched / (scores[best] + 1e-12), scores[best] - one_cluster > max(
        scores[0] * (best > 0), 0.05
    )
