"""The sum of a cost over a graph. This is the one place that chooses how it is computed."""

import torch
from torch import Tensor

from .._autograd import with_gradient
from .._operators import is_watched
from .._tables import Table, from_table, tabulate
from .costs import SCALE, WEIGHTED, AtWeight, Cost, LogCost, Weight
from .edge_loop import COMPILED_UP_TO, TabulatedSum, sum_log_cost, sum_table
from .edges import Edges, squared_lengths


def sum_over_edges(edges: Edges, y: Tensor, cost: Cost, w: Weight, less: Weight | None = None) -> Tensor:
    """Return Σ weight_ij · cost(d²_ij, w_ij), minus the same at the one weight `less` if that is given.

    A built-in cost runs in its own compiled loop, and any other cost in the loop that reads a table. Plain
    torch takes whatever those cannot do accurately.
    """

    def in_torch(y: Tensor) -> Tensor:
        return cost.total(edges.squared_lengths(y), edges.weights, w, less)

    if not (cost.may_compile and y.is_cpu) or y.shape[1] > COMPILED_UP_TO:
        return in_torch(y)
    if cost.form is not None and cost.form.log_cost is not None:
        found = _from_log_cost(edges, y.detach(), cost.form.log_cost, cost.form.role_of_weight, w, less)
        return with_gradient(y, *found, in_torch)
    if not isinstance(w, Tensor) or w.ndim == 0:
        return _from_table(edges, y, cost, w, less)

    # Each edge has its own weight. A cost that is linear in it lies between the tables of the two extremes.
    if w.requires_grad or len(w) == 0 or is_watched():
        return in_torch(y)
    low, high = torch.aminmax(w)
    if (degree := cost.degree_in_weight(low, high, y)) is None:
        return in_torch(y)
    total = _from_table(edges, y, cost, low, less)
    if degree == 0:
        return total
    return total + _from_table(edges.times((w - low) / (high - low)), y, cost, high, less=low)


def _from_log_cost(
    edges: Edges, y: Tensor, log_cost: LogCost, role: str, w: Weight, less: Weight | None
) -> tuple[Tensor, Tensor]:
    """Return the sum and its gradient."""
    a, b, eps, factor = log_cost
    if role == SCALE and less is not None:
        value, gradient = _from_log_cost(edges, y, log_cost, role, w, None)
        lesser, its_gradient = _from_log_cost(edges, y, log_cost, role, less, None)
        return value - lesser, gradient - its_gradient

    scales = None
    if role == SCALE:
        a, scales = (a, w) if isinstance(w, Tensor) else (a * w**-b, None)
    elif role == WEIGHTED:
        w = w if less is None else w - less
        edges, factor = (edges.times(w), factor) if isinstance(w, Tensor) else (edges, factor * w)
    return sum_log_cost(y, *edges, scales, a, b, eps, factor)


def _from_table(edges: Edges, y: Tensor, cost: Cost, w: Weight, less: Weight | None) -> Tensor:
    """The compiled loop sums the edges for which the table is accurate, and plain torch adds the others."""
    for is_strict in (False, True):
        if (table := tabulate(cost.at(w, less), y, is_strict)) is None:
            break
        found = sum_table(y, edges, table)
        if table.resolves(found.value, edges.weights):
            return _completed(edges, y, cost.at(w, less), table, found)
    return cost.total(edges.squared_lengths(y), edges.weights, w, less)


def _completed(edges: Edges, y: Tensor, function: AtWeight, table: Table, found: TabulatedSum) -> Tensor:
    """Join the loop's result to autograd, and add the edges that it left out."""
    cost, w, less = function.cost, function.w, function.less
    left_out = torch.from_numpy(found.left_out)

    def summed_edges(y: Tensor) -> tuple[Tensor, Tensor]:
        weights = edges.weights.index_fill(0, left_out, 0)
        return edges.squared_lengths(y).masked_fill(weights == 0, 1), weights

    def in_torch(y: Tensor) -> Tensor:
        return cost.total(*summed_edges(y), w, less)

    total = from_table(y, table, found.value, found.gradient, found.histogram, in_torch, summed_edges)
    if len(left_out) == 0:
        return total
    i = edges.order[torch.searchsorted(edges.row_starts, left_out, right=True) - 1]
    j = edges.order[edges.columns[left_out]]
    return total + cost.total(squared_lengths(y, i, j), edges.weights[left_out], w, less)
