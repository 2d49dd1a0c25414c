"""Generated sets for the removal table: known clusters, seen through labels that distort them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm


class LabelledSet(NamedTuple):
    X: np.ndarray
    prior: np.ndarray  # the label to factor out
    target: np.ndarray  # what should stay visible; for scoring only


class Distortion(NamedTuple):
    """What each label does to its rows. Lengths are in units of the distance between clusters."""

    shift: float = 1.0
    offset: float = 0.0  # a further shift of each cluster
    angle: float = 0.0  # of a rotation, in radians
    scaling: float = 0.0  # the standard deviation of the log of a factor


def make_clusters(
    counts: np.ndarray,
    distortion: Distortion,
    rng: np.random.Generator,
    n_features: int = 30,
    separation: float = 12.0,
) -> LabelledSet:
    """Gaussian clusters of unequal shapes, where label l has `counts[l, c]` rows of cluster c."""
    n_clusters = counts.shape[1]
    prior, target = np.divmod(rng.permutation(np.repeat(np.arange(counts.size), counts.ravel())), n_clusters)
    centres = _vectors(n_clusters, n_features, separation / np.sqrt(2), rng)
    widths = rng.lognormal(0, 0.25, centres.shape)
    X = centres[target] + widths[target] * rng.standard_normal((len(target), n_features))
    return distort(LabelledSet(X, prior, target), distortion, separation, rng)


def distort(data: LabelledSet, distortion: Distortion, unit: float, rng: np.random.Generator) -> LabelledSet:
    """Rotate, scale and shift the rows of each label in a way of its own."""
    X, n_features = data.X.copy(), data.X.shape[1]
    for label in np.unique(data.prior):
        rows = data.prior == label
        if distortion.angle:
            skew = np.triu(rng.standard_normal((n_features, n_features)), 1)
            X[rows] = X[rows] @ expm((skew - skew.T) * distortion.angle / np.sqrt(2 * n_features))
        X[rows] *= rng.lognormal(0, distortion.scaling)
        # Two independent vectors lie √2 of their length apart.
        offsets = _vectors(data.target.max() + 1, n_features, distortion.offset * unit / np.sqrt(2), rng)
        X[rows] += offsets[data.target[rows]] + _vectors(
            1, n_features, distortion.shift * unit / np.sqrt(2), rng
        )
    return data._replace(X=X.astype(np.float32))


def even(n_labels: int, distortion: Distortion, rng: np.random.Generator) -> LabelledSet:
    return make_clusters(np.full((n_labels, 6), 300 // n_labels), distortion, rng)


def uneven(n_labels: int, distortion: Distortion, rng: np.random.Generator, **shape: int) -> LabelledSet:
    """Labels of very different sizes, each of which has much of a few clusters and little of the rest."""
    sizes = rng.lognormal(0, 1, n_labels)
    shares = rng.dirichlet(np.full(8, 0.4), n_labels)
    return make_clusters(
        rng.multinomial(20 + (2400 * sizes / sizes.sum()).astype(int), shares), distortion, rng, **shape
    )


def private_clusters(rng: np.random.Generator) -> LabelledSet:
    """Three labels share three clusters, and each has a large one to itself."""
    counts = np.hstack([np.full((3, 3), 100), 250 * np.eye(3, dtype=int)])
    return make_clusters(counts, Distortion(offset=0.25), rng)


def chain(rng: np.random.Generator) -> LabelledSet:
    """Each label has three clusters, and shares two with the next."""
    counts = 100 * sum(np.eye(6, 8, step, dtype=int) for step in range(3))
    return make_clusters(np.asarray(counts), Distortion(offset=0.15), rng)


def strangers(rng: np.random.Generator) -> LabelledSet:
    """Two labels share their clusters. Two more share none with anyone."""
    counts = 150 * np.eye(3, dtype=int)[[0, 0, 1, 2]].repeat(3, axis=1)
    return make_clusters(counts, Distortion(shift=0.5), rng)


def tiny_labels(rng: np.random.Generator) -> LabelledSet:
    counts = rng.multinomial([900, 600, 30, 20, 12, 8, 5, 3, 2, 1], np.full(5, 0.2))
    return make_clusters(counts, Distortion(offset=0.15), rng)


def thousand_labels(rng: np.random.Generator) -> LabelledSet:
    return make_clusters(rng.multinomial(np.full(1000, 8), np.full(5, 0.2)), Distortion(), rng)


def two_families(rng: np.random.Generator) -> LabelledSet:
    """Twelve donors, measured by two techniques that differ far more than the donors do."""
    data = make_clusters(np.full((2, 6), 200), Distortion(offset=0.45), rng)
    donors = 6 * data.prior + rng.integers(6, size=len(data.prior))
    return distort(data._replace(prior=donors), Distortion(shift=0.15), 12, rng)


def trajectory(rng: np.random.Generator) -> LabelledSet:
    """A curve without gaps, of which each label favours another stretch. The target is the stage."""
    prior = np.repeat(np.arange(4), 500)
    time = rng.beta(np.array([1, 1, 2, 3])[prior], np.array([1, 3, 2, 1])[prior])
    waves = np.cos(np.pi * time[:, None] * np.arange(1, 5)) / np.arange(1, 5)
    X = waves @ _vectors(4, 30, 16, rng) + rng.standard_normal((len(time), 30))
    return distort(LabelledSet(X, prior, (6 * time).astype(int)), Distortion(angle=0.15), 12, rng)


def _vectors(count: int, n_features: int, length: float, rng: np.random.Generator) -> np.ndarray:
    directions = rng.standard_normal((count, n_features))
    return length * directions / np.linalg.norm(directions, axis=1, keepdims=True)


_EVERYTHING = Distortion(offset=0.3, angle=0.25, scaling=0.1)

FAMILY: dict[str, Callable[[np.random.Generator], LabelledSet]] = {
    "already mixed": partial(uneven, 5, Distortion(shift=0)),
    "far shifts": partial(uneven, 4, Distortion(shift=6)),
    "rotations": partial(even, 4, Distortion(angle=0.6)),
    "scalings": partial(even, 4, Distortion(scaling=0.3)),
    "cluster offsets": partial(even, 4, Distortion(offset=0.6)),
    "3 uneven labels": partial(uneven, 3, _EVERYTHING),
    "20 uneven labels": partial(uneven, 20, _EVERYTHING),
    "close clusters": partial(uneven, 10, _EVERYTHING, separation=7),
    "5 features": partial(uneven, 8, _EVERYTHING, n_features=5),
    "private clusters": private_clusters,
    "chain": chain,
    "strangers": strangers,
    "tiny labels": tiny_labels,
    "1,000 labels": thousand_labels,
    "two families": two_families,
    "trajectory": trajectory,
}


def generate(name: str, seed: int = 0) -> LabelledSet:
    return FAMILY[name](np.random.default_rng(seed))
