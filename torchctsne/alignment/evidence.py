"""How well the labels' centroids fit each other, and how much of that fit is more than chance."""

import numpy as np

from .._kmeans import cluster
from .centroids import Centroids
from .correspondences import Targets
from .geometry import means_by, robust_variance
from .moves import Move

SIGNIFICANT = 4  # standard errors
_FOLDS = 4
_TIGHT = 1e-3  # of the squared radius; a smaller gap is no better


def misfit(centroids: Centroids, positions: np.ndarray, against: np.ndarray | None = None) -> float:
    """The mean log of a centroid's squared gap: half to the usual other label, half to the nearest."""
    ours, gaps = centroids.nearest(positions, against)
    if len(ours) == 0:
        return 0.0
    logs = np.log(gaps + _TIGHT * centroids.squared_radius)
    compared, n_gaps = np.unique(ours, return_counts=True)
    usual = np.bincount(ours, logs)[compared] / n_gaps
    least = centroids.least_of_each(ours, logs)[compared]
    return float(np.average(usual + least, weights=centroids.counts[compared]) / 2)


def shared_shape(centroids: Centroids, positions: np.ndarray) -> float:
    """How much lower the labels' misfit is with each other than with each other's mirror images.

    A label's mirror image about its mean has the same mean and covariance. So laying one cluster on another
    scores about 0, and labels with several clusters in common score 0.15 to 2. Each kept class is mirrored
    on its own.
    """
    cells = centroids.cells
    mirrored = 2 * means_by(cells, positions, centroids.counts)[cells] - positions
    return misfit(centroids, positions, mirrored) - misfit(centroids, positions)


def shared_clusters(centroids: Centroids, positions: np.ndarray, rng: np.random.Generator) -> float:
    """The like of `shared_shape` for clusters that lie symmetrically, and so are their own mirror image.

    Each label is rotated at random in its whitened coordinates, which keeps its mean and covariance too.
    """
    cells = centroids.cells
    scrambled = means_by(cells, positions, centroids.counts)[cells]
    for own in centroids.of_label:
        whitened, spreads, axes = np.linalg.svd(positions[own] - scrambled[own], full_matrices=False)
        rotation = np.linalg.qr(rng.standard_normal((len(spreads),) * 2))[0]
        scrambled[own] += whitened @ rotation * spreads @ axes
    # It counts half, since one cluster that is not Gaussian scores a little too.
    return (misfit(centroids, positions, scrambled) - misfit(centroids, positions)) / 2


def draw_folds(centroids: Centroids, rng: np.random.Generator) -> np.ndarray:
    """Hold out whole regions of each label, or a centroid's close neighbours would vouch for it."""
    regions = [cluster(centroids.positions[own], _FOLDS**2, rng) for own in centroids.of_label]
    return np.concatenate(regions) % _FOLDS


def held_out_misfit(
    centroids: Centroids, positions: np.ndarray, kind: type[Move], targets: Targets, folds: np.ndarray
) -> float:
    """The misfit once each fold is moved by a fit to the other folds. Shrinking all labels gains nothing."""
    moved = positions.copy()

    def move_folds(own: slice) -> None:
        for held in folds[own] == np.unique(folds[own])[:, None]:
            weights = targets.weights[own] * ~held
            move = kind.fit(positions[own], targets.positions[own], weights, centroids.squared_radius)
            moved[own][held] = move(positions[own][held])

    centroids.for_labels(move_folds)
    before, after = (
        sum(robust_variance(at[own]) for own in centroids.of_label) + 1e-12 for at in (positions, moved)
    )
    return misfit(centroids, moved * (before / after) ** 0.5)


def beyond_chance(explained: np.ndarray, X: np.ndarray, n_groups: int) -> np.ndarray:
    """In which columns of X so many groups explain a greater sum of squares than random ones would."""
    freedom = max(n_groups - 1, 1)
    return explained > X.var(axis=0, dtype=np.float64) * (freedom + SIGNIFICANT * np.sqrt(2 * freedom))
