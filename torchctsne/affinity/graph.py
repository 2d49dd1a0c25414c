"""The sparse matrix P of who should be near whom."""

import copy
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .._compiled import for_blocks, using_threads
from .._holder import Learned
from .._inputs import MatrixLike, as_matrix, on_host, require_float_type, widest_float
from .._memory import require_memory
from .._ranks import ALONE, Ranks
from .coarse import Grouping, grouping, merged, thinned
from .sparse import ROWS_PER_TASK, for_row_blocks
from .storage import Part, collected, joined, owners_of, symmetric_parts

_MEAN_SHIFT_ROUNDS = 8


class EdgeList(NamedTuple):
    i: Tensor
    j: Tensor
    p: Tensor


class Affinities:
    """A sparse n × n matrix of non-negative weights between points, with nothing on the diagonal.

    `perplexity_affinities` and `fuzzy_affinities` return one. Losses make one from any matrix they are given.

    Parameters
    ----------
    matrix : array, tensor or sparse matrix
        The weights, which are copied. The diagonal is dropped. If they require a gradient, the losses and
        `edges` read their values anew at each call, and those that were not 0 at first get one.

    Attributes
    ----------
    shape, dtype, device
        As for a tensor.
    symmetric : bool
        Whether P equals its transpose.

    Examples
    --------
    >>> i, j, p = ct.Affinities([[0.0, 0.5], [0.5, 0.0]]).edges()
    >>> i.tolist(), j.tolist(), p.tolist()
    ([0, 1], [1, 0], [0.5, 0.5])
    """

    is_thinned = False
    _learned: Learned | None = None
    _parts: list[Part]

    def __init__(self, matrix: MatrixLike) -> None:
        self._learned = Learned.of(matrix)
        checked = as_matrix(matrix, "P")
        if checked.shape[0] != checked.shape[1]:
            raise ValueError(f"P must be square, not {tuple(checked.shape)}. See perplexity_affinities(X).")
        weights = sp.csr_array(on_host(checked))
        if weights.min() < 0:
            raise ValueError("P holds a negative entry. Affinities are weights, so they must be 0 or more.")
        weights = weights - sp.diags_array(weights.diagonal(), format="csr")
        if weights.nnz == 0:
            raise ValueError("P is zero off its diagonal, so it says nothing about who should be near.")
        device = matrix.device if isinstance(matrix, Tensor) else torch.device("cpu")
        self._adopt([Part(weights)], (weights != weights.T).nnz == 0, device, ALONE)

    @classmethod
    def wrapping(
        cls, parts: list[Part], symmetric: bool, device: torch.device, ranks: Ranks = ALONE
    ) -> "Affinities":
        """Wrap a matrix of our own making, with no checks or copies. It holds this rank's rows only."""
        affinities = cls.__new__(cls)
        affinities._adopt(parts, symmetric, device, ranks)
        return affinities

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Open a pickle, in which P may be one matrix."""
        vars(self).update(state)
        if "_weights" in state:
            self._parts = [Part(vars(self).pop("_weights"))]
        if "_ranks" in state:
            self.ranks = vars(self).pop("_ranks")

    @property
    def _weights(self) -> sp.csr_array:
        """P as one matrix, which takes the place of the parts once it is asked for."""
        if [part.times for part in self._parts] != [1]:
            self._parts = [Part(joined(self._parts))]
        return self._parts[0].matrix

    def stored(self) -> list[Part]:
        # For sums that do not mind an edge's direction, and so need no whole matrix.
        return self._parts

    def _adopt(self, parts: list[Part], symmetric: bool, device: torch.device, ranks: Ranks) -> None:
        # The matrix stays on the host: each loss lays out a copy of its own on `device`.
        self._parts, self._symmetric, self._device, self.ranks = parts, symmetric, device, ranks

    def shared_by(self, ranks: Ranks) -> "Affinities":
        """Return this rank's rows, cutting them out if every rank holds the whole matrix."""
        if (self.ranks.rank, self.ranks.count) == (ranks.rank, ranks.count):
            return self
        if self.is_learned:
            raise ValueError("Ranks cannot share a P that requires a gradient. Pass P.detach().")
        if self.ranks.count > 1:
            raise ValueError(
                "P holds only one rank's rows, which suit only a CTSNELoss with the same process_group."
            )
        ranks.require_same("affinities. Pass the whole of P on every rank", self._weights)
        own = np.zeros(self.shape[0], self._weights.dtype)
        own[ranks.share(len(own))] = 1
        shared = copy.copy(self)
        shared._parts, shared.ranks = [Part(sp.diags_array(own, format="csr") @ self._weights)], ranks
        return shared

    def symmetrised(self) -> sp.csr_array:
        """This rank's rows of (P + Pᵀ)/2."""
        if self._symmetric:
            return self._weights
        return joined(symmetric_parts(self._weights * 0.5, self.ranks, halved=False))

    @property
    def symmetric(self) -> bool:
        return self._symmetric

    @property
    def shape(self) -> tuple[int, int]:
        return self.stored()[0].matrix.shape

    @property
    def dtype(self) -> torch.dtype:
        return getattr(torch, self.stored()[0].matrix.dtype.name)

    @property
    def device(self) -> torch.device:
        return self._device

    def to(self, *args: object, **kwargs: object) -> "Affinities":
        """Return these affinities on another device or in another float type, as `Tensor.to` does."""
        like = torch.empty(0, dtype=torch.bool, device=self.device).to(*args, **kwargs)  # type: ignore[call-overload]
        dtype = like.dtype if like.dtype != torch.bool else self.dtype
        require_float_type(dtype)
        is_wide = dtype == widest_float(like.device) == torch.float64
        moved = copy.copy(self)
        values = np.float64 if is_wide else np.float32
        moved._parts = [Part(matrix.astype(values, copy=False), times) for matrix, times in self.stored()]
        moved._device = like.device
        return moved

    @using_threads()
    def thinned(self) -> "Affinities":
        """Return a sample of the edges, on which each step of a descent is quicker.

        Strong edges stay. A weak one stays with a chance in proportion to its weight, and is then made
        stronger, so every sum over the edges keeps its expected value. At perplexity 30 a third remain. The
        sample is the same at each call, and symmetric if P is.
        """
        if self.is_learned:
            raise ValueError("P requires a gradient, which a sample would lose. Build it from P.detach().")
        kept = joined(thinned(self.stored(), self.ranks))
        sample = self.wrapping([Part(kept)], self._symmetric, self.device, self.ranks)
        sample.is_thinned = True
        return sample

    def coarser(self, size: int) -> "tuple[Affinities, Grouping] | None":
        """The graph between groups of about this size, unless it would be empty or little smaller."""
        weights = self.symmetrised()
        found = grouping(weights, self.ranks, size)
        part = merged(weights, found.groups).T.tocsr()  # transposing sorts the rows
        between = collected(part, owners_of(weights, self.ranks)[found.representatives], self.ranks)
        n_groups, (n_edges,) = len(found.representatives), self.ranks.sum_numbers(between.nnz)
        if 2 * n_groups > self.shape[0] or n_edges < n_groups:
            return None
        return self.wrapping([Part(between)], True, self.device, self.ranks), found

    def neighbour_means(self, values: np.ndarray) -> np.ndarray:
        """For each point, the mean of its neighbours' rows of `values`, or its own if it has none."""
        axes = np.ascontiguousarray(values.T)  # SciPy multiplies by vectors faster than by a thin matrix

        def add_up(block: sp.csr_array, _: slice) -> np.ndarray:
            return np.stack([*(block @ axis for axis in axes), block.sum(axis=1)], axis=1)

        sums = np.concatenate(for_row_blocks(add_up, self._weights))
        sums = self.ranks.sum(torch.from_numpy(sums)).numpy()
        return np.divide(sums[:, :-1], sums[:, -1:], out=values.copy(), where=sums[:, -1:] > 0)

    def neighbour_modes(self, places: np.ndarray, rows: np.ndarray, start: np.ndarray) -> np.ndarray:
        """For these points, the place where most of their neighbours lie: mean shift with t-SNE's kernel."""

        def shift(block: slice) -> np.ndarray:
            pulls, modes = self._weights[rows[block]], start[block]
            weights, ends = pulls.data.copy(), places.take(pulls.indices, axis=0)
            own = sp.csr_array((weights, np.arange(pulls.nnz), pulls.indptr), (len(modes), pulls.nnz))
            for _ in range(_MEAN_SHIFT_ROUNDS):
                offsets = ends - modes.repeat(np.diff(own.indptr), axis=0)
                own.data = weights / (1 + sum(np.square(offsets.T)))
                totals = own.sum(axis=1)[:, None]
                modes = np.divide(own @ ends, totals, out=start[block].copy(), where=totals > 0)
            return modes

        modes = np.concatenate([start[:0], *for_blocks(shift, len(rows), ROWS_PER_TASK)])
        return start + self.ranks.sum(torch.from_numpy(modes - start)).numpy()  # a row is one rank's

    def effective_neighbours(self) -> float:
        """Of the usual point: so many equal edges would spread its weight as widely."""
        weights = self._weights.data.astype(np.float64)
        total, squares = self.ranks.sum_numbers(weights.sum(), np.square(weights).sum())
        return total**2 / squares / self.shape[0]

    def edges(self) -> EdgeList:
        """Return the stored entries as three tensors on P's device: rows `i`, columns `j` and weights `p`."""
        entries = self._weights.tocoo()
        arrays = (entries.row.astype(np.int64), entries.col.astype(np.int64), entries.data.copy())
        edges = EdgeList(*(torch.from_numpy(array).to(self.device) for array in arrays))
        return edges._replace(p=self.values_at(edges.i, edges.j).to(edges.p)) if self.is_learned else edges

    @property
    def is_learned(self) -> bool:
        return self._learned is not None

    def values_at(self, i: Tensor, j: Tensor) -> Tensor:
        """The present values of some stored entries of a P that is being learned."""
        assert self._learned is not None
        matrix = self._learned.tensor
        i, j = i.to(matrix.device), j.to(matrix.device)
        if matrix.layout == torch.strided:
            return matrix[i, j]
        entries = matrix.to_sparse_coo().coalesce()
        rows, columns = entries.indices()
        return entries.values()[torch.searchsorted(rows * len(matrix) + columns, i * len(matrix) + j)]

    def detached(self) -> "Affinities":
        """These affinities with the values that they were built from, as constants."""
        constant = copy.copy(self)
        constant._learned = None
        return constant

    def to_dense(self) -> Tensor:
        """Return the whole n × n matrix."""
        n_bytes = self.shape[0] ** 2 * self._weights.dtype.itemsize
        require_memory(n_bytes, f"A dense P of {self.shape[0]:,} points", "Use to_scipy().")
        return torch.from_numpy(self._weights.toarray()).to(self.device)

    def to_scipy(self, copy: bool = True) -> sp.csr_array:
        """Return P as a SciPy sparse array. Without `copy` it is P's own, and must not be written to."""
        return self._weights.copy() if copy else self._weights

    def __repr__(self) -> str:
        share = f", the rows of rank {self.ranks.rank}" if self.ranks.count > 1 else ""
        entries = sum(times * matrix.nnz for matrix, times in self.stored())
        return f"Affinities(n={self.shape[0]}, entries={entries}, {self.dtype}, {self.device}{share})"


def as_affinities(P: Affinities | MatrixLike) -> Affinities:
    return P if isinstance(P, Affinities) else Affinities(P)
