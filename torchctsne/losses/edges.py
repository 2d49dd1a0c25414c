"""P inside a loss: its edges as buffers, and sums over them."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch import Tensor, nn

from .._autograd import with_gradient
from .._compiled import for_blocks
from .._compiled.lanes import WIDTH
from ..affinity.graph import Affinities, transposed
from ..kernels import Kernel, log_kernel, student_tail
from .edge_loop import sum_log_cost

_ROWS_PER_BLOCK = 2048
_BUFFERS = ("order", "row_starts", "columns", "weights")
_FITS_CACHE = 10_000  # points
_COMPILED_UP_TO = 3  # dimensions


class Edges(nn.Module):
    """The edges of (P + Pᵀ)/2, times `scale`. A sum over them equals the sum over P of anything symmetric.

    Points are renumbered so that neighbours lie close in memory: row r is the point `order[r]`. Each row is
    padded to a whole number of SIMD packets, with edges of weight 0 from the point to itself.
    """

    order: Tensor
    row_starts: Tensor
    columns: Tensor
    weights: Tensor

    def __init__(self, P: Affinities, scale: float = 1.0) -> None:
        super().__init__()
        matrix = P._weights if P._symmetric else (P._weights + transposed(P._weights, P._ranks)) / 2
        order = _neighbours_together(matrix, P._ranks.share(P.shape[0]))
        for name, array in zip(_BUFFERS, (order, *_pad_rows(matrix, order, scale)), strict=True):
            self.register_buffer(name, torch.from_numpy(array).to(P.device))
        self.register_load_state_dict_pre_hook(_check_loaded_edges)

    @property
    def n_points(self) -> int:
        return len(self.row_starts) - 1

    def squared_lengths(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return p_ij and ‖y_i − y_j‖² of every edge, without the padding."""
        real, points = self.weights > 0, y.index_select(0, self.order)
        i, j = torch.repeat_interleave(self.row_starts.diff())[real], self.columns[real]
        offsets = points.index_select(0, i) - points.index_select(0, j)
        return self.weights[real].to(y.dtype), offsets.square().sum(dim=1)

    def attraction(self, y: Tensor, kernel: Kernel, first_order: bool) -> Tensor:
        """Return −Σ p_ij log k_ij. If `first_order` derivatives will do, a compiled loop may compute it."""
        tail = student_tail(kernel)
        if first_order and tail is not None and y.is_cpu and y.shape[1] <= _COMPILED_UP_TO:
            return with_gradient(y, *self.compiled_sum(y, 1 / tail, 1.0, 0.0, tail))
        p, squared_distance = self.squared_lengths(y)
        return -(p * log_kernel(kernel, squared_distance)).sum()

    def compiled_sum(self, y: Tensor, a: float, b: float, eps: float, weight: float) -> tuple[float, Tensor]:
        """Return Σ p_ij · weight · log(1 + a (d² + eps)^b) and its gradient, for a map on the CPU."""
        order, row_starts, columns, weights = (getattr(self, name).numpy() for name in _BUFFERS)
        value, gradient = sum_log_cost(
            y.detach().numpy(), order, row_starts, columns, weights, a, b, eps, weight
        )
        return value, torch.from_numpy(gradient)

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


def _check_loaded_edges(edges: Edges, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Take the sizes of a loaded graph, once its indices are known to be safe for the compiled loop."""
    if not all(prefix + name in state for name in _BUFFERS):
        return
    order, row_starts, columns, weights = (state[prefix + name] for name in _BUFFERS)
    if not (
        len(row_starts) == len(edges.row_starts)
        and torch.equal(order.sort().values, torch.arange(edges.n_points, device=order.device))
        and row_starts[0] == 0
        and row_starts[-1] == len(columns) == len(weights)
        and (row_starts.diff() >= 0).all()
        and (row_starts % WIDTH == 0).all()
        and ((columns >= 0) & (columns < edges.n_points)).all()
    ):
        raise ValueError(f"The state does not hold a graph over this loss's {edges.n_points} points.")
    edges.columns, edges.weights = (
        edges.columns.new_empty(len(columns)),
        edges.weights.new_empty(len(columns)),
    )
