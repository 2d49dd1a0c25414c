"""Negative sampling: a few pairs per point that stand for all pairs, without bias."""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn

from ..affinity.graph import Affinities
from ..priors.base import Prior
from ..priors.weights import PriorLike
from .edges import Edges
from .log_cost import LogCost, Weight
from .seeds import shuffled


class PairSampler(nn.Module):
    """Estimates sums over all pairs, and over those that share a group, from a separate sample of each.

    This is cyclic pairing: the points are put in a random cycle, and each is paired with the next few. For
    pairs within groups, every group has a cycle of its own. So the pairs of positions are a fixed graph, a
    new sample costs one shuffle, and every point is in equally many pairs, however rare its label.

    The graphs' names, `one_table` and `label_tables`, are keys of saved states.
    """

    def __init__(self, P: Affinities, prior: Prior | None, per_point: int) -> None:
        super().__init__()
        self.one_table = _cyclic_pairs(np.array(P.shape[:1]), per_point, P)
        if prior is not None:
            groups = prior.membership_entries.groups.cpu().numpy()
            per_member = min(per_point, math.ceil(per_point * P.shape[0] / len(groups)))
            self.label_tables = _cyclic_pairs(np.bincount(groups), per_member, P)

    def total(
        self,
        y: Tensor,
        cost: Callable[[Weight], LogCost],
        prior: PriorLike | None,
        draws: Tensor,
        seed: int | None,
    ) -> Tensor:
        """Estimate the sum of cost(w_ij) over all pairs i ≠ j.

        Every pair is charged as if it shared no group. Those that do share one then pay the difference.
        """
        order = shuffled(self.one_table.order, draws, seed, 0)
        apart = cost(1.0 if prior is None else prior.beta)
        if prior is None or (classes := prior.kept_classes) is None:
            total = apart.over(self.one_table, y, None, order)
        else:
            i, j = self.one_table.ends()
            alike = classes.overlap(order[i], order[j], y.dtype)
            total = apart.over(self.one_table, y, alike, order)
            total = total + cost(1.0).over(self.one_table, y, 1 - alike, order)
        if prior is None or prior.is_flat:
            return total
        members, cycles = prior.membership_entries, self.label_tables
        if members.rows is not None:
            order = shuffled(members.groups, draws, seed, 1)
        by_group = order.index_select(0, members.groups.index_select(0, order).argsort(stable=True))
        if members.rows is None or members.weights is None:
            for term in cost(prior.beta + prior.overlap_gain).beyond(apart):
                total = total + term.over(cycles, y, None, by_group)
            return total
        # Two rows can meet in the cycle of each group that they share, and count there by its part of s_ij.
        rows, masses = (
            entries.index_select(0, by_group) for entries in (members.rows, members.weights.to(y.dtype))
        )
        ends = cycles.graph.rows(), cycles.columns
        i, j = (rows[cycles.order].index_select(0, end) for end in ends)
        m_i, m_j = (masses[cycles.order].index_select(0, end) for end in ends)
        s = members.overlap(i, j, y.dtype)
        points, part = y.index_select(0, rows), m_i * m_j / s.clamp(min=torch.finfo(s.dtype).tiny)
        for term in cost(prior.mean_weight(s)).beyond(apart):
            total = total + term.over(cycles, points, part)
        return total


def _cyclic_pairs(sizes: np.ndarray, per_point: int, like: Affinities) -> Edges:
    """Link each position to the next few of its cycle, weighted so that they count for all the others."""
    first, size = (
        np.repeat(sizes.cumsum() - sizes, sizes),
        np.repeat(sizes, sizes),
    )  # of each position's cycle
    n_links = np.minimum(per_point, size - 1)
    row_starts = np.concatenate([[0], n_links.cumsum()])
    position = np.repeat(np.arange(len(size)), n_links)
    ahead = 1 + np.arange(len(position)) - row_starts[position]
    partner = first[position] + (position - first[position] + ahead) % size[position]
    links = sp.csr_array(((size - 1)[position] / n_links[position], partner, row_starts), (len(size),) * 2)
    return Edges(((links + links.T) / 2).astype(like.to_scipy(copy=False).dtype), like.device)
