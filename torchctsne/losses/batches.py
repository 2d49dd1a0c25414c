"""Mini-batches: a few edges of P, and the pairs among their ends, which stand for the whole loss."""

import math
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.data import IterableDataset, get_worker_info

from .._arrays import ranges
from .._inputs import MatrixLike, Seed, require_count
from .._ranks import ALONE
from ..affinity.graph import Affinities, as_affinities
from ..priors.base import Prior
from ..priors.memberships import total_overlap
from ..priors.weights import Beta, PriorLike, weights_for
from .base import ConditionedLoss, checked_map, refuse_learned
from .edges import Edges
from .seeds import as_seed, is_seeded, new_draws, next_seed

_ENOUGH_SAME_GROUP = 4  # pairs that share a group, for each edge; if chance brings fewer, more are drawn
_MOST_WORKERS = 1024
_SAME_GROUP_SHARE = 0.25  # of a batch


class Batch(NamedTuple):
    """The rows that one step needs. All but `rows` is for the loss alone."""

    rows: Tensor  # the two ends of each edge, and then of each same-group pair
    chances: Tensor  # that an end of an edge is this row, times the number of rows
    n_edges: int
    source: int  # a checksum of the graph and the prior


class Pairs(NamedTuple):
    """Some pairs of a batch. The sum of `factor` times any cost estimates a sum over the whole map."""

    squared_distance: Tensor
    weight: Tensor  # the prior's w_ij
    factor: Tensor


class _Sample(NamedTuple):
    """The same with the overlap s_ij, and in any shapes that broadcast."""

    squared_distance: Tensor
    overlap: Tensor
    factor: Tensor


class BatchSource:
    """Draws edges by p_ij and same-group pairs by s_ij, at a cost that n hardly touches."""

    def __init__(self, parts: list[Edges], prior: Prior | None) -> None:
        self.parts = [[tensor.cpu().numpy() for tensor in (*part.graph, part.weights)] for part in parts]
        self.n_rows, self.checksum = parts[0].n_points, 0
        totals, self.chances = [], np.zeros(self.n_rows)
        for order, starts, columns, weights in self.parts:
            filled = np.flatnonzero(np.diff(starts))
            totals.append(np.bincount(filled, np.add.reduceat(weights, starts[filled]), self.n_rows))
            self.chances[order] += totals[-1]
            self._note(order, columns, weights.astype(np.float32, copy=False))
        self.totals = np.concatenate(totals).cumsum()
        self.chances *= self.n_rows / self.totals[-1]

        self.total_overlap, self.same_group_share = 1.0, 1.0
        if prior is not None:
            matrix = prior.membership_entries.to_scipy()
            self.members, self.total_overlap = matrix.tocsc(), total_overlap(matrix)
            sizes = np.diff(self.members.indptr)
            self.same_group_share = float(sizes @ (sizes - 1.0)) / self.n_rows**2
            self.masses = np.concatenate([[0], self.members.data.cumsum()])
            others = np.repeat(self.members.sum(axis=0), sizes) - self.members.data
            self.overlaps = (self.members.data * others.clip(0)).cumsum()
            self._note(self.members.indices.astype(np.int64), self.members.data.astype(np.float32))

    def draw(self, size: int, rng: np.random.Generator) -> Batch:
        are_rare = 4 * size * self.same_group_share < _ENOUGH_SAME_GROUP
        n_same_group = min(math.ceil(_SAME_GROUP_SHARE * size), size - 2) * are_rare
        ends = [
            self._edges(size - n_same_group, rng),
            *([self._same_group_pairs(n_same_group, rng)] if n_same_group else []),
        ]
        rows = np.concatenate(ends).ravel().astype(np.int64)
        return Batch(
            torch.from_numpy(rows),
            torch.from_numpy(self.chances[rows]).float(),
            size - n_same_group,
            self.checksum,
        )

    def _note(self, *arrays: np.ndarray) -> None:
        for array in arrays:
            self.checksum = zlib.crc32(np.ascontiguousarray(array).data, self.checksum)

    def _edges(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """A row by its sum, and then one of its entries."""
        part_of, rows = np.divmod(_pick(self.totals, count, rng), self.n_rows)
        ends = np.empty((count, 2), np.int64)
        for part, (order, starts, columns, weights) in enumerate(self.parts):
            if len(own := rows[part_of == part]):
                lengths = starts[own + 1] - starts[own]
                firsts = lengths.cumsum() - lengths
                entries = ranges(starts[own], lengths)
                sums = np.concatenate([[0], weights[entries].cumsum(dtype=np.float64)])
                marks = rng.uniform(sums[firsts], sums[firsts + lengths])
                chosen = entries[np.minimum(sums.searchsorted(marks, "right"), firsts + lengths) - 1]
                ends[part_of == part] = order[np.stack([own, columns[chosen]], axis=1)]
        return ends

    def _same_group_pairs(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """A member by its overlap with the rest of its group, and then one of those."""
        first, starts = _pick(self.overlaps, count, rng), self.members.indptr
        group, own = starts.searchsorted(first, "right") - 1, self.members.data[first]
        marks = self.masses[starts[group]]
        marks = marks + rng.random(count) * (self.masses[starts[group + 1]] - marks - own)
        second = self.masses.searchsorted(marks + own * (marks >= self.masses[first]), "right") - 1
        return self.members.indices[
            np.stack([first, second.clip(starts[group], starts[group + 1] - 1)], axis=1)
        ]


def _pick(cumulative: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    return cumulative.searchsorted(cumulative[-1] * (1 - rng.random(count)))


class Batches(IterableDataset[Batch]):
    """One epoch. The workers of a `DataLoader` share it out."""

    def __init__(self, source: BatchSource, size: int, seed: int | None, goes_on: bool = False) -> None:
        """With `goes_on`, each pass is another epoch. Workers count their passes in shared memory."""
        self._source, self._size, self._seed = source, size, seed
        self._passes = (
            torch.zeros(_MOST_WORKERS, dtype=torch.int64, device="cpu").share_memory_() if goes_on else None
        )
        self._rank = dist.get_rank() if dist.is_available() and dist.is_initialized() else 0

    def __len__(self) -> int:
        return math.ceil(self._source.n_rows / self._size)

    def __iter__(self) -> Iterator[Batch]:
        seed, worker = next_seed(new_draws(None)) if self._seed is None else self._seed, get_worker_info()
        n_passes = 0
        if self._passes is not None:
            own = 0 if worker is None else worker.id % _MOST_WORKERS
            n_passes = int(self._passes[own])
            self._passes[own] += 1
        for number in range(len(self)) if worker is None else range(worker.id, len(self), worker.num_workers):
            yield self._source.draw(
                self._size, np.random.default_rng([seed, self._rank, number] + [n_passes] * bool(n_passes))
            )


class BatchedLoss(ConditionedLoss):
    """A loss that can be estimated from a batch. Its edges are its only direct `Edges`."""

    _draws: Tensor

    def __init__(self, P: Affinities, prior: Prior | None, random_state: Seed = None) -> None:
        super().__init__(P, prior)
        self._count_with(_draws=new_draws(random_state))
        self._is_seeded = random_state is not None
        self._source: BatchSource | None = None

    def batches(self, size: int, *, random_state: Seed = None) -> Batches:
        """Return one epoch of n / `size` batches, for `loss(network(data[batch.rows]), batch=batch)`.

        The result has a length, and can be the data set of a `DataLoader` with `batch_size=None`. Each rank
        of a process group gets other batches.

        Parameters
        ----------
        size : int
            The number of edges in a batch, which has twice as many rows. A step's time grows as its square.
        random_state : int or generator, optional
            Fixes the epoch, so give another for each. By default it follows the loss's own `random_state`, or
            else `torch.manual_seed`, and is new each time that it is iterated.
        """
        require_count("size", size, minimum=2)
        if random_state is not None:
            return Batches(self._batch_source(), size, as_seed(random_state))
        seed = next_seed(self._draws) if self._is_seeded else None
        return Batches(self._batch_source(), size, seed, goes_on=self._is_seeded)

    def pairs(self, y: Tensor, batch: Batch) -> tuple[Pairs, Pairs]:
        """Return a batch's edges and its other pairs, given the map `y` of `batch.rows`.

        Each has the vectors `squared_distance`, the prior's `weight`, and `factor`. For any cost c of the
        first two, Σ factor · c is an unbiased estimate: over the edges of Σ p_ij c_ij, and over the pairs of
        Σ c_ij over all i ≠ j.
        """

        def flat(samples: list[_Sample]) -> Pairs:
            columns = zip(*(torch.broadcast_tensors(*sample) for sample in samples), strict=True)
            squares, s, factor = (torch.cat([part.flatten() for part in column]) for column in columns)
            return Pairs(
                squares, torch.ones_like(s) if self.prior is None else self.prior.mean_weight(s), factor
            )

        edges, others, _ = self._pairs_of(y, batch, 1.0, None)
        return flat([edges]), flat(others)

    def _batch_source(self) -> BatchSource:
        if self._source is None:
            parts = [child for child in self.children() if isinstance(child, Edges)]
            self._source = BatchSource(parts, self._active_prior)
        return self._source

    def _pairs_of(
        self, y: Tensor, batch: Batch, exaggeration: float, beta: Beta
    ) -> tuple[_Sample, list[_Sample], PriorLike | None]:
        """The batch's edges, which stand for the sum over P, and its pairs, which stand for that over all.

        A pair counts by the inverse of how often a batch is expected to hold it (Horvitz-Thompson).
        """
        refuse_learned(self.prior, self._learned_p, "batches", "Pass the whole map")
        source = self._batch_source()
        if not isinstance(batch, Batch) or batch.source != source.checksum:
            raise ValueError("This batch is not of this loss's rows. Draw it from this loss's `batches`.")
        device = next(child for child in self.children() if isinstance(child, Edges)).weights.device
        y = checked_map(y, len(batch.rows), device, exaggeration, of="the batch")
        rows, chances = batch.rows.to(device), batch.chances.to(y.dtype).to(device)
        n_ends, n_same_group = 2 * batch.n_edges, len(rows) // 2 - batch.n_edges
        prior = weights_for(self.prior, beta, y) or self._active_prior

        def overlap(i: Tensor, j: Tensor) -> Tensor:
            return y.new_zeros(()) if prior is None else prior.membership_entries.overlap(i, j, y.dtype)

        def weighed(squares: Tensor, s: Tensor, both_chances: Tensor, counts: Tensor) -> _Sample:
            expected = both_chances * (n_ends * (n_ends - 2) / source.n_rows**2)
            if n_same_group:
                expected = expected + s * (n_same_group / source.total_overlap)
            # A row that meets itself gets a harmless distance: a user's kernel need not be smooth at 0.
            return _Sample(squares.masked_fill(~counts, 1), s, counts / expected)

        squares = (y[::2] - y[1::2]).square().sum(dim=1)
        s = overlap(rows[::2], rows[1::2]).expand_as(squares)
        edges = _Sample(squares[: batch.n_edges], s[: batch.n_edges], y.new_full((), 1 / batch.n_edges))
        rest = slice(batch.n_edges, None)
        ends, own, edge_of = rows[:n_ends], chances[:n_ends], torch.arange(n_ends, device=device) // 2
        are_apart = (ends[:, None] != ends) & (edge_of[:, None] != edge_of)
        return (
            edges,
            [
                weighed(
                    _squared_distances(y[:n_ends]),
                    overlap(ends[:, None], ends),
                    own[:, None] * own,
                    are_apart,
                ),
                weighed(
                    squares[rest],
                    s[rest],
                    (chances[::2] * chances[1::2])[rest],
                    (rows[::2] != rows[1::2])[rest],
                ),
            ],
            prior,
        )

    def _load_from_state_dict(self, *arguments: Any) -> None:  # type: ignore[override]
        self._source = None
        super()._load_from_state_dict(*arguments)
        self._is_seeded = is_seeded(self._draws)


class EdgeSampler(BatchedLoss):
    """Mini-batches for a loss of your own: edges drawn in proportion to p_ij, and the pairs among their ends.

    It has the `batches` and the `pairs` of a built-in loss, and no value. Subclass it, or hold one.

    Parameters
    ----------
    P : Affinities, array, tensor or sparse matrix
        Who should be near. It is scaled to sum to 1.
    prior : Prior, optional
        It gives the pairs' weights. Where pairs that share a group are rare, more of them are drawn.
    random_state : int, generator or None
        Seeds the batches. By default they follow `torch.manual_seed`.

    Examples
    --------
    >>> X, known, _ = ct.datasets.make_synthetic(500, random_state=0)
    >>> sampler = ct.EdgeSampler(ct.perplexity_affinities(X), ct.LabelPrior(known))
    >>> batch = next(iter(sampler.batches(64)))
    >>> edges, pairs = sampler.pairs(ct.initial_embedding(X)[batch.rows], batch)
    >>> edges.factor.sum().item()  # an estimate of Σ p_ij
    1.0
    """

    def __init__(
        self, P: Affinities | MatrixLike, prior: Prior | None = None, *, random_state: Seed = None
    ) -> None:
        P = as_affinities(P).shared_by(ALONE)
        super().__init__(P, prior, random_state)
        matrix = P.symmetrised()
        self._edges = Edges(matrix, P.device, 1 / float(matrix.sum(dtype=float)))


def _squared_distances(y: Tensor) -> Tensor:
    """As one matrix product, which is far quicker than the differences, and in float64 loses no digits."""
    if not y.is_cpu:
        return (y[:, None] - y).square().sum(dim=-1)
    wide = y.double()
    lengths, ones = wide.square().sum(dim=1, keepdim=True), wide.new_ones(len(y), 1)
    squares = torch.cat([wide, lengths, ones], dim=1) @ torch.cat([-2 * wide, ones, lengths], dim=1).T
    return squares.to(y.dtype).clamp(min=0)
