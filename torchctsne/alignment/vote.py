"""One shift per label, found by a vote among the shifts that would lay a cluster on a cluster.

Matching means goes wrong when labels hold the clusters in different shares, and matching neighbours goes
wrong when the shift is longer than the distance between clusters. The right shift is the one that makes
several clusters coincide at once, whatever their sizes. Labels join an atlas one by one, the richest first.
"""

import numpy as np

from .geometry import closeness, squared_distances, squared_lengths
from .sketch import Sketch

_NEARLY_BEST = 0.8  # of the highest score
_MOST = 0.6  # of a sketch's votes
_TWO_PLACES = 0.15  # of the reach: the variance of matched sites that one cluster cannot account for


def find_shifts(samples: list[np.ndarray], reach: float, rng: np.random.Generator) -> np.ndarray:
    """Return the shift of each label. One that matches nothing gets the mean shift of those that do.

    `reach` is the squared distance beyond which two places are different clusters.
    """
    sketches, sizes = [Sketch.of(rows, rng) for rows in samples], np.array(list(map(len, samples)))
    richness = np.log1p(sizes) * [sketch.votes(reach).sum() for sketch in sketches]
    first, *waiting = np.argsort(-richness, kind="stable")
    atlas, n_placed = sketches[first], sizes[first]
    shifts, usual = np.zeros((len(sizes), atlas.sites.shape[1]), np.float32), np.zeros(atlas.sites.shape[1])
    # A label waits while its evidence is weak, since a later one may bring the clusters that it shares.
    for lenient in (False, False, True, True):
        queue, waiting = waiting, []
        for label in queue:
            shift = _vote(sketches[label].moved(usual), atlas, reach, lenient, len(sizes) == 2)
            if shift is None:
                waiting.append(label)
                continue
            shifts[label], n_placed = usual + shift, n_placed + sizes[label]
            atlas = atlas.merged(sketches[label].moved(shifts[label]))
            usual += shift * sizes[label] / n_placed
    shifts[waiting] = usual
    return shifts


def _vote(sketch: Sketch, atlas: Sketch, reach: float, lenient: bool, one_of_two: bool) -> np.ndarray | None:
    """The shortest of the shifts that lay about the most of the sketch on the atlas, if it is credible."""
    votes, places = sketch.votes(reach), sketch.places(reach)
    shifts, support = _candidates(places, atlas.places(reach), votes, reach)
    scores, lengths = support.sum(axis=1), squared_lengths(shifts)
    best = np.where(scores >= _NEARLY_BEST * scores.max(), lengths, np.inf).argmin()
    matched = support[best] / scores[best]
    if matched @ squared_lengths(places - matched @ places) > _TWO_PLACES * reach:
        return shifts[best]
    # Any cluster can be laid on any other. That counts only if there is no other, or if it is near already.
    # Or if it is all that sets two labels apart, as a lassoed cluster is: then the user wants it gone.
    if not lenient:
        return None
    if scores[best] > _MOST * (min if one_of_two else max)(votes.sum(), atlas.votes(reach).sum()):
        return shifts[best]
    nearest = lengths[1:].argmin() + 1
    return shifts[nearest] if lengths[nearest] < reach else None


def _candidates(
    ours: np.ndarray, theirs: np.ndarray, votes: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return no shift, then one for each pair of places, with the support of each of our places for each."""
    steps = (theirs - ours[:, None]).reshape(-1, ours.shape[1])

    def poll(shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        misses = squared_distances(shifts, steps).reshape(len(shifts), len(ours), len(theirs))
        nearest = misses.argmin(axis=2)
        least = np.take_along_axis(misses, nearest[..., None], axis=2)[..., 0]
        return nearest + len(theirs) * np.arange(len(ours)), votes * closeness(least, reach)

    # A step fits one pair of places exactly. The mean step of its supporters is fair to all of them.
    agreeing, support = poll(steps)
    weights = np.zeros((1 + len(steps), len(steps)))
    np.put_along_axis(weights[1:], agreeing, support, axis=1)
    np.fill_diagonal(weights[1:], votes.repeat(len(theirs)))  # even if rounding hides it
    shifts = weights @ steps / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    return shifts, poll(shifts)[1] + 1e-12
