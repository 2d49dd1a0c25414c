"""One shift per label, found by a vote among the shifts that would lay a cluster on a cluster.

Matching means goes wrong when labels hold the clusters in different shares, and matching neighbours goes
wrong when the shift is longer than the distance between clusters. The right shift is the one that makes
several clusters coincide at once, whatever their sizes: a Hough transform. Labels join an atlas one by one,
the richest first.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import squared_lengths
from .._compiled import for_blocks
from .geometry import closeness, squared_distances
from .sketch import Sketch

TWO_CLUSTERS = 0.15  # the spread that one cluster cannot account for
_NEARLY_BEST = 0.8  # of the highest score
_ROUNDS = 4
_TERMS_PER_TASK = 2**23


class Votes(NamedTuple):
    shifts: np.ndarray  # a label that shares under two clusters with the atlas gets the mean of the others'
    spreads: np.ndarray  # the variance of each label's matched modes, in squared radii
    guesses: np.ndarray  # the shifts if one cluster were enough


def find_shifts(samples: list[np.ndarray], squared_radius: float, rng: np.random.Generator) -> Votes:
    """`squared_radius` is the squared distance beyond which two modes are different clusters."""
    sketches = [Sketch.of(rows, rng) for rows in samples]
    sizes = np.array(list(map(len, samples)))
    richness = np.log1p(sizes) * [sketch.votes(squared_radius).sum() for sketch in sketches]
    first, *waiting = np.argsort(-richness, kind="stable")
    atlas, n_placed = sketches[first], sizes[first]
    shifts, guesses = np.zeros((2, len(sizes), samples[0].shape[1]), np.float32)
    spreads, usual = np.zeros(len(sizes)), np.zeros(samples[0].shape[1])
    for rounds_left in reversed(range(_ROUNDS)):
        queue, waiting = waiting, []
        for label in queue:
            shift, spreads[label], guess = _vote(sketches[label].moved(usual), atlas, squared_radius)
            if spreads[label] <= TWO_CLUSTERS and rounds_left:
                waiting.append(label)  # a later label may bring the clusters that it shares
                continue
            shifts[label], guesses[label] = usual + shift, usual + guess
            atlas = atlas.merged(sketches[label].moved(shifts[label]))
            n_placed += sizes[label]
            usual += shift * sizes[label] / n_placed
    spreads[first] = spreads.max()
    return Votes(shifts, spreads, guesses)


def _vote(sketch: Sketch, atlas: Sketch, squared_radius: float) -> tuple[np.ndarray, float, np.ndarray]:
    """The shift that the evidence supports, the spread of the modes that match, and the best guess.

    The guess is the shortest of the shifts that lay about the most of the sketch on the atlas. Any cluster
    can be laid on any other, so one of those that it matches does not count. The rest must outvote the
    clusters that coincide without a shift.
    """
    votes, modes = sketch.votes(squared_radius), sketch.modes(squared_radius)
    shifts, support = _candidates(modes, atlas.modes(squared_radius), votes, squared_radius)
    scores = support.sum(axis=1)
    best = np.where(scores >= _NEARLY_BEST * scores.max(), squared_lengths(shifts), np.inf).argmin()
    matched = support[best] / scores[best]
    spread = matched @ squared_lengths(modes - matched @ modes) / squared_radius
    one_cluster = (closeness(squared_distances(modes, modes), squared_radius) @ support[best]).max()
    is_supported = spread > TWO_CLUSTERS and scores[best] - one_cluster > scores[0]
    return shifts[best if is_supported else 0], spread, shifts[best]


def _candidates(
    ours: np.ndarray, theirs: np.ndarray, votes: np.ndarray, squared_radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return no shift, then one for each pair of modes, with the support of each of our modes for each."""
    steps = (theirs - ours[:, None]).reshape(-1, ours.shape[1])

    def poll(shifts: np.ndarray) -> list[np.ndarray]:
        blocks = for_blocks(
            lambda at: poll_block(shifts[at]), len(shifts), _TERMS_PER_TASK // steps.size + 64
        )
        return list(map(np.concatenate, zip(*blocks, strict=True)))

    def poll_block(shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        misses = squared_distances(shifts, steps).reshape(len(shifts), len(ours), len(theirs))
        nearest = misses.argmin(axis=2)
        least = np.take_along_axis(misses, nearest[..., None], axis=2)[..., 0]
        return nearest + len(theirs) * np.arange(len(ours)), votes * closeness(least, squared_radius)

    # A step fits one pair of modes exactly. The mean step of its supporters is fair to all of them.
    agreeing, support = poll(steps)
    weights = np.zeros((1 + len(steps), len(steps)))
    np.put_along_axis(weights[1:], agreeing, support, axis=1)
    np.fill_diagonal(weights[1:], votes.repeat(len(theirs)))  # even if rounding hides it
    shifts = weights @ steps / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    return shifts, poll(shifts)[1] + 1e-12
