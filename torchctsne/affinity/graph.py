"""The sparse matrix P of who should be near whom."""

import copy
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .._compiled import for_blocks
from .._inputs import MatrixLike, as_matrix, require_float_type
from .._memory import require_memory
from .._ranks import ALONE, Ranks


class Affinities:
    """A sparse n × n matrix of non-negative weights between points, with nothing on the diagonal.

    `perplexity_affinities` and `fuzzy_affinities` return one. Losses make one from any matrix they are given.

    Parameters
    ----------
    matrix : array, tensor or sparse matrix
        The weights, which are copied. The diagonal is dropped.

    Attributes
    ----------
    shape, dtype, device
        As for a tensor.
    """

    def __init__(self, matrix: MatrixLike) -> None:
        if isinstance(matrix, Tensor) and matrix.requires_grad:
            raise ValueError("P requires a gradient, but losses treat it as a constant. Pass P.detach().")
        checked = as_matrix(matrix, "P")
        if checked.shape[0] != checked.shape[1]:
            raise ValueError(f"P must be square, not {tuple(checked.shape)}. See perplexity_affinities(X).")
        weights = sp.csr_array(checked.cpu().numpy() if isinstance(checked, Tensor) else checked)
        if weights.min() < 0:
            raise ValueError("P holds a negative entry. Affinities are weights, so they must be 0 or more.")
        weights = weights - sp.diags_array(weights.diagonal(), format="csr")
        if weights.nnz == 0:
            raise ValueError("P is zero off its diagonal, so it says nothing about who should be near.")
        device = matrix.device if isinstance(matrix, Tensor) else torch.device("cpu")
        self._adopt(weights, (weights != weights.T).nnz == 0, device, ALONE)

    @classmethod
    def _of(
        cls, weights: sp.csr_array, symmetric: bool, device: torch.device, ranks: Ranks = ALONE
    ) -> "Affinities":
        """Wrap a matrix of our own making, with no checks or copies. It holds this rank's rows only."""
        affinities = cls.__new__(cls)
        affinities._adopt(weights, symmetric, device, ranks)
        return affinities

    def _adopt(self, weights: sp.csr_array, symmetric: bool, device: torch.device, ranks: Ranks) -> None:
        # The matrix stays on the host: each loss lays out a copy of its own on `device`.
        self._weights, self._symmetric, self._device, self._ranks = weights, symmetric, device, ranks

    def _shared_by(self, ranks: Ranks) -> "Affinities":
        """Return this rank's rows, cutting them out if every rank holds the whole matrix."""
        if (self._ranks.rank, self._ranks.count) == (ranks.rank, ranks.count):
            return self
        if self._ranks.count > 1:
            raise ValueError(
                "P holds only one rank's rows, which suit only a CTSNELoss with the same process_group."
            )
        own = np.zeros(self.shape[0], self._weights.dtype)
        own[ranks.share(len(own))] = 1
        return self._of(
            sp.diags_array(own, format="csr") @ self._weights, self._symmetric, self.device, ranks
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self._weights.shape

    @property
    def dtype(self) -> torch.dtype:
        return getattr(torch, self._weights.dtype.name)

    @property
    def device(self) -> torch.device:
        return self._device

    def to(self, *args: object, **kwargs: object) -> "Affinities":
        """Return these affinities on another device or in another float type, as `Tensor.to` does."""
        like = torch.empty(0, dtype=self.dtype, device=self.device).to(*args, **kwargs)  # type: ignore[call-overload]
        require_float_type(like.dtype)
        moved = copy.copy(self)
        moved._weights, moved._device = (
            self._weights.astype(like.cpu().numpy().dtype, copy=False),
            like.device,
        )
        return moved

    def to_dense(self) -> Tensor:
        """Return the whole n × n matrix."""
        n_bytes = self.shape[0] ** 2 * self._weights.dtype.itemsize
        require_memory(n_bytes, f"A dense P of {self.shape[0]:,} points", "Use to_scipy().")
        return torch.from_numpy(self._weights.toarray()).to(self.device)

    def to_scipy(self) -> sp.csr_array:
        """Return a copy as a SciPy sparse array."""
        return self._weights.copy()

    def __repr__(self) -> str:
        share = f", the rows of rank {self._ranks.rank}" if self._ranks.count > 1 else ""
        return (
            f"Affinities(n={self.shape[0]}, entries={self._weights.nnz}, {self.dtype}, {self.device}{share})"
        )


def as_affinities(P: Affinities | MatrixLike) -> Affinities:
    return P if isinstance(P, Affinities) else Affinities(P)


class Summary(NamedTuple):
    total: float
    entropy: float  # of P / total
    same_label_share: float


def summarise(P: Affinities, codes: Tensor | None) -> Summary:
    """Sum over the entries of all ranks, a block of rows at a time."""
    matrix, labels = P._weights, None if codes is None else codes.cpu().numpy()

    def sum_rows(rows: slice) -> list[float]:
        entries = slice(matrix.indptr[rows.start], matrix.indptr[rows.stop])
        p, same_label = matrix.data[entries], 0.0
        if labels is not None:
            own = np.repeat(labels[rows], np.diff(matrix.indptr[rows.start : rows.stop + 1]))
            same_label = (p * (labels[matrix.indices[entries]] == own)).sum(dtype=float)
        return [p.sum(dtype=float), (p * np.log(p.clip(np.finfo(p.dtype).tiny))).sum(dtype=float), same_label]

    sums = np.sum(for_blocks(sum_rows, P.shape[0], size=1024), axis=0)
    total, p_log_p, same_label = P._ranks.sum_numbers(*sums)
    return Summary(total, math.log(total) - p_log_p / total, same_label / total)


def neighbour_matrix(
    indices: np.ndarray, weights: np.ndarray, n_points: int, first_row: int = 0
) -> sp.csr_array:
    """Build the n × n matrix of each row's weights on its neighbours. It takes over both arrays."""
    n_rows, k = indices.shape
    index_type = np.int32 if 2 * indices.size < 2**31 else np.int64
    row_starts = (np.arange(n_points + 1, dtype=index_type) - first_row).clip(0, n_rows) * k
    weights[indices < 0] = 0
    matrix = sp.csr_array(
        (weights.ravel(), indices.clip(0, out=indices).ravel(), row_starts), (n_points,) * 2
    )
    matrix.eliminate_zeros()
    matrix.sort_indices()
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
