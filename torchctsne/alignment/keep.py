"""What the user wants to survive, as one class for each row."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch

from .._inputs import Matrix, warn
from .._labels import UNKNOWN, holds_labels, holds_times, named_columns, one_hot
from ..neighbours import Neighbours, nearest_neighbours, nearest_within, rows_among
from ..priors.factors import NUMBERS, Factor
from ..priors.given import warn_if_reordered
from .constants import HELD_OUT, SAMPLES, TOLERATED_LOSS
from .score import agreements

_BINS = 8  # of one column of numbers, unless the rows are few
_ROWS_PER_BIN = 10
_NEIGHBOURS = 8
_ACROSS = 0.3  # the weight of neighbours of any label, beside those of a row's own
_STEPS = 20
_WEAK = 0.03  # of a row's votes
_JUDGES = 3  # known neighbours of a held-out row
_SLIP = 0.125  # of the nearest known rows, at most, have the class of a row that is taken to be wrong
_UNREACHED = 0.02  # of the evidence that the usual row has


def encode_keep(keep: Any, X: Any, n_rows: int) -> np.ndarray | None:
    """Each row's class, or −1. Numbers are cut at their quantiles, and several columns combine."""
    if keep is None:
        return None
    columns = [column.infer_objects() for column in named_columns(keep, "keep").values()]
    if not columns or len(columns[0]) != n_rows:
        raise ValueError(
            f"keep has {len(columns[0]) if columns else 0} rows and X has {n_rows}. "
            "Give a value for each row, and None or NaN where it is not known."
        )
    warn_if_reordered(X, keep, "keep")
    are_numbers = [holds_times(column) or not holds_labels(column) for column in columns]
    codes = np.stack(
        [
            _binned(column, sum(are_numbers)) if is_number else pd.factorize(column)[0]
            for column, is_number in zip(columns, are_numbers, strict=True)
        ]
    )
    is_known = (codes != UNKNOWN).any(axis=0)
    classes = np.full(n_rows, UNKNOWN)
    classes[is_known] = np.unique(codes[:, is_known], axis=1, return_inverse=True)[1].ravel()
    if not is_known.any() or (is_known.all() and classes.max() == 0):
        warn("keep tells no rows apart, so it has no effect. Give it at least two different values.")
        return None
    if is_known.sum() > _ROWS_PER_BIN and classes.max() + 1 == is_known.sum() == n_rows:
        raise ValueError("keep has another class in each row, so no two rows could meet. Is it an ID?")
    return classes


def _binned(column: pd.Series, n_columns: int) -> np.ndarray:
    most = max(2, min(_BINS, column.count() // _ROWS_PER_BIN) ** (1 / n_columns))
    ranks = column.rank(method="min").to_numpy(float, na_value=np.nan)
    return np.nan_to_num((ranks - 1) * round(most) // max(column.count(), 1), nan=UNKNOWN).astype(int)


def spread_classes(classes: np.ndarray, X: Matrix, metric: str, labels: np.ndarray) -> np.ndarray:
    """Give rows the class of the known rows near them: label spreading (Zhou et al. 2004).

    Neighbours of a row's own label count most, as no effect lies between them. A cluster without a known
    row stays unknown.
    """
    if (classes != UNKNOWN).all():
        return classes
    classes = _without_slips(classes, X, metric, labels)
    is_known, k = classes != UNKNOWN, min(_NEIGHBOURS, len(classes) - 1)
    anywhere, own = nearest_neighbours(X, k, metric), nearest_within(X, k, metric, groups=labels)
    graph = _graph(own, anywhere) + _ACROSS * _graph(anywhere, anywhere)
    graph = graph + graph.T
    graph = sp.diags_array(1 / (graph.sum(axis=1) + 1e-30)) @ graph
    given = one_hot(classes, classes.max() + 1, np.float32)
    graph, votes = sp.csr_array(sp.diags_array(~is_known, dtype=np.float32) @ (whole := graph)), given
    for _ in range(_STEPS):
        votes = _pruned(graph @ votes) + given
    strength = votes.sum(axis=1)
    usual = np.median((whole @ strength)[is_known])
    return np.where(strength > _UNREACHED * usual, _strongest(votes), UNKNOWN)


def _pruned(votes: sp.csr_array) -> sp.csr_array:
    """Drop each sample's weak votes, so that the memory does not grow with the number of classes."""
    votes.data[votes.data < _WEAK * np.repeat(votes.sum(axis=1), np.diff(votes.indptr))] = 0
    votes.eliminate_zeros()
    return votes


def _strongest(votes: sp.csr_array) -> np.ndarray:
    entries, result = votes.tocoo(), np.full(votes.shape[0], UNKNOWN)
    order = entries.data.argsort()
    result[entries.row[order]] = entries.col[order]  # The last value that is written to a place stays.
    return result


def held_out(classes: np.ndarray, priority: np.ndarray) -> np.ndarray:
    """Which samples of known class are kept back, to judge what is inferred from the others."""
    known = np.flatnonzero(classes != UNKNOWN)
    known = known[priority[known].argsort(kind="stable")]
    return np.isin(np.arange(len(classes)), known[HELD_OUT - 1 :: HELD_OUT][:SAMPLES])


def is_no_worse(
    Z: np.ndarray, other: np.ndarray, classes: np.ndarray, codes: np.ndarray, is_held: np.ndarray
) -> bool:
    """Whether the held-out samples lie among their own class in Z nearly as surely as in the other.

    They are compared with each other alone, since the fit has drawn the other known samples together.
    """
    classes, codes, rows = classes[is_held], codes[is_held], np.arange(is_held.sum())
    if len(rows) <= _JUDGES:  # Too few samples are held out for a test, so the classes are used.
        return True

    def agreement(X: np.ndarray) -> np.ndarray:
        search = partial(nearest_neighbours, torch.from_numpy(X[is_held]), _JUDGES, exact=True)
        return agreements(classes, codes, rows, search().indices, search(groups=codes).indices)

    gains = agreement(Z) - agreement(other)
    return bool(gains.mean() - gains.std() / np.sqrt(len(gains)) > -TOLERATED_LOSS)


def _without_slips(classes: np.ndarray, X: Matrix, metric: str, labels: np.ndarray) -> np.ndarray:
    """Forget the class of a row that lies among another in its label, if most of its class do not.

    These are edited nearest neighbours (Wilson 1972). A class that is rare, or that X does not show, stays.
    """
    known = np.flatnonzero(classes != UNKNOWN)
    if len(known) <= _NEIGHBOURS:
        return classes
    given = classes[known]
    neighbours = nearest_within(
        rows_among(X, known, metric), _NEIGHBOURS, metric, groups=labels[known]
    ).indices
    agreement = ((given[neighbours] == given[:, None]) | (neighbours < 0)).mean(axis=1)
    usual = pd.Series(agreement).groupby(given).transform("median").to_numpy()
    edited = classes.copy()
    edited[known[(agreement <= _SLIP) & (usual > 0.5)]] = UNKNOWN
    return edited


def _graph(neighbours: Neighbours, nearest: Neighbours) -> sp.csr_array:
    """Weights that fall steeply beyond the distance of each row's `nearest`."""
    scale = np.nan_to_num(nearest.distances, posinf=0)[:, :2].max(axis=1, keepdims=True) + 1e-30
    rows, places = np.nonzero(neighbours.indices >= 0)
    weights = (scale / np.maximum(neighbours.distances, scale))[rows, places] ** 4
    return sp.csr_array((weights, (rows, neighbours.indices[rows, places])), (len(scale),) * 2, np.float32)


def is_confounded(classes: np.ndarray | None, factor: Factor) -> bool:
    """Whether one of the two follows from the other, so that no comparison can tell their effects apart."""
    if classes is None:
        return False
    rows = np.flatnonzero((classes != UNKNOWN) & (factor.codes != UNKNOWN))
    n_classes = len(np.unique(classes[rows]))
    if n_classes < 2:
        return False
    if factor.kind == NUMBERS:  # sorted by a number, the classes come in a few runs
        orders = (column[rows].argsort(kind="stable") for column in factor.columns.values())
        return len(rows) > _ROWS_PER_BIN * n_classes and any(
            np.count_nonzero(np.diff(classes[rows][order])) < n_classes for order in orders
        )
    n_cells = np.unique([classes[rows], factor.codes[rows]], axis=1).shape[1]
    return n_cells in (n_classes, len(np.unique(factor.codes[rows])))
