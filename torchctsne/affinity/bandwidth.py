"""Fitting each point's Gaussian to a perplexity."""

import math

import numpy as np

from .._compiled import compiled, for_ranges, inlined
from .._compiled.lanes import Value

_TOLERANCE = 1e-7  # on the entropy
_MAX_STEPS = 200
_NEGLIGIBLE = 1e-20  # smaller shares become 0: they would end up subnormal, and slow all arithmetic


def conditional_probabilities(
    distances: np.ndarray, perplexities: list[float], dtype: np.dtype
) -> np.ndarray:
    """Return p_j|i for rows of distances, averaged over the perplexities. Infinite distances get 0."""
    probabilities = np.zeros(distances.shape, dtype)

    def fit(start: int, stop: int) -> None:
        gaps, weights = np.empty((2, distances.shape[1]))
        rows = slice(start, stop)
        _fit_rows(distances[rows], np.array(perplexities), gaps, weights, probabilities[rows])

    for_ranges(fit, len(distances), at_least=64)
    return probabilities


@inlined
def _fill_gaps(distances: Value, gaps: Value) -> tuple[int, int]:
    """Write d² − min d², as a share of the largest d². Count the finite ones, and those that are 0."""
    nearest, farthest = np.inf, 1e-300
    for distance in distances:
        nearest = min(nearest, distance)
        farthest = max(farthest, distance) if distance < np.inf else farthest
    n_finite = n_tied = 0
    for j in range(len(distances)):
        gaps[j] = (distances[j] - nearest) / farthest * ((distances[j] + nearest) / farthest)
        n_finite += distances[j] < np.inf
        n_tied += gaps[j] == 0
    return n_finite, n_tied


@inlined
def _weigh(gaps: Value, precision: float, weights: Value) -> tuple[float, float, float]:
    """Write exp(−precision · gap). Return their sum, their entropy, and minus its slope in log precision."""
    total = first = second = 0.0
    for j in range(len(gaps)):
        energy = precision * gaps[j]
        weights[j] = 0.0
        if energy < 700:
            weights[j] = math.exp(-energy)
            total, first, second = (
                total + weights[j],
                first + weights[j] * energy,
                second + weights[j] * energy**2,
            )
    mean = first / total
    return total, math.log(total) + mean, second / total - mean * mean


@inlined
def _solve(gaps: Value, entropy_wanted: float, log_precision: float, weights: Value) -> float:
    """Newton's method on the log precision, within a bracket that it narrows. Return the weights' sum."""
    low, high, total = -np.inf, np.inf, 1.0
    for _ in range(_MAX_STEPS):
        total, entropy, slope = _weigh(gaps, math.exp(log_precision), weights)
        excess = entropy - entropy_wanted
        if abs(excess) < _TOLERANCE:
            break
        low, high = (log_precision, high) if excess > 0 else (low, log_precision)
        log_precision += min(max(excess / max(slope, 1e-300), -3.0), 3.0)
        if not low < log_precision < high:
            log_precision = (low + high) / 2
    return total


@compiled
def _fit_rows(distances: Value, perplexities: Value, gaps: Value, weights: Value, out: Value) -> None:
    for row in range(len(distances)):
        n_finite, n_tied = _fill_gaps(distances[row], gaps)
        if n_finite == 0:
            continue
        for perplexity in perplexities:
            if n_tied >= perplexity:  # no Gaussian is narrow enough: the nearest share everything
                total = _weigh(gaps, 1e300, weights)[0]
            elif n_finite <= perplexity:  # none is wide enough
                total = _weigh(gaps, 1e-300, weights)[0]
            else:
                typical_gap = gaps[int(perplexity)]
                start = math.log(3 / typical_gap) if 0 < typical_gap < np.inf else 0.0
                total = _solve(gaps, math.log(perplexity), start, weights)
            for j in range(len(weights)):
                if weights[j] > _NEGLIGIBLE * total:
                    out[row, j] += weights[j] / (total * len(perplexities))
