"""Small tools for groups of rows, and the distances between them."""

import numpy as np
import scipy.sparse as sp

from .._arrays import median_row, squared_lengths
from .._compiled import for_blocks

NEIGHBOURS = 6  # of a centroid, which warp with it
_FARTHEST = 1e6  # in typical distances from the centre; squares of more could overflow


def standardise(X: np.ndarray, centre: np.ndarray, unit: float) -> np.ndarray:
    """Return X in float32, from the centre and in the unit."""
    standard = np.empty(X.shape, np.float32)

    def rescale(rows: slice) -> None:
        standard[rows] = ((X[rows] - centre) / unit).clip(-_FARTHEST, _FARTHEST)

    for_blocks(rescale, len(X), _block_size(X))
    return standard


def centre_and_unit(X: np.ndarray) -> tuple[np.ndarray, float]:
    """The median row, and the length that puts the typical row about 1 from it."""
    centre = median_row(X[:: len(X) // 1000 + 1]).astype(np.float64)
    extents = np.concatenate(
        for_blocks(lambda rows: abs(X[rows] - centre).max(axis=1), len(X), _block_size(X))
    )
    return centre, float(np.median(extents[extents > 0])) if extents.any() else 1.0


def _block_size(X: np.ndarray) -> int:
    return 2**16 // X.shape[1] + 1


def squared_distances(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """From each row of A to each of B, or the same for each pair of matrices in two stacks."""
    squares = (-2 * A) @ B.swapaxes(-1, -2)
    squares += squared_lengths(A)[..., None]
    squares += squared_lengths(B)[..., None, :]
    return np.maximum(squares, 0, out=squares)


def closeness(squared_distance: np.ndarray, squared_radius: float) -> np.ndarray:
    """Tukey's weight: 1 at no distance, and exactly 0 once the squared distance is `squared_radius`."""
    return np.square(1 - np.minimum(squared_distance, squared_radius) / squared_radius)


def robust_variance(X: np.ndarray) -> float:
    """The total variance of the rows, without those far outside the rest."""
    squares = squared_lengths(X - median_row(X))
    bound = 25 * np.sort(squares)[int(0.9 * (len(X) - 1))]
    return float((X[squares <= bound] if len(X) > 2 and bound else X).var(axis=0, dtype=np.float64).sum())


def means_by(codes: np.ndarray, X: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """The mean row of each code."""
    weights = np.ones(len(codes)) if weights is None else weights
    sums = sp.csr_array((weights, (codes, np.arange(len(codes))))) @ X
    return (sums / np.bincount(codes, weights)[:, None]).astype(X.dtype)
