"""What decides whether a step of alignment is kept."""

import numpy as np
import torch

from ..neighbours import nearest_neighbours
from .geometry import NEIGHBOURS, closeness, k_means, robust_variance
from .links import Requests
from .moves import Fit
from .sites import Gaps, Sites

SIGNIFICANT = 4  # standard errors
_FOLDS = 4


def overlap(sites: Sites, places: np.ndarray) -> float:
    """How close the sites lie to their nearest in each other label, from 0 to 1.

    Two labels score only as far as some of their sites coincide, and most are at least close. Beyond that,
    nearer is no better.
    """

    def of_pairs(gaps: Gaps) -> tuple[float, float]:
        n_pairs_of_sites = (gaps.sites >= 0).sum(axis=2).prod(axis=0)
        tight, loose = (
            (gaps.masses * closeness(gaps.nearest, reach)).sum(axis=(0, 2))
            for reach in (sites.reach, 2 * sites.reach)
        )
        return n_pairs_of_sites @ np.sqrt(tight * loose) / 2, n_pairs_of_sites.sum()

    return float(np.divide(*np.sum(sites.compare(places, of_pairs), axis=0)))


def draw_folds(sites: Sites, rng: np.random.Generator) -> np.ndarray:
    """Deal out whole regions of each label, or a site's close neighbours would vouch for it."""
    return np.concatenate([k_means(sites.places[own], _FOLDS**2, rng) % _FOLDS for own in sites.of_label])


def held_out_overlap(
    sites: Sites, places: np.ndarray, fit: Fit, requests: Requests, folds: np.ndarray
) -> float:
    """The overlap once each fold is moved as the other folds ask. Shrinking all labels gains nothing."""
    moved = places.copy()
    for own in sites.of_label:
        for held in folds[own] == np.unique(folds[own])[:, None]:
            move = fit(places[own], requests.targets[own], requests.weights[own] * ~held, sites.reach)
            moved[own][held] = move(places[own][held])
    before, after = (
        sum(robust_variance(at[own]) for own in sites.of_label) + 1e-12 for at in (places, moved)
    )
    return overlap(sites, moved * (before / after) ** 0.5)


def beyond_chance(explained: np.ndarray, X: np.ndarray, n_groups: int) -> np.ndarray:
    """In which columns of X so many groups explain a greater sum of squares than random ones would."""
    freedom = max(n_groups - 1, 1)
    return explained > X.var(axis=0, dtype=np.float64) * (freedom + SIGNIFICANT * np.sqrt(2 * freedom))


def separation(rows: np.ndarray, codes: np.ndarray) -> float:
    """By how many standard errors rows have more neighbours of their own label than chance gives them.

    That is of all labels together, or of the worst one if that is more.
    """
    k, sizes = min(NEIGHBOURS, len(rows) - 1), np.bincount(codes)
    neighbours = nearest_neighbours(torch.from_numpy(rows), k).indices
    found = np.bincount(codes, (codes[neighbours] == codes[:, None]).mean(axis=1)) / sizes
    # The arcsine evens out a share's variance. Neighbours are mostly mutual, and so count half.
    gaps = np.arcsin(np.sqrt(found)) - np.arcsin(np.sqrt((sizes - 1) / (len(rows) - 1)))
    excess = 2 * np.sqrt(sizes * k / 2) * gaps
    return float(max(excess.max(), excess.sum() / np.sqrt(len(excess))))
