"""The course of an alignment: the best start, then each kind of move for which there is evidence."""

from collections.abc import Sequence

import numpy as np
from sklearn.utils.extmath import randomized_svd

from .._labels import members_of
from .evidence import SIGNIFICANT, beyond_chance, draw_folds, held_out_overlap, overlap, separation
from .geometry import means_by, robust_variance
from .links import ask
from .moves import Fit, Move, bend, shift, turn
from .sites import FEWEST_SITES, Sites
from .vote import find_shifts

_SAMPLE = 4096  # rows of a label that make its sites; also the sites, and the witnesses, of all labels
_MOST_SITES = 256  # of one label
_AXES = 64  # wider rows are turned and bent in their principal components
_ROUNDS = 3  # of linking and moving
_NO_OVERLAP = 1e-3
_CLEAR_GAIN = 1.02  # a shift must beat each more modest one by this factor


def moved_together(X: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return standardised rows after alignment, or X itself if nothing speaks for moving them."""
    rng = np.random.default_rng(0)  # the result depends on the data alone
    members = members_of(codes)
    share = max(FEWEST_SITES, _SAMPLE // len(members))
    chosen = [rng.permutation(own)[: min(_SAMPLE, share * _SAMPLE // _MOST_SITES)] for own in members]
    witnesses = np.concatenate(
        [
            own[: max(share, _SAMPLE * size // len(X))]
            for own, size in zip(chosen, np.bincount(codes), strict=True)
        ]
    )

    def apart(seen: np.ndarray) -> float:
        return separation(seen, codes[witnesses])

    if (at_first := apart(X[witnesses])) < SIGNIFICANT:
        return X
    samples = [X[own] for own in chosen]
    variance, means = _usual_variance(samples), _distinct_means(X, codes)
    if apart(X[witnesses] - means[codes[witnesses]]) < SIGNIFICANT:
        return X - means[codes]

    sites = Sites(samples, min(share, _MOST_SITES), variance, rng)
    shifts = _best_start(sites, [np.zeros_like(means), find_shifts(samples, variance, rng), -means])
    if shifts is None:
        return X
    rows, places = X + shifts[codes], sites.places + shifts[sites.labels]
    axes = _leading_axes(places)
    flat, places, folds = rows @ axes.T, places @ axes.T, draw_folds(sites, rng)
    moved, now = flat, apart(flat[witnesses])
    for fit in (turn, bend):
        if now >= SIGNIFICANT and _beats_a_shift(sites, places, fit, folds):
            moves = _settle(sites, places, fit)
            then = apart(_apply(moves, moved[witnesses], codes[witnesses]))
            # Any move at all parts the labels of rows that repeat. A bend is only worth it if it mixes them.
            if then < now + (SIGNIFICANT if fit is turn else -1):
                moved, places, now = _apply(moves, moved, codes), _apply(moves, places, sites.labels), then
    return rows + (moved - flat) @ axes if now < at_first + SIGNIFICANT else X


def _usual_variance(samples: list[np.ndarray]) -> float:
    """Within a label. The upper quartile passes over labels of one cluster, which tell no distance of two."""
    variances = np.repeat(list(map(robust_variance, samples)), list(map(len, samples)))
    return max(float(np.quantile(variances, 0.75)), 1e-12)


def _distinct_means(X: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Each label's mean, in the columns where they differ beyond chance. The rest keep their ties."""
    sizes, means = np.bincount(codes), means_by(codes, X)
    differences = sizes @ (means - sizes @ means / len(X)) ** 2
    return means * beyond_chance(differences, X, len(sizes))


def _best_start(sites: Sites, starts: list[np.ndarray]) -> np.ndarray | None:
    """Each label's shift: the start that overlays them best, refined. None if none overlays them at all."""
    best, score = None, _NO_OVERLAP
    for shifts in starts:
        if (new := overlap(sites, sites.places + shifts[sites.labels])) > _CLEAR_GAIN * score:
            best, score = shifts, new
    if best is None:
        return None
    refined = _apply(_settle(sites, sites.places + best[sites.labels], shift), best, np.arange(len(best)))
    return refined if overlap(sites, sites.places + refined[sites.labels]) > _CLEAR_GAIN * score else best


def _leading_axes(places: np.ndarray) -> np.ndarray:
    if places.shape[1] <= _AXES:
        return np.eye(places.shape[1], dtype=places.dtype)
    return randomized_svd(places - places.mean(axis=0), _AXES, random_state=0)[2]


def _beats_a_shift(sites: Sites, places: np.ndarray, fit: Fit, folds: np.ndarray) -> bool:
    requests = ask(sites, places, places, bold=fit is turn)
    plain, supple = (held_out_overlap(sites, places, kind, requests, folds) for kind in (shift, fit))
    return supple > plain


def _settle(sites: Sites, start: np.ndarray, fit: Fit) -> list[Move]:
    """Link and move in turns. A turn is rigid and has proved itself, so a few wrong links do it no harm."""
    places = start
    for _ in range(_ROUNDS):
        targets, weights = ask(sites, start, places, bold=fit is turn)
        moves = [fit(start[own], targets[own], weights[own], sites.reach) for own in sites.of_label]
        places = _apply(moves, start, sites.labels)
    return moves


def _apply(moves: Sequence[Move], rows: np.ndarray, codes: np.ndarray) -> np.ndarray:
    moved = np.empty_like(rows)
    for move, members in zip(moves, members_of(codes), strict=True):
        for block in np.array_split(members, len(members) // _SAMPLE + 1):
            moved[block] = move(rows[block])
    return moved
