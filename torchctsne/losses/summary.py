"""The sums over P that a fit needs only once."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._compiled import for_blocks
from ..affinity.graph import Affinities
from ..kernels import Kernel, log_kernel
from ..priors.base import Prior
from ..priors.labels import LabelPrior


class Summary(NamedTuple):
    total: float
    entropy: float  # of P / total
    share_within: float  # of P, on pairs that share a group
    of_prior: float  # what `mean_log_weight` needs


def summarise(P: Affinities, prior: Prior | None) -> Summary:
    """Sum over the entries of all ranks, a block of rows at a time."""
    matrix, members = P.to_scipy(copy=False), None if prior is None else prior._memberships.to("cpu")

    def sum_rows(rows: slice) -> list[float]:
        entries = slice(matrix.indptr[rows.start], matrix.indptr[rows.stop])
        p, within, p_log_w = matrix.data[entries], 0.0, 0.0
        if prior is not None and members is not None:
            i = np.repeat(
                np.arange(rows.start, rows.stop), np.diff(matrix.indptr[rows.start : rows.stop + 1])
            )
            j = matrix.indices[entries]
            if members.rows is None:
                s = members.groups.numpy()[i] == members.groups.numpy()[j]
            else:
                s = members.overlap(torch.from_numpy(i), torch.from_numpy(j), torch.float64).numpy()
                p_log_w = (p * np.log(prior.mean_weight(s))).sum()  # type: ignore[arg-type]
            within = (p * (s > 0)).sum(dtype=float)
        return [
            p.sum(dtype=float),
            (p * np.log(p.clip(np.finfo(p.dtype).tiny))).sum(dtype=float),
            within,
            p_log_w,
        ]

    total, p_log_p, within, p_log_w = P._ranks.sum_numbers(
        *np.sum(for_blocks(sum_rows, P.shape[0], 1024), axis=0)
    )
    of_prior = within if isinstance(prior, LabelPrior) else p_log_w
    return Summary(total, math.log(total) - p_log_p / total, within / total, of_prior / total)


def attraction_of(P: Affinities, y: Tensor, kernel: Kernel) -> float:
    """−Σ p_ij log k_ij over the entries of all ranks, without the layout that makes many such sums quick."""
    matrix, axes = P.to_scipy(copy=False), np.ascontiguousarray(y.detach().cpu().numpy().T)

    def sum_rows(rows: slice) -> float:
        starts = matrix.indptr[rows.start : rows.stop + 1]
        j, p = matrix.indices[starts[0] : starts[-1]].astype(np.intp), matrix.data[starts[0] : starts[-1]]
        squares = sum(np.square(axis[rows].repeat(np.diff(starts)) - axis.take(j)) for axis in axes)
        with torch.no_grad():
            log_k = log_kernel(kernel, torch.from_numpy(squares).to(y.device)).cpu().numpy()
        return -(p * log_k).sum(dtype=float)

    return P._ranks.sum_numbers(sum(for_blocks(sum_rows, P.shape[0], 1024)))[0]


def mean_log_weight(prior: Prior | None, of_prior: float) -> float:
    """Σ p_ij log w_ij. That of labels follows from the share of P within them."""
    if isinstance(prior, LabelPrior):
        return of_prior * math.log(prior.alpha) + (1 - of_prior) * math.log(prior.beta)
    return of_prior
