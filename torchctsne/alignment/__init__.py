"""Moving the rows of different labels onto each other.

`steps` runs it: `sites` stand for each label's rows, `links` say where they should go, `moves` take them
there, and `evidence` decides which of those are kept. `vote` finds a start for labels that lie far apart.
"""

import numpy as np
import torch
from torch import Tensor

from .._compiled import serial_blas, using_threads
from .._inputs import Matrix, MatrixLike, as_points, device_of
from .._labels import Labels, encode_columns, encode_labels
from .._memory import require_memory
from .geometry import standardise
from .steps import aligned_rows

_PEAK_COPIES = 8  # of X, dense


@using_threads()
def align_labels(X: MatrixLike, labels: Labels) -> Tensor:
    """Move the rows of each label onto the matching rows of the others.

    Each label is shifted, and then turned, scaled and bent as far as the evidence supports. Labels may differ
    in size and hold the clusters in any shares. A cluster with no counterpart only follows its label. This is
    what `align=True` does before it builds the affinities.

    Parameters
    ----------
    X : array, tensor, data frame or sparse matrix
        One row per point, compared by Euclidean distance. Time grows with the number of columns, so reduce
        wide data to its principal components first.
    labels : sequence or table
        One hashable label per row. Several columns stand for their combinations; a column that is still
        apart after those is then aligned on its own.

    Returns
    -------
    Tensor
        The moved rows: dense, with the shape, device, float type and mean of X. They depend on X and the
        labels alone, and carry no gradient. They equal X if the labels are mixed already.
    """
    matrix = as_points(X)
    codes, columns = encode_labels(labels, matrix.shape[0])[0], list(encode_columns(labels).values())
    require_room_to_align(matrix)
    rows = matrix.cpu().numpy() if isinstance(matrix, Tensor) else matrix.toarray()
    standard, unit = standardise(rows)
    moved = standard
    with serial_blas():
        for factor in [codes, *columns] if len(columns) > 1 else [codes]:
            if 0 < factor.max() < len(factor) - 1:
                moved = aligned_rows(moved, factor)
    aligned = (moved - standard).astype(rows.dtype, copy=False)
    aligned -= aligned.mean(axis=0, dtype=np.float64)
    aligned *= unit
    aligned += rows
    # What rounding leaves of a column that held only the labels would still sort equal rows by them.
    emptied = np.ptp(aligned, axis=0) < 1e-5 * np.ptp(rows, axis=0)
    aligned[:, emptied] = aligned[0, emptied]
    return torch.from_numpy(aligned).to(device_of(matrix))


def require_room_to_align(X: Matrix) -> None:
    require_memory(
        _PEAK_COPIES * X.shape[0] * X.shape[1] * X.dtype.itemsize,
        f"Aligning {X.shape[0]:,} rows of {X.shape[1]:,} columns, which makes them dense,",
        "Reduce the columns first, with PCA or TruncatedSVD.",
    )
