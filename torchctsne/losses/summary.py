"""The sums over P that a fit needs only once."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .._compiled import compiled
from .._compiled.lanes import Value, as_records
from ..affinity.graph import Affinities, EdgeList
from ..affinity.sparse import for_row_blocks
from ..kernels import Kernel, log_kernel
from ..priors.base import Prior, pair_weights
from ..priors.labels import LabelPrior
from ..priors.weights import PriorLike


class Summary(NamedTuple):
    total: float
    entropy: float  # of P / total
    share_within: float  # of P, on pairs that share a group
    of_prior: float  # what `mean_log_weight` needs


def summarise(P: Affinities, prior: Prior | None) -> Summary:
    """Sum over the entries of all ranks, a block of rows at a time."""
    members = None if prior is None else prior.membership_entries.to("cpu")
    kept = None if prior is None else prior.kept_classes
    classes = None if kept is None else kept.groups.cpu().numpy()

    def sum_rows(block: sp.csr_array, rows: slice) -> list[float]:
        p, j, lengths, within, p_log_w = block.data, block.indices, np.diff(block.indptr), 0.0, 0.0
        if prior is not None and members is not None:
            if members.rows is None:
                s = members.groups.numpy()[rows].repeat(lengths) == members.groups.numpy().take(j)
            else:
                i = np.arange(rows.start, rows.stop).repeat(lengths)
                s = members.overlap(torch.from_numpy(i), torch.from_numpy(j), torch.float64).numpy()
                w = prior.mean_weight(s)  # type: ignore[arg-type]
                if classes is not None:
                    w[classes[i] != classes[j]] = 1
                p_log_w = (p * np.log(w)).sum()
            within = (p * (s > 0)).sum(dtype=float)
        p_log_p = (p * np.log(p.clip(np.finfo(p.dtype).tiny))).sum(dtype=float)
        return [p.sum(dtype=float), p_log_p, within, p_log_w]

    sums = np.sum(
        [times * np.sum(for_row_blocks(sum_rows, part), axis=0) for part, times in P.stored()], axis=0
    )
    total, p_log_p, within, p_log_w = P.ranks.sum_numbers(*sums)
    of_prior = within if isinstance(prior, LabelPrior) else p_log_w
    return Summary(total, math.log(total) - p_log_p / total, within / total, of_prior / total)


def attraction_of(P: Affinities, y: Tensor, kernel: Kernel) -> float:
    """−Σ p_ij log k_ij over the entries of all ranks, without the layout that makes many such sums quick."""
    points = as_records(y.detach().cpu().numpy())

    def sum_rows(block: sp.csr_array, rows: slice) -> float:
        squares = np.empty(block.nnz, points["position"].dtype)
        _fill_squares(points[rows], points, block.indptr, block.indices, squares)
        with torch.no_grad():
            log_k = log_kernel(kernel, torch.from_numpy(squares).to(y.device)).cpu().numpy()
        return -(block.data * log_k).sum(dtype=float)

    own = sum(times * sum(for_row_blocks(sum_rows, part)) for part, times in P.stored())
    return P.ranks.sum_numbers(own)[0]


@compiled
def _fill_squares(ours: Value, points: Value, starts: Value, columns: Value, squares: Value) -> None:
    for row in range(len(ours)):
        for edge in range(np.uintp(starts[row]), np.uintp(starts[row + 1])):
            a, b, total = ours[row].position, points[np.uintp(columns[edge])].position, np.float32(0)
            for axis in range(len(a)):
                total += (a[axis] - b[axis]) * (a[axis] - b[axis])
            squares[edge] = total


def log_weight_sum(edges: EdgeList, prior: PriorLike | None, dtype: torch.dtype) -> Tensor:
    """Σ p_ij log w_ij over these edges, differentiable in both."""
    if prior is None:
        return edges.p.new_zeros(())
    w = pair_weights(prior, lambda members: members.overlap(edges.i, edges.j, dtype))
    return (edges.p * w.log()).sum()


def mean_log_weight(prior: Prior | None, of_prior: float) -> float:
    """Σ p_ij log w_ij. That of labels follows from the share of P within them."""
    if isinstance(prior, LabelPrior):
        return of_prior * math.log(prior.alpha) + (1 - of_prior) * math.log(prior.beta)
    return of_prior
