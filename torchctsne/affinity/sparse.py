"""Building and transposing the large sparse matrices behind P, in blocks and on several threads."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from .._compiled import compiled, for_blocks, in_parallel
from .._compiled.elementary import first_at_least
from .._compiled.lanes import Value
from .._compiled.threads import thread_count
from .._ranks import ALONE, Ranks

_SORTED_AT_ONCE = 2**16  # entries
_TRANSPOSED_AT_ONCE = 2**16  # rows of the result at most, whose ends then stay in the cache
_WORTH_COMPILING = 2**20  # entries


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
    if ranks.count > 1 or matrix.nnz < _WORTH_COMPILING or not matrix.has_canonical_format:
        return matrix + transposed(matrix, ranks)
    n_rows, n_threads, own = matrix.shape[0], thread_count(), (matrix.indptr, matrix.indices, matrix.data)
    index_type, counts = np.int32 if 2 * matrix.nnz < 2**31 else np.int64, np.zeros(n_rows, np.int64)
    _count_columns(matrix.indices, counts)

    def add(rows: slice) -> tuple[np.ndarray, ...]:
        flipped = _room_for(counts[rows], matrix)
        sums = _room_for(counts[rows] + np.diff(matrix.indptr[rows.start : rows.stop + 1]), matrix)
        _fill_transpose(*own, rows.start, rows.stop, flipped[0].copy(), *flipped[1:])
        _merge_rows(*own, *flipped, rows.start, *sums)
        return sums

    # A few blocks are under way at a time. Room that is left over is never touched, and costs no memory.
    starts = np.zeros(n_rows + 1, index_type)
    columns, weights = np.empty(2 * matrix.nnz, index_type), np.empty(2 * matrix.nnz, matrix.dtype)
    size = min(-(-n_rows // n_threads), _TRANSPOSED_AT_ONCE)
    blocks = [slice(first, min(first + size, n_rows)) for first in range(0, n_rows, size)]
    for wave in (blocks[at : at + n_threads] for at in range(0, len(blocks), n_threads)):
        for rows, (ends, *entries) in zip(
            wave, in_parallel([partial(add, rows) for rows in wave]), strict=True
        ):
            starts[rows.start + 1 : rows.stop + 1] = starts[rows.start] + ends[1:]
            for whole, part in zip((columns, weights), entries, strict=True):
                whole[starts[rows.start] : starts[rows.stop]] = part[: ends[-1]]
    return sp.csr_array((weights[: starts[-1]], columns[: starts[-1]], starts), matrix.shape)


def _room_for(lengths: np.ndarray, like: sp.csr_array) -> tuple[np.ndarray, ...]:
    starts = np.r_[0, lengths.cumsum()]
    return starts, np.empty(starts[-1], like.indices.dtype), np.empty(starts[-1], like.dtype)


@compiled
def _count_columns(columns: Value, counts: Value) -> None:
    for column in columns:
        counts[np.uintp(column)] += 1


@compiled
def _fill_transpose(
    starts: Value,
    columns: Value,
    weights: Value,
    first: int,
    stop: int,
    places: Value,
    rows: Value,
    values: Value,
) -> None:
    """Write the columns from `first` to `stop` as rows. `places` holds where each goes on."""
    for row in range(len(starts) - 1):
        entry, end = (
            np.uintp(first_at_least(columns, starts[row], starts[row + 1], first)),
            np.uintp(starts[row + 1]),
        )
        while entry < end and columns[entry] < stop:
            column = np.uintp(columns[entry] - first)
            place = np.uintp(places[column])
            rows[place], values[place], places[column] = row, weights[entry], places[column] + 1
            entry += np.uintp(1)


@compiled
def _merge_rows(
    starts: Value,
    columns: Value,
    weights: Value,
    other_starts: Value,
    other_columns: Value,
    other_weights: Value,
    first: int,
    sum_starts: Value,
    sum_columns: Value,
    sum_weights: Value,
) -> None:
    """Add the rows from `first` on to those of another matrix. Both are sorted, and so is the sum."""
    place = 0
    for row in range(len(sum_starts) - 1):
        a, a_end = np.intp(starts[first + row]), starts[first + row + 1]
        b, b_end = other_starts[row], other_starts[row + 1]
        while a < a_end and b < b_end:  # in arithmetic, since no branch here could be predicted
            ours, theirs = columns[np.uintp(a)], other_columns[np.uintp(b)]
            sum_columns[np.uintp(place)] = min(ours, theirs)
            total = weights[np.uintp(a)] * (ours <= theirs) + other_weights[np.uintp(b)] * (theirs <= ours)
            sum_weights[np.uintp(place)] = total
            a, b, place = a + (ours <= theirs), b + (theirs <= ours), place + 1
        for entry in range(a, a_end):
            sum_columns[place], sum_weights[place], place = columns[entry], weights[entry], place + 1
        for entry in range(b, b_end):
            sum_columns[place], sum_weights[place], place = (
                other_columns[entry],
                other_weights[entry],
                place + 1,
            )
        sum_starts[row + 1] = place
