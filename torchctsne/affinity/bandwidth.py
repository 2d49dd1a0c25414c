"""Fitting each point's Gaussian to a perplexity."""

import math

import numpy as np

from .._compiled import compiled, for_ranges, inlined
from .._compiled.elementary import exp
from .._compiled.lanes import WIDTH, Value, as_records, load, repeat, store, sum_lanes

_TOLERANCE = 1e-7  # on the entropy
_MAX_STEPS = 200
_NEGLIGIBLE = 1e-20  # smaller shares become 0: they would end up subnormal, and slow all arithmetic
_SHARPEST = 1e300  # precision
_GAPS, _COUNTS, _WEIGHTS = range(3)


def conditional_probabilities(
    distances: np.ndarray, perplexities: list[float], dtype: np.dtype
) -> np.ndarray:
    """Return p_j|i for rows of distances, averaged over the perplexities. Infinite distances get 0."""
    probabilities = np.zeros(distances.shape, dtype)

    def fit(start: int, stop: int) -> None:
        # A row's gaps, which of them count, and their weights: as plain numbers, and again as SIMD packets.
        plain = np.zeros((3, -(-distances.shape[1] // WIDTH) * WIDTH))
        packed, rows = as_records(plain.reshape(-1, WIDTH)).reshape(3, -1), slice(start, stop)
        _fit_rows(distances[rows], np.array(perplexities), *plain, packed, probabilities[rows])

    for_ranges(fit, len(distances), at_least=64)
    return probabilities


@inlined
def _fill_gaps(distances: Value, gaps: Value, counts: Value) -> tuple[int, int]:
    """Write d² − min d², as a share of the largest d². Count the finite ones, and those that are 0."""
    nearest, farthest = np.inf, 1e-300
    for distance in distances:
        nearest = distance if distance < nearest else nearest
        farthest = distance if farthest < distance < np.inf else farthest
    n_finite, n_tied, scale = 0, 0, 1 / farthest
    for j in range(len(distances)):
        is_finite, excess = distances[j] < np.inf, (distances[j] - nearest) * scale
        gap = excess * (excess + nearest * scale * 2) if is_finite else 1.0
        gaps[j], counts[j], n_finite, n_tied = gap, is_finite, n_finite + is_finite, n_tied + (gap == 0)
    return n_finite, n_tied


@inlined
def _weigh(packed: Value, precision: float) -> tuple[float, float, float]:
    """Write exp(−precision · gap). Return their sum, their entropy, and minus its slope in log precision."""
    totals = firsts = seconds = repeat(0.0)
    for at in range(packed.shape[1]):
        energy = precision * load(packed[_GAPS, at].position)
        weight = exp(0 - energy) * load(packed[_COUNTS, at].position)
        store(packed[_WEIGHTS, at].position, weight)
        totals, firsts, seconds = (
            totals + weight,
            firsts + weight * energy,
            seconds + weight * energy * energy,
        )
    total = sum_lanes(totals)[0]
    mean = sum_lanes(firsts)[0] / total
    return total, math.log(total) + mean, sum_lanes(seconds)[0] / total - mean * mean


@inlined
def _solve(packed: Value, entropy_wanted: float, log_precision: float) -> float:
    """Newton's method on the log precision, within a bracket that it narrows. Return the weights' sum."""
    low, high, total = -np.inf, np.inf, 1.0
    for _ in range(_MAX_STEPS):
        total, entropy, slope = _weigh(packed, min(math.exp(log_precision), _SHARPEST))
        excess = entropy - entropy_wanted
        if abs(excess) < _TOLERANCE:
            break
        low, high = (log_precision, high) if excess > 0 else (low, log_precision)
        log_precision += min(max(excess / max(slope, 1e-300), -3.0), 3.0)
        if not low < log_precision < high:
            log_precision = (low + high) / 2
    return total


@compiled
def _fit_rows(
    distances: Value,
    perplexities: Value,
    gaps: Value,
    counts: Value,
    weights: Value,
    packed: Value,
    out: Value,
) -> None:
    for row in range(len(distances)):
        n_finite, n_tied = _fill_gaps(distances[row], gaps, counts)
        if n_finite == 0:
            continue
        for perplexity in perplexities:
            if n_tied < perplexity < n_finite:
                typical_gap = gaps[int(perplexity)]  # if the row is sorted
                start = math.log(3 / typical_gap) if typical_gap > 1 / _SHARPEST else 0.0
                total = _solve(packed, math.log(perplexity), start)
            else:  # no Gaussian is wide enough, or none is narrow enough and the nearest share everything
                total = _weigh(packed, _SHARPEST if n_tied >= perplexity else 0.0)[0]
            share = 1 / (total * len(perplexities))
            for j in range(out.shape[1]):
                out[row, j] += weights[j] * share if weights[j] > _NEGLIGIBLE * total else 0.0
