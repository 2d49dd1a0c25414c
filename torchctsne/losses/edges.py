"""P inside a loss: its edges as buffers, and sums over them."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn

from .._autograd import with_gradient
from .._compiled import for_blocks
from .._compiled.lanes import WIDTH
from ..affinity.graph import Affinities, transposed
from ..kernels import Kernel, log_kernel, student_tail
from .edge_loop import sum_log_cost

_ROWS_PER_BLOCK = 2048
_COMPILED_UP_TO = 3  # dimensions


class Edges(nn.Module):
    """The edges of (P + Pᵀ)/2, times `scale`. A sum over them equals the sum over P of anything symmetric.

    Each row is padded to a whole number of SIMD packets, with edges of weight 0 from the point to itself.
    """

    row_starts: Tensor
    columns: Tensor
    weights: Tensor

    def __init__(self, P: Affinities, scale: float = 1.0) -> None:
        super().__init__()
        matrix = P._weights if P._symmetric else (P._weights + transposed(P._weights, P._ranks)) / 2
        for name, array in zip(("row_starts", "columns", "weights"), _pad_rows(matrix, scale), strict=True):
            self.register_buffer(name, torch.from_numpy(array).to(P.device))
        self.register_load_state_dict_pre_hook(_check_loaded_edges)

    @property
    def n_points(self) -> int:
        return len(self.row_starts) - 1

    def squared_lengths(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return i, j, p_ij and ‖y_i − y_j‖² of every edge, without the padding."""
        real = self.weights > 0
        i, j = torch.repeat_interleave(self.row_starts.diff())[real], self.columns[real].long()
        offsets = y.index_select(0, i) - y.index_select(0, j)
        return i, j, self.weights[real].to(y.dtype), offsets.square().sum(dim=1)

    def attraction(self, y: Tensor, kernel: Kernel, first_order: bool) -> Tensor:
        """Return −Σ p_ij log k_ij. If `first_order` derivatives will do, a compiled loop may compute it."""
        tail = student_tail(kernel)
        if first_order and tail is not None and y.is_cpu and y.shape[1] <= _COMPILED_UP_TO:
            return with_gradient(y, *self.compiled_sum(y, 1 / tail, 1.0, 0.0, tail))
        _, _, p, squared_distance = self.squared_lengths(y)
        return -(p * log_kernel(kernel, squared_distance)).sum()

    def compiled_sum(self, y: Tensor, a: float, b: float, eps: float, weight: float) -> tuple[float, Tensor]:
        """Return Σ p_ij · weight · log(1 + a (d² + eps)^b) and its gradient, for a map on the CPU."""
        graph = self.row_starts.numpy(), self.columns.numpy(), self.weights.numpy()
        value, gradient = sum_log_cost(y.detach().numpy(), *graph, a, b, eps, weight)
        return value, torch.from_numpy(gradient)

    def extra_repr(self) -> str:
        return f"n_points={self.n_points}"


def _pad_rows(matrix: sp.csr_array, scale: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    lengths = np.diff(matrix.indptr)
    padded_lengths = -(-lengths // WIDTH) * WIDTH
    row_starts = np.concatenate([[0], padded_lengths.cumsum(dtype=np.int64)])
    columns = np.repeat(np.arange(len(lengths), dtype=np.int32), padded_lengths)
    weights = np.zeros(len(columns), matrix.dtype)

    def copy(rows: slice) -> None:
        start, stop = matrix.indptr[rows.start], matrix.indptr[rows.stop]
        places = np.arange(start, stop) + np.repeat(row_starts[rows] - matrix.indptr[rows], lengths[rows])
        columns[places], weights[places] = matrix.indices[start:stop], matrix.data[start:stop] * scale

    for_blocks(copy, len(lengths), _ROWS_PER_BLOCK)
    return row_starts, columns, weights


def _check_loaded_edges(edges: Edges, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Take the sizes of a loaded graph, once its indices are known to be safe for the compiled loop."""
    names = ("row_starts", "columns", "weights")
    if not all(prefix + name in state for name in names):
        return
    row_starts, columns, weights = (state[prefix + name] for name in names)
    if not (
        len(row_starts) == len(edges.row_starts)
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
