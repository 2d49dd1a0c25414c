"""Negative sampling: a few pairs per point that stand for all pairs, without bias."""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn

from ..affinity.graph import Affinities
from .edges import Edges
from .log_cost import LogCost


class PairSampler(nn.Module):
    """Estimates sums over all pairs, and over same-label pairs, from a separate sample of each.

    The points take random seats at a round table, and each is paired with the next few. For same-label
    pairs, every label has a table of its own. So the pairs of seats are a fixed graph, a new sample costs
    one shuffle, and every point is in equally many pairs, however rare its label.
    """

    def __init__(self, P: Affinities, codes: Tensor | None, per_point: int) -> None:
        super().__init__()
        self.one_table = _round_tables(np.array(P.shape[:1]), per_point, P)
        if codes is not None:
            self.label_tables = _round_tables(codes.bincount().cpu().numpy(), per_point, P)

    def shuffle(self, rng: np.random.Generator) -> Tensor:
        """Return the points in a random order."""
        device = self.one_table.weights.device
        generator = torch.Generator(device).manual_seed(int(rng.integers(2**63)))
        return torch.randperm(self.one_table.n_points, generator=generator, device=device)

    def all_pairs(self, cost: LogCost, y: Tensor, order: Tensor) -> Tensor:
        """Estimate the sum of the cost over all pairs i ≠ j."""
        return cost.over(self.one_table, y.index_select(0, order))

    def same_label(self, cost: LogCost, less: LogCost, y: Tensor, order: Tensor, codes: Tensor) -> Tensor:
        """Estimate the sum of `cost` − `less` over the pairs i ≠ j with equal labels."""
        seated = y.index_select(0, order[codes[order].argsort(stable=True)])
        return cost.over(self.label_tables, seated) - less.over(self.label_tables, seated)


def _round_tables(sizes: np.ndarray, per_point: int, like: Affinities) -> Edges:
    """Link each seat to the next few at its table, weighted so that they count for all its other seats."""
    first, size = np.repeat(sizes.cumsum() - sizes, sizes), np.repeat(sizes, sizes)  # of each seat's table
    n_links = np.minimum(per_point, size - 1)
    row_starts = np.concatenate([[0], n_links.cumsum()])
    seat = np.repeat(np.arange(len(size)), n_links)
    ahead = 1 + np.arange(len(seat)) - row_starts[seat]
    partner = first[seat] + (seat - first[seat] + ahead) % size[seat]
    links = sp.csr_array(((size - 1)[seat] / n_links[seat], partner, row_starts), like.shape)
    return Edges(Affinities._of(links, False, like.device).to(like.dtype))
