"""Moving the rows of different labels onto each other.

`shifts` finds one shift per label, however large. `field` then closes the gaps that differ from cluster to
cluster. Both work on the `anchors`, a sample of the rows, and every row moves like the anchors around it.
"""

import numpy as np
import torch
from torch import Tensor

from ..._compiled import serial_blas, using_threads
from ..._inputs import MatrixLike, as_points
from ..._labels import Labels, encode_labels
from .anchors import choose_anchors, spread_moves, standardise
from .field import close_gaps
from .shifts import find_shifts

ALIGNED_BETA = 0.1


@using_threads()
def align_labels(X: MatrixLike, labels: Labels) -> Tensor:
    """Move the rows of each label onto the matching rows of the others."""
    matrix = as_points(X)
    points = matrix if isinstance(matrix, Tensor) else torch.from_numpy(matrix.toarray())
    codes, levels = encode_labels(labels, len(points))
    if len(levels) in (1, len(points)):
        return points.clone()
    rows, rng = points.cpu().numpy(), np.random.default_rng(0)  # the result depends on the data alone
    standard, unit = standardise(rows)
    anchors = choose_anchors(standard, codes, rng)
    start = standard[anchors]
    with serial_blas():
        shifts, reach = find_shifts(start, codes[anchors], rng)
        moves = close_gaps(start + shifts[codes[anchors]], codes[anchors], shifts, reach, rng) - start
    moves = spread_moves(standard, codes, anchors, moves)
    moves -= moves.mean(axis=0, dtype=np.float64)
    aligned = np.multiply(moves, unit, dtype=rows.dtype)
    aligned += rows
    return torch.from_numpy(aligned).to(points.device)
