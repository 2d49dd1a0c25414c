"""Exact search among wide sparse rows, such as texts, from their dot products.

The few columns that many rows fill go through a dense product. The others go through an inverted index, in
which a query meets only the rows that share a column with it (Bayardo et al., 2007).
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._compiled import compiled, for_blocks, inlined, serial_blas
from .._compiled.lanes import Value
from .._inputs import typical_extent, without_offsets
from .queries import QueryTags
from .scan import Lists, Nearest, limit_of, offer

_FREQUENT = 0.25  # of the rows; from here on a dense product is cheaper than following the index
_QUERIES, _POINTS = 64, 4096  # of a tile of products
_RUN = 64  # products that are checked at once
_ROUNDING = 1e-14  # of two squared lengths; a smaller squared distance is that of equal rows
_FARTHEST = 1e38  # that float32 holds


class _Split(NamedTuple):
    frequent: np.ndarray
    rare: sp.csr_array
    squares: np.ndarray  # of the rows' lengths


class SparseRows:
    """Rows that are ready to be searched, by the Euclidean distance, or if they are 0 and 1 by Jaccard's.

    Products are in float64, as |x|² − 2x·y + |y|² cancels digits.
    """

    def __init__(self, X: sp.csr_array, groups: np.ndarray, jaccard: bool) -> None:
        self.X, self._jaccard = X, jaccard or None  # None compiles to nothing
        self._unit = 1.0 if jaccard else 2.0 ** np.frexp(typical_extent(X) or 1.0)[1]
        self._is_frequent = np.bincount(X.indices, minlength=X.shape[1]) > _FREQUENT * X.shape[0]
        self._points = self._split(X)
        index = self._points.rare.tocsc()  # which sorts each column's rows
        self._starts, self._index = (
            index.indptr.astype(np.int64),
            (index.indices.astype(np.uint32), index.data),
        )
        rows = np.arange(X.shape[0], dtype=np.int32)
        self._lists = Lists(rows[:0], rows, groups.astype(np.int32), rows[:0])

    def _split(self, rows: sp.csr_array) -> _Split:
        rows = rows.astype(np.float64) if self._jaccard else without_offsets(rows, self.X) / self._unit
        frequent = rows[:, np.flatnonzero(self._is_frequent)].toarray()
        squares = np.ravel(rows.multiply(rows).sum(axis=1))
        return _Split(frequent, rows[:, np.flatnonzero(~self._is_frequent)], squares)

    def search(self, queries: Value, tags: QueryTags, k: int, exact: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices and distances of the neighbours of new rows, or of X's own by their numbers."""
        are_own = isinstance(queries, np.ndarray)
        wanted = self._points if are_own else self._split(queries)
        numbers = queries if are_own else np.arange(queries.shape[0])
        indices, distances = np.empty((len(numbers), k), np.int32), np.empty((len(numbers), k), self.X.dtype)

        def search(block: slice) -> None:
            part = _Split(*(field[numbers[block]] for field in wanted))
            indices[block] = self._nearest(part, tags.take(block), k)
            distances[block] = self._measured(part, indices[block])

        with serial_blas():
            for_blocks(search, len(numbers), _QUERIES)
        return indices, distances

    def _nearest(self, queries: _Split, tags: QueryTags, k: int) -> np.ndarray:
        points, rare, found = self._points, queries.rare, Nearest.none_yet(tags, k)
        cursors, ends = self._starts[rare.indices], self._starts[rare.indices + 1]
        for first in range(0, len(points.squares), _POINTS):
            products = queries.frequent @ points.frequent[first : first + _POINTS].T
            _add_rare(rare.indptr, rare.data, cursors, ends, *self._index, first, products)
            _offer_all(products, queries.squares, points.squares, first, self._jaccard, self._lists, found)
        return found.best(k)[0]

    def _measured(self, queries: _Split, indices: np.ndarray) -> np.ndarray:
        """The distances again, with the digits that the choice among them did without."""
        points = self._points
        products = (points.frequent[indices] * queries.frequent[:, None]).sum(axis=2)
        ours, theirs = ((rare.indptr, rare.indices, rare.data) for rare in (queries.rare, points.rare))
        _add_chosen(*ours, *theirs, indices, np.zeros(points.rare.shape[1]), products)
        both = queries.squares[:, None] + points.squares[indices]
        squares = np.where(both - 2 * products > _ROUNDING * both, both - 2 * products, 0)
        distances = squares / (both - products).clip(1) if self._jaccard else self._unit * np.sqrt(squares)
        return np.where(indices < 0, np.inf, distances)


@compiled
def _add_rare(
    starts: Value,
    values: Value,
    cursors: Value,
    ends: Value,
    rows: Value,
    theirs: Value,
    first: int,
    products: Value,
) -> None:
    """Follow each entry of each query down its column, from where the last tile left it."""
    offset, stop = np.uint32(first), np.uint32(first + products.shape[1])
    for query in range(len(products)):
        line = products[query]
        for entry in range(starts[query], starts[query + 1]):
            at, end, value = np.uintp(cursors[entry]), np.uintp(ends[entry]), values[entry]
            while at < end and rows[at] < stop:
                line[np.uintp(rows[at] - offset)] += value * theirs[at]
                at += np.uintp(1)
            cursors[entry] = at


@compiled
def _add_chosen(
    starts: Value,
    columns: Value,
    values: Value,
    their_starts: Value,
    their_columns: Value,
    their_values: Value,
    chosen: Value,
    dense: Value,
    products: Value,
) -> None:
    """Add each query's products with its chosen rows. `dense` holds one query at a time."""
    for query in range(len(chosen)):
        for entry in range(starts[query], starts[query + 1]):
            dense[columns[entry]] = values[entry]
        for place in range(chosen.shape[1]):
            row, total = max(chosen[query, place], 0), 0.0
            for entry in range(their_starts[row], their_starts[row + 1]):
                total += dense[np.uintp(their_columns[np.uintp(entry)])] * their_values[np.uintp(entry)]
            products[query, place] += total
        for entry in range(starts[query], starts[query + 1]):
            dense[columns[entry]] = 0


@inlined
def _distance(both: float, product: float, jaccard: Value) -> float:
    """Squared, or Jaccard's, from two rows' squared lengths and their product. Equal rows get 0 or less."""
    squared = (1 - _ROUNDING) * both - 2 * product
    return squared if jaccard is None else (both - 2 * product) / max(both - product, 1.0)


@compiled
def _offer_all(
    products: Value, own: Value, squares: Value, first: int, jaccard: Value, lists: Value, found: Value
) -> None:
    for query in range(len(products)):
        for start in range(0, products.shape[1], _RUN):
            line, theirs = products[query, start : start + _RUN], squares[first + start :]
            limit, n_within = (1 + 1e-7) * limit_of(found, query), 0  # it was rounded to float32
            for place in range(len(line)):  # without a branch, so that it is vectorised
                n_within += _distance(own[query] + theirs[place], line[place], jaccard) <= limit
            for place in range(len(line) if n_within else 0):
                distance = _distance(own[query] + theirs[place], line[place], jaccard)
                if distance <= limit:
                    offer(found, query, min(max(distance, 0.0), _FARTHEST), lists, first + start + place)
