"""Moving the rows of different labels onto each other.

`steps` runs it: `sites` stand for each label's rows, `links` say where they should go, `moves` take them
there, and `evidence` decides which of those are kept. `vote` finds a start for labels that lie far apart.
"""

import numpy as np
import torch
from torch import Tensor

from .._compiled import serial_blas, using_threads
from .._inputs import Matrix, MatrixLike, as_points, densified, device_of
from .._labels import Labels
from .._memory import require_memory
from ..neighbours import Search
from ..priors.base import Prior
from ..priors.factors import LABELS, Factor, factors_of, warn_if_reordered
from .additive import fit_effects
from .evidence import beyond_chance
from .geometry import standardise
from .steps import moved_together

_PEAK_COPIES = 8  # of X, dense


@using_threads()
def align_labels(X: MatrixLike, labels: Labels | Prior) -> Tensor:
    """Move the rows of each label onto the matching rows of the others.

    Each label is shifted, and then turned, scaled and bent as far as the evidence supports. Labels may differ
    in size and hold the clusters in any shares. A cluster with no counterpart only follows its label. This is
    what `align=True` does before it builds the affinities.

    Parameters
    ----------
    X : array, tensor, data frame or sparse matrix
        One row per point, compared by Euclidean distance. Time grows with the number of columns, so reduce
        wide data to its principal components first.
    labels : sequence, table or Prior
        One hashable label per row. Several columns stand for their combinations; a column that is still
        apart after those is then aligned on its own. The numbers and memberships of a prior are first
        regressed out; its parts are then aligned in turn, each row by its strongest group.

    Returns
    -------
    Tensor
        The moved rows: dense, with the shape, device, float type and mean of X. They depend on X and the
        labels alone, and carry no gradient. They equal X if the labels are mixed already.
    """
    matrix = as_points(X)
    factors = factors_of(labels, matrix.shape[0])
    warn_if_reordered(X, labels)
    require_room_to_align(matrix)
    rows = densified(matrix).cpu().numpy()
    standard, unit = standardise(rows)
    with serial_blas():
        moved = _without(factors, standard)
    aligned = (moved - standard).astype(rows.dtype, copy=False)
    aligned -= aligned.mean(axis=0, dtype=np.float64)
    aligned *= unit
    aligned += rows
    # What rounding leaves of a column that held only the labels would still sort equal rows by them.
    emptied = np.ptp(aligned, axis=0) < 1e-5 * np.ptp(rows, axis=0)
    aligned[:, emptied] = aligned[0, emptied]
    return torch.from_numpy(aligned).to(device_of(matrix))


def _without(factors: list[Factor], X: np.ndarray) -> np.ndarray:
    """Align the factors in turn. Each is seen without the mean effects of those still to come."""
    for turn, factor in enumerate(factors):
        later, seen = factors[turn + 1 :], X
        if later or factor.is_gradual:
            (own, *_), both = fit_effects(X - X.mean(axis=0), [part.matrix for part in (factor, *later)])
            trend = factor.matrix.astype(X.dtype) @ own
            seen = X - (both - trend)
            # Hard groups would leave the trend within each. One of mere chance would only part equal rows.
            if factor.is_gradual and beyond_chance(np.square(trend).sum(axis=0), seen, len(own)).any():
                X, seen = X - trend, seen - trend
        moved, several = seen, factor.kind == LABELS and len(factor.columns) > 1
        for codes in [factor.codes, *(factor.columns.values() if several else [])]:
            moved = _by_codes(moved, codes)
        X = moved if seen is X else X + (moved - seen)
    return X


def _by_codes(X: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Align the rows whose group is known. The others move like the nearest of those."""
    is_known = codes >= 0
    groups = np.unique(codes[is_known], return_inverse=True)[1]
    if not 0 < groups.max() < len(groups) - 1:
        return X
    if is_known.all():
        return moved_together(X, groups)
    known, moves = X[is_known], np.empty_like(X)
    moves[is_known] = moved_together(known, groups) - known
    nearest = Search(torch.from_numpy(known)).for_new_rows(torch.from_numpy(X[~is_known]), 1, True).indices
    moves[~is_known] = moves[is_known][nearest[:, 0]]
    return X + moves


def require_room_to_align(X: Matrix) -> None:
    require_memory(
        _PEAK_COPIES * X.shape[0] * X.shape[1] * X.dtype.itemsize,
        f"Aligning {X.shape[0]:,} rows of {X.shape[1]:,} columns, which makes them dense,",
        "Reduce the columns first, with PCA or TruncatedSVD.",
    )
