"""Exact search in plain torch, one block of the distance matrix at a time.

It serves what the compiled search does not: other devices, wide sparse rows, and precomputed distances.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
import torch
from sklearn.metrics import pairwise_distances
from torch import Tensor

from .._inputs import Matrix

_BLOCK_ENTRIES = 2**24


def search_blocks(
    measure: Callable[[slice], Tensor], groups: np.ndarray, query_groups: np.ndarray, k: int
) -> tuple[np.ndarray, np.ndarray]:
    """Find the k smallest entries of each row, where `measure(rows)` gives those rows of the matrix."""
    indices, distances = [], []
    size = _BLOCK_ENTRIES // len(groups) + 1
    for start in range(0, len(query_groups), size):
        rows = slice(start, start + size)
        block = measure(rows)
        theirs, ours = (torch.tensor(codes, device=block.device) for codes in (groups, query_groups[rows]))
        nearest = block.masked_fill(ours[:, None] == theirs, torch.inf).topk(k, largest=False)
        indices.append(nearest.indices.masked_fill(nearest.values.isinf(), -1).int().cpu().numpy())
        distances.append(nearest.values.cpu().numpy())
    return np.concatenate(indices), np.concatenate(distances)


def measure_rows(X: Matrix, queries: Matrix, manhattan: bool) -> Callable[[slice], Tensor]:
    """Measure in float64, since the matrix product behind Euclidean distances cancels digits."""
    if isinstance(X, Tensor):
        centre = X.median(dim=0).values.double()
        points, asking = X - centre, queries - centre
        return lambda rows: torch.cdist(asking[rows], points, p=1 if manhattan else 2).to(X.dtype)
    points, asking = (sp.csr_matrix(matrix, dtype=np.float64) for matrix in (X, queries))
    metric = "manhattan" if manhattan else "euclidean"
    return lambda rows: torch.from_numpy(pairwise_distances(asking[rows], points, metric).astype(X.dtype))


def search_graph(
    graph: sp.csr_array, groups: np.ndarray, query_groups: np.ndarray, k: int
) -> tuple[np.ndarray, np.ndarray]:
    """Take each row's k smallest stored entries. A stored 0 is a duplicate; an absent entry is unknown."""
    entries = graph.tocoo()
    allowed = query_groups[entries.row] != groups[entries.col]
    rows, columns, values = entries.row[allowed], entries.col[allowed], entries.data[allowed]
    order = np.lexsort((values, rows))
    rows, columns, values = rows[order], columns[order], values[order]
    places = np.arange(len(rows)) - np.searchsorted(rows, rows)
    kept = places < k
    indices = np.full((graph.shape[0], k), -1, np.int32)
    distances = np.full(indices.shape, np.inf, graph.dtype)
    indices[rows[kept], places[kept]], distances[rows[kept], places[kept]] = columns[kept], values[kept]
    return indices, distances
