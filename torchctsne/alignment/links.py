"""Links between rows of different groups, weighted by the evidence that both are of one cluster.

Every row has nearest neighbours in other groups, even if its cluster is nowhere else. So a link counts only
if its ends lie in nearby places, and if mutual neighbours join the rows around its ends.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch

from .._compiled import compiled, for_blocks, inlined
from .._compiled.lanes import Value
from ..neighbours import nearest_neighbours
from .geometry import closeness, sparse_rows, squared_lengths
from .surroundings import Surroundings

DENOISING_STEPS = 2  # of the walk that turns a row into its place

_NEIGHBOURS = 15
_ODD_GAP = 2.5  # times the median squared gap between mutual neighbours
_HARMLESS_GAP = 0.15  # of the reach
_BALANCING_ROUNDS = 3
_FEW_LINKS = 1.0  # a total weight that balancing does not blow up
_BALANCED_LINKS = 4.0


class Links(NamedTuple):
    """Symmetric weights on the same pairs of rows."""

    mutual: sp.csr_array  # the surest ones, which crowd the middle of each cluster
    balanced: sp.csr_array  # about the same total for each row that has a counterpart


class Linker:
    """Finds the links of each round, and learns how wide a gap between counterparts can be.

    A place is a row averaged with those around it. `first_places` are those before any local move.
    """

    def __init__(self, first_places: np.ndarray, reach: float) -> None:
        self.first_places, self.harmless_gap, self.widest_gap = first_places, _HARMLESS_GAP * reach, reach

    def link(self, X: np.ndarray, view: np.ndarray, around: Surroundings) -> Links:
        """Link the rows of X to their nearest neighbours in other groups, as `view` shows them."""
        k = min(_NEIGHBOURS, len(X) - 1)
        indices, _ = nearest_neighbours(torch.from_numpy(view), k, groups=around.groups)
        chosen = sparse_rows(indices, np.ones(indices.shape, np.float32), len(X))
        pairs = chosen + chosen.T
        (i, j), is_mutual = ends(pairs), pairs.data == 2
        self._narrow(i[is_mutual], j[is_mutual])
        near = closeness(_gaps(around.average(X, DENOISING_STEPS), i, j), self.widest_gap)
        mutual = _reweighted(pairs, near * is_mutual)
        mutual.data *= _agreement(mutual, around) ** 2
        return Links(mutual, _balanced(_reweighted(pairs, near * _agreement(mutual, around))))

    def _narrow(self, i: np.ndarray, j: np.ndarray) -> None:
        """Where counterparts began close, a far cluster is a stranger, in all later rounds too."""
        usual = float(np.median(_gaps(self.first_places, i, j))) if len(i) > 0 else np.inf
        self.widest_gap = min(self.widest_gap, _ODD_GAP * usual + self.harmless_gap)


def ends(links: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The row and column of each stored link."""
    return np.arange(links.shape[0], dtype=np.int32).repeat(np.diff(links.indptr)), links.indices


def _reweighted(links: sp.csr_array, weights: np.ndarray) -> sp.csr_array:
    return sp.csr_array((weights, links.indices, links.indptr), shape=links.shape)


def _gaps(places: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    size = 2**16 // places.shape[1] + 1
    return np.concatenate(for_blocks(lambda at: squared_lengths(places[i[at]] - places[j[at]]), len(i), size))


def _agreement(links: sp.csr_array, around: Surroundings) -> np.ndarray:
    """How strongly the surroundings of each link's ends are linked, next to the best links there: 0 to 1."""
    i, j = ends(links)
    support, best = np.empty(len(i), np.float32), np.zeros(links.shape[0], np.float32)
    _fill_support(_Rows.of(around.walk), _Rows.of(links), np.zeros_like(best), support)
    np.maximum.at(best, i, support)
    best = around.average(best, 1)
    best = np.maximum(best, 0.1 * np.median(best) + 1e-12)  # the best of next to nothing is not good
    return np.minimum(support / np.sqrt(best[i] * best[j]), 1)


def _balanced(links: sp.csr_array) -> sp.csr_array:
    """Even out the rows' totals (Sinkhorn), or links would match the clusters' hubs and not their means."""
    i, j = ends(links)
    for _ in range(_BALANCING_ROUNDS):
        scale = np.sqrt(_BALANCED_LINKS / (links.sum(axis=1) + _FEW_LINKS))
        links.data *= scale[i] * scale[j]
    return links


class _Rows(NamedTuple):
    """A sparse matrix as the compiled loop takes it."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @staticmethod
    def of(matrix: sp.csr_array) -> "_Rows":
        return _Rows(matrix.indptr.astype(np.uint64), matrix.indices.astype(np.uint32), matrix.data)


@inlined
def _add_links_around(row: int, walk: Value, links: Value, totals: Value, keep: float) -> None:
    for step in range(walk.starts[row], walk.starts[row + 1]):
        nearby = walk.columns[step]
        for link in range(links.starts[nearby], links.starts[nearby + 1]):
            end = links.columns[link]
            totals[end] = keep * (totals[end] + walk.values[step] * links.values[link])


@compiled
def _fill_support(walk: Value, links: Value, totals: Value, support: Value) -> None:
    """The entries of walk · links · walkᵀ at the links. The whole product would be far larger."""
    for row in range(len(totals)):
        _add_links_around(row, walk, links, totals, np.float32(1))
        for link in range(links.starts[row], links.starts[row + 1]):
            end, total = links.columns[link], np.float32(0)
            for step in range(walk.starts[end], walk.starts[end + 1]):
                total += walk.values[step] * totals[walk.columns[step]]
            support[link] = total
        _add_links_around(row, walk, links, totals, np.float32(0))  # clears only what was touched
