"""Drawing samples by their content, so that the order of the rows has no influence on a fit."""

import numpy as np

from .._arrays import median_row, squared_lengths
from .._compiled import for_blocks
from .._labels import members_of
from .constants import FEWEST_PER_BATCH, OUTLYING, SAMPLES

_BLOCK = 2**16  # entries


def priorities(X: np.ndarray) -> np.ndarray:
    """A rank for each row that looks random, but follows from its values. Equal rows have the same rank.

    The rows are sorted along a fixed direction, so scaling or shifting X changes nothing.
    """
    direction = np.random.default_rng(0).standard_normal(X.shape[1])
    positions = for_blocks(lambda rows: (X[rows] * direction).sum(axis=1), len(X), _BLOCK // X.shape[1] + 1)
    distinct, ranks = np.unique(np.concatenate(positions), return_inverse=True)
    return np.random.default_rng(0).permutation(len(distinct))[ranks]


def draw(priority: np.ndarray, codes: np.ndarray) -> list[np.ndarray]:
    """Some distinct rows of each code that occurs. The lists, and their rows, come in an order of content."""
    order = priority.argsort()
    batches = [order[rows] for rows in members_of(codes[order] + 1)[1:] if len(rows)]
    batches = [rows[np.diff(priority[rows], prepend=-1) > 0] for rows in batches]
    batches.sort(key=lambda rows: (priority[rows[0]], priority[rows].sum()))

    # Small batches are taken whole, and the others share what is left of the sample equally.
    sizes = np.sort(list(map(len, batches)))
    quotas = (SAMPLES - sizes.cumsum() + sizes) // np.arange(len(sizes), 0, -1)
    return [rows[: max(quotas.max(), FEWEST_PER_BATCH)] for rows in batches]


def is_typical(X: np.ndarray) -> np.ndarray:
    """One wild sample would dominate every mean and variance, so the fit leaves such samples out."""
    squares = squared_lengths(X - median_row(X))
    return squares <= OUTLYING * np.sort(squares)[int(np.ceil(0.9 * (len(X) - 1)))]
