"""P inside a loss: its edges as tensors, and sums over them."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch import Tensor

from .._autograd import with_gradient
from .._compiled import for_blocks
from .._compiled.lanes import WIDTH
from .._holder import Holder
from ..kernels import Kernel, log_kernel, student_tail
from .edge_loop import sum_log_cost

_ROWS_PER_BLOCK = 2048
_FITS_CACHE = 10_000  # points
_COMPILED_UP_TO = 3  # dimensions


class Graph(NamedTuple):
    """Points are renumbered so that neighbours lie close in memory: row r is the point `order[r]`.

    Each row is padded to a whole number of SIMD packets, with edges of weight 0 from the point to itself.
    """

    order: Tensor
    row_starts: Tensor
    columns: Tensor

    def rows(self) -> Tensor:
        """The row of each edge. `repeat_interleave` would make a GPU wait for the host."""
        begun = self.row_starts.new_zeros(len(self.columns) + 1)
        return begun.index_add(0, self.row_starts[1:], torch.ones_like(self.row_starts[1:])).cumsum(0)[:-1]


def squared_lengths(graph: Graph, y: Tensor) -> Tensor:
    """Return ‖y_i − y_j‖² of every edge. The padding gets 1, since a kernel need not be smooth at 0."""
    points, i, j = y.index_select(0, graph.order), graph.rows(), graph.columns.long()
    return (points.index_select(0, i) - points.index_select(0, j)).square().sum(dim=1).masked_fill(i == j, 1)


class Edges(Holder):
    """The edges of a symmetric matrix, times `scale`. It has entries in the rows `own` only."""

    order: Tensor
    row_starts: Tensor
    columns: Tensor
    weights: Tensor

    def __init__(
        self, matrix: sp.csr_array, device: torch.device, scale: float = 1.0, own: slice | None = None
    ) -> None:
        super().__init__()
        order = _neighbours_together(matrix, own or slice(0, matrix.shape[0]))
        arrays = zip((*Graph._fields, "weights"), (order, *_pad_rows(matrix, order, scale)), strict=True)
        self._hold(**{name: torch.from_numpy(array).to(device) for name, array in arrays})

    @property
    def n_points(self) -> int:
        return len(self.order)

    @property
    def graph(self) -> Graph:
        return Graph(self.order, self.row_starts, self.columns)

    def ends(self) -> tuple[Tensor, Tensor]:
        """The two points of each edge, the padding included."""
        return self.order[self.graph.rows()], self.order[self.columns]

    def attraction(self, y: Tensor, kernel: Kernel, first_order: bool) -> Tensor:
        """Return −Σ p_ij log k_ij. If `first_order` derivatives will do, a compiled loop may compute it."""
        tail = student_tail(kernel)
        if first_order and tail is not None and y.is_cpu and y.shape[1] <= _COMPILED_UP_TO:
            found = sum_log_cost(y.detach(), *self.graph, self.weights, None, 1 / tail, 1.0, 0.0, tail)
            return with_gradient(y, *found)
        return -(self.weights.to(y.dtype) * log_kernel(kernel, squared_lengths(self.graph, y))).sum()

    def _check_loaded(self, loaded: dict[str, Tensor]) -> None:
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


def _neighbours_together(matrix: sp.csr_array, own: slice) -> np.ndarray:
    """Order the points breadth first. Another rank's point goes beside one of ours that links to it."""
    n_points = matrix.shape[0]
    if n_points <= _FITS_CACHE:
        return np.arange(n_points)
    if own == slice(0, n_points):
        return reverse_cuthill_mckee(matrix, symmetric_mode=True).astype(np.int64)
    own_places = reverse_cuthill_mckee(matrix[own, own], symmetric_mode=True).argsort().astype(np.int32)
    places = np.zeros(n_points, np.int32)
    places[matrix.indices] = np.repeat(own_places, np.diff(matrix.indptr)[own])
    places[own] = own_places
    return places.argsort(kind="stable")


def _pad_rows(matrix: sp.csr_array, order: np.ndarray, scale: float) -> tuple[np.ndarray, ...]:
    padded_lengths = -(-np.diff(matrix.indptr)[order] // WIDTH) * WIDTH
    row_starts = np.concatenate([[0], padded_lengths.cumsum(dtype=np.int64)])
    columns = np.repeat(np.arange(len(order), dtype=np.int32), padded_lengths)
    weights, row_of_point = np.zeros(len(columns), matrix.dtype), order.argsort().astype(np.int32)

    def copy(rows: slice) -> None:
        block = matrix[order[rows]]
        places = np.arange(block.nnz) + np.repeat(row_starts[rows] - block.indptr[:-1], np.diff(block.indptr))
        columns[places], weights[places] = row_of_point[block.indices], block.data * scale

    for_blocks(copy, len(order), _ROWS_PER_BLOCK)
    return row_starts, columns, weights
