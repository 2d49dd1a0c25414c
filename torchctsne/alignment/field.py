"""Closing the gaps that one shift per label leaves, by moves that vary smoothly within each label."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp
from sklearn.utils.extmath import randomized_svd

from .families import find_families
from .geometry import membership, squared_lengths
from .links import DENOISING_STEPS, Linker, ends
from .surroundings import Surroundings

Average = Callable[[np.ndarray], np.ndarray]

_RIGID_ROUNDS = 4
_LOCAL_ROUNDS = 4
_FAMILY_COUNTS = (8, 4, 2, 2)  # the second pair of families splits the labels where the first did not
_FAMILY_ROUNDS = 2
_LAST_ROUNDS = 2
_SMOOTHING_STEPS = 8
_INERTIA = 0.3  # the weight of links per row at which a row moves half as far as they ask
_SIGN_FLIPS = 16
_NUISANCE_AXES = 32
_NUISANCE_LINKS = 2048
_NUISANCE_DAMPING = 2.0


def close_gaps(
    X: np.ndarray, codes: np.ndarray, shifts: np.ndarray, reach: float, rng: np.random.Generator
) -> np.ndarray:
    """Return the rows after their labels' shifts and rounds of linking and moving, from coarse to fine."""
    moved, labels = X + shifts[codes], Surroundings(X, codes, reach)
    original_places, view = labels.average(X, DENOISING_STEPS), moved
    linker = Linker(original_places + shifts[codes], reach)
    for around, average in _rounds(moved, labels, reach):
        links = linker.link(moved, view, around)
        moved += _step(moved, links.balanced, average, rng)
        view = _without_nuisance(moved, original_places, links.mutual, rng)
    return moved


def _rounds(moved: np.ndarray, labels: Surroundings, reach: float) -> Iterator[tuple[Surroundings, Average]]:
    """For each round, the groups to link and what to average their moves over. `moved` changes meanwhile."""

    def local(around: Surroundings) -> tuple[Surroundings, Average]:
        return around, partial(around.average, n_steps=_SMOOTHING_STEPS)

    sums = membership(labels.groups)
    means = sp.csr_array(sums / sums.sum(axis=1)[:, None])
    yield from [(labels, lambda values: (means @ values)[labels.groups])] * _RIGID_ROUNDS
    yield from [local(labels)] * _LOCAL_ROUNDS
    for count in _FAMILY_COUNTS:
        if count < sums.shape[0] and (families := find_families(moved, labels.groups, count)).any():
            yield from [local(Surroundings(moved, families, reach))] * _FAMILY_ROUNDS
    yield from [local(labels)] * _LAST_ROUNDS


def _step(X: np.ndarray, links: sp.csr_array, average: Average, rng: np.random.Generator) -> np.ndarray:
    """Each row's move: the mean pull of the links around it."""
    i, j = ends(links)
    density = average(links.sum(axis=1)) + 1e-9
    # The two ends share a gap between them. A few rows facing many have more links each, and go further.
    shared = links.copy()
    shared.data *= density[i] / (density[i] + density[j])
    pulls = shared @ X - shared.sum(axis=1)[:, None] * X
    return _beyond_chance(pulls, average, rng) / (density + _INERTIA)[:, None]


def _beyond_chance(pulls: np.ndarray, average: Average, rng: np.random.Generator) -> np.ndarray:
    """Average the pulls, less what pulls of random sign give (James-Stein), so that mixed labels stay put."""
    signs = rng.choice(np.array([-1, 1], np.float32), (len(pulls), _SIGN_FLIPS))
    by_chance = squared_lengths(average(signs * np.sqrt(squared_lengths(pulls))[:, None])) / _SIGN_FLIPS
    mean = average(pulls)
    strength = squared_lengths(mean)
    return mean * (np.maximum(strength - by_chance, 0) / (strength + 1e-30))[:, None]


def _without_nuisance(
    X: np.ndarray, original_places: np.ndarray, links: sp.csr_array, rng: np.random.Generator
) -> np.ndarray:
    """X with the axes shortened along which linked rows first differed: they mislead the search the most."""
    total = links.data.sum(dtype=np.float64)
    if total == 0:
        return X
    drawn = np.searchsorted(links.data.cumsum(dtype=np.float64), total * rng.random(_NUISANCE_LINKS))
    i, j = (end.take(drawn, mode="clip") for end in ends(links))
    gaps = original_places[i] - original_places[j]
    _, lengths, axes = randomized_svd(gaps, min(_NUISANCE_AXES, X.shape[1]), n_iter=2, random_state=0)
    excess = lengths**2 / (squared_lengths(gaps).sum() / X.shape[1] + 1e-30)
    return X - (X @ axes.T * (1 - 1 / np.sqrt(1 + _NUISANCE_DAMPING * excess))) @ axes
