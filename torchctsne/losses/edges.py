"""P inside a loss: its edges as tensors, and sums over them."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .._arrays import ranges
from .._autograd import with_gradient
from .._compiled import compiled, for_blocks
from .._compiled.lanes import WIDTH, Value
from .._holder import Holder
from ..affinity.graph import EdgeList
from ..affinity.sparse import ROWS_PER_TASK
from ..kernels import Kernel, log_kernel, student_tail
from .edge_loop import COMPILED_UP_TO, sum_log_cost

_FITS_CACHE = 10_000  # points


class Graph(NamedTuple):
    """Points are renumbered so that neighbours lie close in memory: row r is the point `order[r]`.

    Each row is padded to a whole number of SIMD packets, with edges of weight 0 from the point to itself.
    """

    order: Tensor
    row_starts: Tensor
    columns: Tensor

    def rows(self) -> Tensor:
        """The row of each edge. `repeat_interleave` would make a GPU wait for the host."""
        begun = self.columns.new_zeros(len(self.columns) + 1)  # in int32, since MPS may not add int64 so
        ones = self.columns.new_ones(len(self.order))
        return begun.index_add(0, self.row_starts[1:], ones).cumsum(0)[:-1]


def squared_lengths(graph: Graph, y: Tensor) -> Tensor:
    """Return ‖y_i − y_j‖² of every edge. The padding gets 1, since a kernel need not be smooth at 0."""
    points, i, j = y.index_select(0, graph.order), graph.rows(), graph.columns.long()
    return (points.index_select(0, i) - points.index_select(0, j)).square().sum(dim=1).masked_fill(i == j, 1)


def squares_of(edges: EdgeList, y: Tensor) -> Tensor:
    """The same for a list of edges."""
    offsets = y.index_select(0, edges.i) - y.index_select(0, edges.j)
    return offsets.square().sum(dim=1).masked_fill(edges.i == edges.j, 1)


class Edges(Holder):
    """The edges of a symmetric matrix, times `scale`."""

    order: Tensor
    row_starts: Tensor
    columns: Tensor
    weights: Tensor

    def __init__(self, matrix: sp.csr_array, device: torch.device, scale: float = 1.0) -> None:
        super().__init__()
        order = _neighbours_together(matrix)
        arrays = zip((*Graph._fields, "weights"), (order, *_pad_rows(matrix, order, scale)), strict=True)
        self.hold(**{name: torch.from_numpy(array).to(device) for name, array in arrays})

    @property
    def n_points(self) -> int:
        return len(self.order)

    @property
    def graph(self) -> Graph:
        return Graph(self.order, self.row_starts, self.columns)

    def ends(self) -> tuple[Tensor, Tensor]:
        """The two points of each edge, the padding included."""
        return self.order[self.graph.rows()], self.order[self.columns]

    def as_list(self, dtype: torch.dtype) -> EdgeList:
        return EdgeList(*self.ends(), self.weights.to(dtype))

    def attraction(self, y: Tensor, kernel: Kernel, first_order: bool) -> Tensor:
        """Return −Σ p_ij log k_ij. If `first_order` derivatives will do, a compiled loop may compute it."""
        tail = student_tail(kernel)
        if first_order and tail is not None and y.is_cpu and y.shape[1] <= COMPILED_UP_TO:
            found = sum_log_cost(y.detach(), *self.graph, self.weights, None, 1 / tail, 1.0, 0.0, tail)
            return with_gradient(y, *found)
        return -(self.weights.to(y.dtype) * log_kernel(kernel, squared_lengths(self.graph, y))).sum()

    def check_loaded(self, loaded: dict[str, Tensor]) -> None:
        """The compiled loop trusts these indices."""
        order, row_starts, columns, *per_edge = (tensor.cpu() for tensor in loaded.values())
        if not (
            len(row_starts) == len(self.row_starts)
            and torch.equal(order.sort().values, torch.arange(self.n_points, device="cpu"))
            and row_starts[0] == 0
            and all(values.shape == (row_starts[-1],) for values in (columns, *per_edge))
            and (row_starts.diff() >= 0).all()
            and (row_starts % WIDTH == 0).all()
            and ((columns >= 0) & (columns < self.n_points)).all()
        ):
            raise ValueError(f"The state does not hold a graph over this loss's {self.n_points} points.")

    def extra_repr(self) -> str:
        return f"n_points={self.n_points}"


def _neighbours_together(matrix: sp.csr_array) -> np.ndarray:
    """Order the points breadth first. Those whose rows are empty, as another rank's are, come last."""
    order = np.arange(matrix.shape[0])
    if len(order) <= _FITS_CACHE:
        return order
    is_empty = np.diff(matrix.indptr) == 0
    _visit(matrix.indptr, matrix.indices, is_empty.argsort(kind="stable"), np.zeros(len(order), bool), order)
    return order[is_empty[order].argsort(kind="stable")]


@compiled
def _visit(starts: Value, columns: Value, seeds: Value, is_seen: Value, order: Value) -> None:
    """An empty row is no seed until the last, or it would be placed before its neighbours are."""
    n_seen = seed = 0
    for turn in range(len(order)):
        if turn == n_seen:  # go on with another component
            while is_seen[seeds[seed]]:
                seed += 1
            order[n_seen], is_seen[seeds[seed]], n_seen = seeds[seed], True, n_seen + 1
        for point in columns[starts[order[turn]] : starts[order[turn] + 1]]:
            if not is_seen[np.uintp(point)]:
                order[n_seen], is_seen[point], n_seen = point, True, n_seen + 1


def _pad_rows(matrix: sp.csr_array, order: np.ndarray, scale: float) -> tuple[np.ndarray, ...]:
    padded_lengths = -(-np.diff(matrix.indptr)[order] // WIDTH) * WIDTH
    row_starts = np.concatenate([[0], padded_lengths.cumsum(dtype=np.int64)])
    columns, weights = np.empty(row_starts[-1], np.int32), np.zeros(row_starts[-1], matrix.dtype)
    own, row_of_point = np.arange(len(order), dtype=np.int32), np.empty(len(order), np.int32)
    row_of_point[order] = own

    def copy(rows: slice) -> None:
        block = matrix[order[rows]]
        places = ranges(row_starts[rows], np.diff(block.indptr))
        columns[row_starts[rows.start] : row_starts[rows.stop]] = own[rows].repeat(padded_lengths[rows])
        columns[places], weights[places] = row_of_point.take(block.indices), block.data * scale

    for_blocks(copy, len(order), ROWS_PER_TASK)
    return row_starts, columns, weights
