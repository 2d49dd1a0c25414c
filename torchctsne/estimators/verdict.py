"""Whether a fit discounted each column of its prior, and what to do if it did not."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from scipy.stats import rankdata

from .._inputs import Matrix
from .._labels import encode_labels, members_of
from ..metrics import neighbours_kept
from ..metrics._homogeneity import mixing_among, spread_among
from ..metrics._points import sample
from ..neighbours import nearest_neighbours, rows_among
from ..priors.factors import LABELS, MEMBERSHIPS, Factor

DISCOUNTED, UNPAIRED, VISIBLE, DETAIL_LOST = "discounted", "unpaired", "still visible", "detail lost"

_NEIGHBOURS = 30
_ROWS = 1000  # that are scored, at least; smaller sets are scored whole
_TOO_FEW_ACROSS = 0.02  # with less mixing in X, nothing but chance pairs the clusters
_MIXED = 0.5  # labels that hold different clusters can reach no more
_PROGRESS = 0.2  # of the way from the mixing in X to 1
_SUSPECT = 0.35  # with fewer neighbours kept, a plain map is made for comparison
_LOST = 0.6  # of what that map keeps


def judge(
    X: Matrix,
    Y: np.ndarray,
    metric: str,
    factors: list[Factor],
    *,
    paired: bool,
    plain_map: Callable[[Matrix], np.ndarray] | None,
) -> pd.DataFrame:
    """One row for each column of the prior: its mixing in X and in the map, and the outcome in a word or two.

    `paired` says that something besides X's own neighbours ties the labels' clusters together.
    """
    rows = sample(np.arange(len(Y)), max(_ROWS, 40_000_000 // len(Y)))
    k = min(_NEIGHBOURS, max(1, len(Y) // 4))
    in_data = nearest_neighbours(X, k, metric, rows=rows, exact=True).indices
    in_map = nearest_neighbours(torch.from_numpy(Y), k, rows=rows, exact=True).indices
    lost = plain_map is not None and _lost_detail(X, Y, metric, _combined(factors), plain_map)
    verdicts: dict[str, tuple[float, float, str]] = {}
    for name, mixing in _scores(factors):
        before, after = mixing(in_data, rows), mixing(in_map, rows)
        if np.isnan(before):  # the column is constant
            continue
        name = f"{name} ({len(verdicts) + 1})" if name in verdicts else name
        # Along a column of numbers, a chain of neighbours can pair the clusters.
        if before < _TOO_FEW_ACROSS and not paired and (mixing.func is not spread_among or after < _MIXED):
            outcome = UNPAIRED
        elif after < min(_MIXED, before + _PROGRESS * (1 - before)):
            outcome = VISIBLE
        else:
            outcome = DETAIL_LOST if lost else DISCOUNTED
        verdicts[name] = before, after, outcome
    return pd.DataFrame(list(verdicts.values()), list(verdicts), ["mixing_before", "mixing_after", "outcome"])


def _scores(factors: list[Factor]) -> Iterator[tuple[str, partial[float]]]:
    """The name of each column, and its mixing as a function of some rows' neighbours."""
    for factor in factors:
        if factor.kind == MEMBERSHIPS:
            yield factor.key[0], partial(_mixing_of_known, factor.matrix)
        for name, column in factor.columns.items():
            if factor.kind == LABELS:
                yield name, partial(mixing_among, codes=column)
            else:
                yield name, partial(spread_among, values=rankdata(column)[:, None])


def _mixing_of_known(matrix: sp.csr_array, neighbours: np.ndarray, rows: np.ndarray) -> float:
    is_known = np.diff(matrix.indptr) > 0
    neighbours, rows = np.where(is_known[neighbours], neighbours, -1)[is_known[rows]], rows[is_known[rows]]
    return spread_among(neighbours, rows, matrix, is_known.astype(int)) if (neighbours >= 0).any() else np.nan


def _combined(factors: list[Factor]) -> np.ndarray:
    return encode_labels(np.stack([factor.codes for factor in factors], axis=1))[0]


def advice(verdict: pd.DataFrame, can_align: bool) -> str:
    """One message for all that went wrong, or an empty one."""

    def named(outcome: str) -> str:
        failed = verdict[verdict["outcome"] == outcome]
        return ", ".join(
            f"{name!r} (mixing {a:.2f} before, {b:.2f} now)" for name, a, b, _ in failed.itertuples()
        )

    otherwise = "The labels may hold different clusters. If not, lower beta or take more neighbours."
    remedy = "Try align=True." if can_align else otherwise
    problems = {
        UNPAIRED: "Next to no neighbours join the labels of {}, so matching clusters cannot be paired. They "
        f"stay apart or are overlaid at random. {remedy}",
        VISIBLE: f"The map still shows {{}}. {remedy}",
        DETAIL_LOST: "Discounting {} has cost much of the detail within each label. Raise beta"
        + (", and try align=True." if can_align else "."),
    }
    return " ".join(text.format(named(outcome)) for outcome, text in problems.items() if named(outcome))


def _lost_detail(
    X: Matrix, Y: np.ndarray, metric: str, codes: np.ndarray, plain_map: Callable[[Matrix], np.ndarray]
) -> bool:
    """Whether the map keeps far fewer of the largest labels' neighbours than a plain map of them does."""
    largest = sorted(members_of(codes), key=len, reverse=True)[:10]
    rows = sample(np.sort(np.concatenate(largest)), _ROWS)
    if np.bincount(codes[rows]).max() <= _NEIGHBOURS or (metric == "precomputed" and sp.issparse(X)):
        return False
    part = rows_among(X, rows, metric)
    kept = neighbours_kept(part, Y[rows], codes[rows], metric=metric)
    if kept >= _SUSPECT:
        return False
    return kept < _LOST * neighbours_kept(part, plain_map(part), codes[rows], metric=metric)
