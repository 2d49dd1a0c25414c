"""Moving the rows of different labels onto each other.

`shifts` finds one shift per label, however large. `field` then closes the gaps that differ from cluster to
cluster, along the `links` between labels. All of them work on the `anchors`, a sample of the rows.
"""

import numpy as np
import torch
from torch import Tensor

from .._compiled import serial_blas, using_threads
from .._inputs import Matrix, MatrixLike, as_points
from .._labels import Labels, encode_labels
from .._memory import require_memory
from .anchors import choose_anchors, spread_moves, standardise
from .field import close_gaps
from .shifts import find_shifts, measure_reach

# After alignment the prior has little left to explain, and a stronger one overlays unrelated clusters.
ALIGNED_BETA = 0.2

PEAK_COPIES = 8  # of X, dense


@using_threads()
def align_labels(X: MatrixLike, labels: Labels) -> Tensor:
    """Move the rows of each label onto the matching rows of the others.

    Each label is shifted as a whole, and then each of its clusters towards its counterparts. Labels may
    differ in size and hold the clusters in any shares. A cluster with no counterpart only follows its label.
    This is what `align=True` does before it builds the affinities.

    Parameters
    ----------
    X : array, tensor, data frame or sparse matrix
        One row per point, compared by Euclidean distance. Time grows with the number of columns, so reduce
        wide data to its principal components first.
    labels : sequence or table
        One hashable label per row. Several columns stand for their combinations.

    Returns
    -------
    Tensor
        The moved rows: dense, with the shape, device, float type and mean of X. They depend on X and the
        labels alone, and carry no gradient. With one label, or one for each row, they equal X.
    """
    matrix = as_points(X)
    codes, levels = encode_labels(labels, matrix.shape[0])
    points = _as_dense(matrix)
    if len(levels) in (1, len(points)):
        return points.clone()
    rows = points.cpu().numpy()
    standard, unit = standardise(rows)
    aligned = _find_moves(standard, codes).astype(rows.dtype, copy=False)
    aligned -= aligned.mean(axis=0, dtype=np.float64)
    aligned *= unit
    aligned += rows
    return torch.from_numpy(aligned).to(points.device)


def _as_dense(X: Matrix) -> Tensor:
    if isinstance(X, Tensor):
        return X
    require_memory(
        PEAK_COPIES * X.shape[0] * X.shape[1] * X.dtype.itemsize,
        f"Aligning {X.shape[0]:,} rows of {X.shape[1]:,} columns, which makes them dense,",
        "Reduce the columns first, for example with TruncatedSVD.",
    )
    return torch.from_numpy(X.toarray())


def _find_moves(X: np.ndarray, codes: np.ndarray) -> np.ndarray:
    rng = np.random.default_rng(0)  # the result depends on the data alone
    anchors = choose_anchors(X, codes, rng)
    start, anchor_codes = X[anchors], codes[anchors]
    with serial_blas():
        reach = measure_reach(start, anchor_codes)
        shifts = find_shifts(start, anchor_codes, reach, rng)
        moves = close_gaps(start, anchor_codes, shifts, reach, rng) - start
    return spread_moves(X, codes, anchors, moves)
