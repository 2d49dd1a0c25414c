"""Building and transposing the large sparse matrices behind P, in blocks and on several threads."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from .._compiled import for_blocks, in_parallel
from .._compiled.threads import thread_count
from .._ranks import ALONE, Ranks

_SORTED_AT_ONCE = 2**16  # entries
_TRANSPOSED_AT_ONCE = 2**16  # rows of the result at most, whose ends then stay in the cache
_WORTH_THREADS = 2**20  # entries


def neighbour_matrix(
    indices: np.ndarray, weights: np.ndarray, n_points: int, first_row: int = 0
) -> sp.csr_array:
    """Build the n × n matrix of each row's weights on its neighbours. It takes over both arrays."""
    n_rows, k = indices.shape
    index_type = np.int32 if 2 * indices.size < 2**31 else np.int64
    row_starts = (np.arange(n_points + 1, dtype=index_type) - first_row).clip(0, n_rows) * k
    place_bits = k.bit_length()

    def sort(rows: slice) -> None:
        """One integer holds a column and its place in the row, since a plain sort is the quickest."""
        keys = indices[rows].astype(np.int32 if n_points << place_bits < 2**31 else np.int64) << place_bits
        keys |= np.arange(k, dtype=keys.dtype)
        keys.sort(axis=1)
        places = (keys & (2**place_bits - 1)) + np.arange(0, keys.size, k)[:, None]
        weights[rows] = np.where(keys < 0, 0, weights[rows].ravel().take(places))
        indices[rows] = keys.clip(0) >> place_bits

    for_blocks(sort, n_rows, _SORTED_AT_ONCE // k + 1)
    matrix = sp.csr_array((weights.ravel(), indices.ravel(), row_starts), (n_points,) * 2)
    if not weights.all():
        matrix.eliminate_zeros()
    return matrix


def transposed(matrix: sp.csr_array, ranks: Ranks = ALONE) -> sp.csr_array:
    """Return this rank's rows of the transpose, when every rank holds its own rows of the matrix."""
    flipped = matrix.T.tocsr()
    if ranks.count == 1:
        return flipped
    n_points = matrix.shape[0]
    bounds, own = ranks.bounds(n_points)[1:-1], ranks.share(n_points)
    cuts = flipped.indptr[bounds]
    received = zip(
        ranks.exchange(np.split(flipped.data, cuts)),
        ranks.exchange(np.split(flipped.indices.astype(np.int32, copy=False), cuts)),
        ranks.exchange(np.split(np.diff(flipped.indptr).astype(np.int64), bounds)),
        strict=True,
    )
    total = sp.csr_array(matrix.shape, dtype=matrix.dtype)
    for values, columns, lengths in received:
        row_starts = np.pad(lengths, (own.start + 1, n_points - own.stop)).cumsum(dtype=matrix.indptr.dtype)
        total = total + sp.csr_array((values, columns, row_starts), matrix.shape)
    return total


def gathered(matrix: sp.csr_array, ranks: Ranks) -> sp.csr_array:
    """Return the whole matrix, when every rank holds its own rows."""
    parts = (matrix.data, matrix.indices.astype(np.int64), np.diff(matrix.indptr).astype(np.int64))
    weights, columns, lengths = (ranks.exchange([part] * ranks.count) for part in parts)
    starts = np.r_[0, np.sum(lengths, axis=0).cumsum()]
    return sp.csr_array((np.concatenate(weights), np.concatenate(columns), starts), matrix.shape)


def plus_transpose(matrix: sp.csr_array, ranks: Ranks = ALONE) -> sp.csr_array:
    """Return this rank's rows of the matrix plus its transpose."""
    if ranks.count > 1 or matrix.nnz < _WORTH_THREADS:
        return matrix + transposed(matrix, ranks)
    return _stacked(lambda rows: matrix[rows] + matrix[:, rows].T.tocsr(), matrix, 2 * matrix.nnz)


def _stacked(make_rows: Callable[[slice], sp.csr_array], like: sp.csr_array, room: int) -> sp.csr_array:
    """Make a matrix a few blocks of rows at a time. Room that is left over is untouched, and costs nothing."""
    n_rows, n_threads = like.shape[0], thread_count()
    size = min(-(-n_rows // n_threads), _TRANSPOSED_AT_ONCE)
    index_type = np.int32 if room < 2**31 else np.int64
    starts, columns, weights = (
        np.zeros(n_rows + 1, index_type),
        np.empty(room, index_type),
        np.empty(room, like.dtype),
    )
    blocks = [slice(first, min(first + size, n_rows)) for first in range(0, n_rows, size)]
    for wave in (blocks[at : at + n_threads] for at in range(0, len(blocks), n_threads)):
        for rows, block in zip(wave, in_parallel([partial(make_rows, rows) for rows in wave]), strict=True):
            starts[rows.start + 1 : rows.stop + 1] = starts[rows.start] + block.indptr[1:].astype(index_type)
            entries = slice(starts[rows.start], starts[rows.stop])
            columns[entries], weights[entries] = block.indices, block.data
    return sp.csr_array((weights[: starts[-1]], columns[: starts[-1]], starts), like.shape)
