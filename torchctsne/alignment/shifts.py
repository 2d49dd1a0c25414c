"""Each label's shift, and the evidence for it.

A fitted shift can always lay one cluster on another, so that proves nothing. Labels that share several
clusters are shifted until those coincide. Otherwise only what already overlaps is drawn together.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._arrays import squared_lengths
from .._labels import UNKNOWN, one_hot
from .additive import fit_effects
from .centroids import Centroids
from .correspondences import FEW, register
from .evidence import beyond_chance, misfit, shared_shape
from .geometry import means_by
from .moves import Shift
from .sample import Sample
from .vote import Votes, find_shifts

SHARED_CLUSTERS, SHARED_SHAPE, KEPT_CLASSES = "shared clusters", "shared shape", "kept classes"
OVERLAP, ASSUMED = "overlap", "assumed"

_SHAPE = 0.12  # the `shared_shape` that counts as evidence
_DISTINCT = 0.35  # the spread of matched modes that does, as a long cluster may reach less
_OVERLAPPING = 4  # times the squared distance between neighbouring rows
_MEETING = 2 / 3  # in local mixing
_GAIN = 0.02  # in misfit, for which links may refine the vote
_AGREEING = 0.05  # of the shifts' sum of squares
_FAINT = 0.05  # of the variance, which kept classes must explain to vouch for the means
_CLEAR = 0.25  # the same, to vouch for them in every direction
_MOST_COMPOSITION = 10  # times the variance within labels: the most by which their contents part their means


class Start(NamedTuple):
    shifts: np.ndarray
    evidence: str
    limit: float  # on the squared distance that a link may span from here on

    @property
    def is_unlimited(self) -> bool:
        """Whether the evidence allows links of any length."""
        return self.limit == np.inf


def choose_shifts(sample: Sample, centroids: Centroids, mixing: float, rng: np.random.Generator) -> Start:
    """The vote's shifts, unless there is a reason to match the labels' means and that fits better.

    `mixing` is the labels' local mixing as they lie.
    """
    votes, centring = find_shifts(sample.of_label, centroids.variance, rng), _centring(sample)
    centred_shape = _shape(centroids, centring)
    start, voted_shape = _from_votes(votes, sample, centroids, mixing, centred_shape)

    steps = [move.step for move in register(centroids, centroids.shifted(start.shifts), Shift, start.limit)]
    fit, centred_fit = _misfit(centroids, start.shifts + steps), _misfit(centroids, centring)
    shifts = start.shifts + steps if fit < _misfit(centroids, start.shifts) - _GAIN else start.shifts

    are_alike = centred_fit < fit + _GAIN and _agree(shifts, centring, sample.codes)
    tears = _some_coincide(centroids, shifts) and not _some_coincide(centroids, centring)
    fits_better = centred_fit < fit and not tears
    explained = _explained_by_classes(sample, centring)
    overlays_classes = _explained_by_classes(sample, shifts) < explained - _CLEAR
    if are_alike or overlays_classes or (fits_better and centred_shape > voted_shape - _SHAPE):
        if explained > _CLEAR:
            return Start(centring, KEPT_CLASSES, np.inf)
        if explained > _FAINT and not are_alike:  # faint classes are only a part of what the labels hold
            return Start(_without_composition(centring, sample), KEPT_CLASSES, np.inf)
    if are_alike:  # the means are the more exact
        return start._replace(shifts=centring)
    if fits_better and centred_shape > _SHAPE:
        return Start(centring, SHARED_SHAPE, start.limit)

    guesses = _within_classes(votes.guesses, sample)
    if _is_lassoed(centroids, shifts) and _misfit(centroids, guesses) < min(centred_fit, fit):
        return Start(guesses, ASSUMED, start.limit)
    evidence = start.evidence
    if centred_fit < fit and _most_meet(centroids, centring) and not _most_meet(centroids, shifts):
        shifts, evidence = centring, ASSUMED
    return Start(
        _without_composition(shifts, sample) if start.evidence == OVERLAP else shifts, evidence, start.limit
    )


def _from_votes(
    votes: Votes, sample: Sample, centroids: Centroids, mixing: float, centred_shape: float
) -> tuple[Start, float]:
    """The vote's shifts as far as they are supported, and the shape that the labels share under them."""
    shifts = _within_classes(votes.shifts, sample)
    unmoved_shape, shape = _shape(centroids, 0 * shifts), _shape(centroids, shifts)
    if unmoved_shape > max(shape, 0) + _SHAPE / 2:  # the vote would tear what coincides
        shifts, shape = 0 * shifts, unmoved_shape
    short = min(_OVERLAPPING * centroids.noise + 1e-12, centroids.squared_radius)

    # The vote picks what fits best, so its own shape proves something only if distinct clusters carry it.
    is_distinct = votes.spreads > _DISTINCT
    has_clusters = shape > _SHAPE or _holds_for_most(_are_hollow(centroids), centroids)
    if (has_clusters and _holds_for_most(is_distinct, centroids)) or max(
        unmoved_shape, centred_shape
    ) > _SHAPE:
        # Labels that mostly meet as they lie call for no long move, and long links would slide them along.
        is_at_rest = mixing > _MEETING and not shifts.any()
        return Start(shifts, SHARED_CLUSTERS, short if is_at_rest else np.inf), shape
    shifts[~is_distinct] = shifts[is_distinct].mean(axis=0) if is_distinct.any() else 0
    return Start(shifts, OVERLAP, short), shape


def _misfit(centroids: Centroids, shifts: np.ndarray) -> float:
    return misfit(centroids, centroids.shifted(shifts))


def _shape(centroids: Centroids, shifts: np.ndarray) -> float:
    return shared_shape(centroids, centroids.shifted(shifts))


def _is_lassoed(centroids: Centroids, shifts: np.ndarray) -> bool:
    """Whether one of two labels is a cluster apart from the rest, or in a void within it."""
    is_hollow = _are_hollow(centroids)
    if len(shifts) > 2 or is_hollow.all() or _some_coincide(centroids, shifts):
        return False
    return bool(is_hollow.any()) or not _most_meet(centroids, shifts)


def _centring(sample: Sample) -> np.ndarray:
    """The shifts that give all labels the same mean, within each kept class."""
    X, codes, classes = sample.X, sample.codes, sample.classes
    if (classes != UNKNOWN).any():
        return -fit_effects(X, [one_hot(codes, codes.max() + 1)], given=classes)[0]
    sizes, means = np.bincount(codes), means_by(codes, X)
    # A shift of mere chance would only part equal rows, so a column with ties needs a clear one.
    differences = sizes @ (means - sizes @ means / len(X)) ** 2
    has_ties = (np.diff(np.sort(X[sample.validation], axis=0), axis=0) == 0).mean(axis=0) > 0.98
    return -means * (beyond_chance(differences, X, len(sizes)) | ~has_ties)


def _within_classes(shifts: np.ndarray, sample: Sample) -> np.ndarray:
    """Groups of labels that have no kept class in common are not shifted against each other."""
    if (sample.classes == UNKNOWN).all():
        return shifts
    held = one_hot(sample.codes, len(shifts)).T @ one_hot(sample.classes, sample.classes.max() + 1)
    groups = connected_components(held @ held.T)[1]
    is_free = held.sum(axis=1) == 0
    groups = np.unique(
        np.where(is_free, np.bincount(groups[sample.codes]).argmax(), groups), return_inverse=True
    )[1]
    return shifts - means_by(groups, shifts, np.bincount(sample.codes))[groups]


def _agree(shifts: np.ndarray, centring: np.ndarray, codes: np.ndarray) -> bool:
    shares = np.bincount(codes) / len(codes)
    difference, whole = (
        shares @ squared_lengths(each - shares @ each) for each in (shifts - centring, centring)
    )
    return difference < _AGREEING * whole


def _explained_by_classes(sample: Sample, shifts: np.ndarray) -> float:
    """The share of the shifted rows' variance that lies between the kept classes."""
    rows = sample.validation[sample.classes[sample.validation] != UNKNOWN]
    if len(rows) == 0:
        return 0.0
    shifted = sample.X[rows] + shifts[sample.codes[rows]]
    classes = np.unique(sample.classes[rows], return_inverse=True)[1]
    left = (shifted - means_by(classes, shifted)[classes]).var(axis=0).sum()
    return float(1 - left / (shifted.var(axis=0).sum() + 1e-30))


def _holds_for_most(of_label: np.ndarray, centroids: Centroids) -> bool:
    """Whether the labels of which something is true hold at least half of the rows."""
    return np.average(of_label[centroids.labels], weights=centroids.counts) >= 0.5


def _are_hollow(centroids: Centroids) -> np.ndarray:
    """Which labels have a void at their mean, as two clusters do and one long cluster does not."""
    means = means_by(centroids.labels, centroids.positions, centroids.counts)
    squares = squared_lengths(centroids.positions - means[centroids.labels])
    nearest = np.minimum.reduceat(squares, [own.start for own in centroids.of_label])
    return nearest > centroids.spacing


def _some_coincide(centroids: Centroids, shifts: np.ndarray) -> bool:
    """Whether a few centroids lie as near to another label as to their own."""
    return bool(np.mean(centroids.best_gaps(centroids.shifted(shifts)) < centroids.spacing) > FEW)


def _most_meet(centroids: Centroids, shifts: np.ndarray) -> bool:
    """Whether most labels have a cluster within reach of another's."""
    is_near = centroids.best_gaps(centroids.shifted(shifts)) < centroids.squared_radius
    return _holds_for_most(np.bincount(centroids.labels, is_near) > 0, centroids)


def _without_composition(shifts: np.ndarray, sample: Sample) -> np.ndarray:
    """Shrink the shifts along the directions in which rows vary within labels (a Wiener filter).

    Along those, labels also differ by what they hold: older people, or more of one kind. The other
    directions show how large the labels' own effects are.
    """
    deviations = np.vstack([rows - rows.mean(axis=0) for rows in sample.of_label])
    variances, axes = np.linalg.eigh(deviations.T @ deviations / len(deviations))
    structure = np.maximum(variances - np.median(variances), 0)
    shares = np.bincount(sample.codes) / len(sample.codes)
    along = (shifts - shares @ shifts) @ axes
    observed = shares @ along**2
    effects = np.maximum(np.median(observed), observed - _MOST_COMPOSITION * structure)
    return (along * effects / (effects + structure + 1e-30) @ axes.T).astype(shifts.dtype)
