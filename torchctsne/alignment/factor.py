"""The moves that take one part of a prior out of the rows."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from .._labels import UNKNOWN, one_hot
from ..priors.factors import LABELS, NUMBERS, Factor
from .additive import explained, fit_effects
from .encoding import Design, Encoding
from .labels import Findings, LabelMoves, find_mixing, fit_label_moves
from .slopes import LocalSlopes
from .trend import fit_trend

_NEARLY_MIXED = 0.75


@dataclass(frozen=True, eq=False)
class FactorMoves:
    """A trend is subtracted, and then the rows are moved by each grouping in turn.

    The groupings are the labels, and then each of their columns alone. Numbers have a trend and slopes alone,
    unless they take so few values that each is a label.
    """

    encoding: Encoding
    later: list[np.ndarray]  # the mean effects of the parts still to come, without which the rows are seen
    trend: np.ndarray | None
    slopes: LocalSlopes | None
    groupings: list[np.ndarray]  # the label that each group has in each set of moves, or −1
    moves: list[LabelMoves]
    offset: np.ndarray  # which keeps the mean row in its place

    def displacement(self, X: np.ndarray, designs: list[Design]) -> np.ndarray:
        """How far standardised rows move. The designs are of this part and of those still to come."""
        own, *later = designs
        total = None if self.trend is None else -explained([own.regressors], [self.trend])
        seen = _residuals(X, later, self.later)
        if self.slopes is not None:
            total = plus(total, self.slopes.displacement(plus(total, seen), own.numbers))
        for grouping, moves in zip(self.groupings, self.moves, strict=True):
            shares = _regrouped(own, grouping, self.encoding.kind)
            total = plus(total, moves.displacement(plus(total, seen), shares))
        total = np.zeros_like(X) if total is None else total.astype(X.dtype, copy=False)
        total += self.offset
        return total


def plus(displacement: np.ndarray | None, rows: np.ndarray) -> np.ndarray:
    """None is no displacement yet, which spares two passes over the rows."""
    return rows if displacement is None else rows + displacement


def fit_factor(
    X: np.ndarray, factor: Factor, designs: list[Design], classes: np.ndarray | None, reference: int | None
) -> tuple[FactorMoves, Findings | None]:
    """Fit the moves. The findings are of the first grouping, and None if that tells no rows apart."""
    own, *others = designs
    later = (
        fit_effects(X - X.mean(axis=0), [part.regressors for part in designs], classes)[1:] if others else []
    )
    seen, trend, slopes = _residuals(X, others, later), None, None
    if factor.is_gradual:
        trend = fit_trend(seen, own.regressors, own.numbers, classes)
        seen = seen - explained([own.regressors], [trend])
        if factor.kind == NUMBERS and (lines := LocalSlopes.fit(seen, own.numbers, classes)):
            levelled = seen + lines.displacement(seen, own.numbers)
            # A line can join any two clusters. The right ones leave the covariate's bins mixed.
            if find_mixing(levelled, _groupings(factor)[0][factor.codes]).mixing.ratio > _NEARLY_MIXED:
                seen, slopes = levelled, lines
    rows = np.flatnonzero(factor.codes != UNKNOWN)
    rows_or_all = rows if len(rows) < len(X) else slice(None)  # a slice copies nothing
    groupings, all_moves, findings = list[np.ndarray](), list[LabelMoves](), list[Findings]()
    for grouping in _groupings(factor):
        codes = grouping[factor.codes[rows]]
        if not 0 < codes.max() < len(codes) - 1:
            continue
        if factor.kind == NUMBERS and factor.is_gradual:  # moving its bins like labels would merge kinds
            findings.append(find_mixing(seen, codes))
            continue
        if all_moves:
            seen = seen + all_moves[-1].displacement(seen, _regrouped(own, groupings[-1], factor.kind))
        moves, found = fit_label_moves(
            seen[rows_or_all],
            codes,
            None if classes is None else classes[rows],
            None if reference is None else int(grouping[reference]),
        )
        groupings.append(grouping)
        all_moves.append(moves)
        findings.append(found)
    moves_of_factor = FactorMoves(
        Encoding.of(factor), later, trend, slopes, groupings, all_moves, np.zeros_like(X[0])
    )
    return moves_of_factor, next(iter(findings), None)


def centred(moves: FactorMoves, displacement: np.ndarray) -> FactorMoves:
    """The same moves less their mean, which is also taken from the displacement."""
    offset = -displacement.mean(axis=0, dtype=np.float64).astype(displacement.dtype)
    displacement += offset
    return replace(moves, offset=offset)


def _residuals(X: np.ndarray, designs: list[Design], effects: list[np.ndarray]) -> np.ndarray:
    return X - explained([design.regressors for design in designs], effects) if designs else X


def _groupings(factor: Factor) -> list[np.ndarray]:
    present, first_rows = np.unique(factor.codes, return_index=True)
    present, first_rows = present[present != UNKNOWN], first_rows[present != UNKNOWN]
    whole = np.full(factor.matrix.shape[1], UNKNOWN)
    whole[present] = np.arange(len(present))
    is_combined = factor.kind == LABELS and len(factor.columns) > 1
    return [whole, *(column[first_rows] for column in factor.columns.values() if is_combined)]


def _regrouped(design: Design, grouping: np.ndarray, kind: str) -> sp.csr_array:
    """Each row's shares of the labels. Numbers lie between their knots; other rows go by their strongest."""
    n_labels = grouping.max() + 1
    shares = sp.csr_array(design.memberships @ one_hot(grouping, n_labels))
    totals = shares.sum(axis=1)
    if kind == NUMBERS:
        return sp.csr_array(sp.diags_array(1 / np.maximum(totals, 1e-30)) @ shares)
    strongest = (
        shares.indices if shares.nnz == np.count_nonzero(totals) == len(totals) else shares.argmax(axis=1)
    )
    return one_hot(np.where(totals > 0, np.ravel(strongest), UNKNOWN), n_labels, np.float32)
