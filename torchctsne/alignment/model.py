"""The moves of all parts of a prior: fitting them in turn, and moving old and new rows by them."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from .._arrays import extremes, squared_lengths
from .._compiled import serial_blas
from .._inputs import warn
from .._labels import UNKNOWN, encode_labels, members_of, one_hot
from ..priors.factors import NUMBERS, Factor
from ..priors.given import label_codes
from .additive import explained, fit_effects
from .anchors import Anchors
from .encoding import Design, Encoding, designs_of
from .factor import FactorMoves, centred, fit_factor, plus
from .geometry import centre_and_unit, standardise
from .keep import is_confounded, spread_classes
from .labels import fit_label_moves
from .report import COLUMNS, Outcome, outcome_of, report_on
from .shifts import ASSUMED

_ROUNDING = 1e-5  # of a column's range


@dataclass(frozen=True, eq=False)
class Alignment:
    """All that a fit keeps. The moves are of standardised rows."""

    centre: np.ndarray
    unit: float
    factors: list[FactorMoves]
    anchors: Anchors
    # What rounding leaves of a column that held only the labels would still sort equal rows by them.
    # So values within a tolerance of that column's constant are set to it. Other columns have none.
    constants: np.ndarray
    tolerances: np.ndarray

    def __post_init__(self) -> None:
        """A compiled search will read the anchors, which may have come from a file."""
        if self.anchors.rows.shape[1:] != self.centre.shape:
            raise ValueError("its arrays differ in width")

    def move(self, rows: np.ndarray, y: Any, align: bool) -> np.ndarray:
        X = standardise(rows, self.centre, self.unit)
        if y is None or not self.factors:
            designs = self.anchors.blank_designs(len(X))
        else:
            designs = designs_of(y, [factor.encoding for factor in self.factors], len(X))
        batches = self._new_batches(y, designs, len(X)) if align else np.full(len(X), UNKNOWN)
        with serial_blas():
            total = self._displacement(X, self.anchors.completed(X, designs, spared=batches != UNKNOWN))
            for batch in members_of(batches + 1)[1:]:
                total[batch] += self._onto_anchors(X[batch] + total[batch])
        return self.added(rows, total)

    def added(self, rows: np.ndarray, displacement: np.ndarray) -> np.ndarray:
        moved = displacement.astype(rows.dtype, copy=False)
        moved *= self.unit
        moved += rows
        for column in np.flatnonzero(self.tolerances):
            is_near = abs(moved[:, column] - self.constants[column]) <= self.tolerances[column]
            moved[is_near, column] = self.constants[column]
        return moved

    def _displacement(self, X: np.ndarray, designs: list[Design]) -> np.ndarray:
        total = None
        for turn, factor in enumerate(self.factors):
            total = plus(total, factor.displacement(plus(total, X), designs[turn:]))
        return np.zeros_like(X) if total is None else total

    def _new_batches(self, y: Any, designs: list[Design], n_rows: int) -> np.ndarray:
        """A code for each combination of labels that has a new one, and −1 for the other rows."""
        of_labels = [
            part
            for part, factor in zip(designs, self.factors, strict=True)
            if factor.encoding.kind != NUMBERS
        ]
        if not of_labels:
            return np.zeros(n_rows, int) if y is None or self.factors else label_codes(y, n_rows)
        is_new = ~np.all([part.is_known for part in of_labels], axis=0)
        codes = np.stack([np.where(part.is_known, -2, part.codes) for part in of_labels], axis=1)
        batches = np.full(n_rows, UNKNOWN)
        if is_new.any():
            batches[is_new] = encode_labels(codes[is_new])[0]
        return batches

    def _onto_anchors(self, batch: np.ndarray) -> np.ndarray:
        """The displacement that aligns a new batch to the fitted rows."""
        anchors = self.anchors
        fitted = anchors.rows + self._displacement(
            anchors.rows, anchors.completed(anchors.rows, anchors.designs)
        )
        codes = np.repeat([0, 1], [len(fitted), len(batch)])
        moves, findings = fit_label_moves(np.vstack([fitted, batch]), codes, reference=0)
        if ASSUMED in findings.evidence:
            warn(
                f"A new batch of {len(batch):,} rows shares too few clusters with the fitted rows to show "
                "where it belongs, and was moved to where it fits best. To settle it, fit all rows with "
                "keep=."
            )
        return moves.displacement(batch, one_hot(codes[len(fitted) :], 2))


class Fit(NamedTuple):
    alignment: Alignment
    moved: np.ndarray
    classes: np.ndarray | None  # the kept class of each row, given or inferred
    report: pd.DataFrame
    outcomes: list[Outcome]


def fit_alignment(
    rows: np.ndarray, factors: list[Factor], classes: np.ndarray | None, references: list[int | None]
) -> Fit:
    """Align the parts in turn. `references` holds, for each, the group that stays where it is."""
    centre, unit = centre_and_unit(rows)
    X = standardise(rows, centre, unit)
    designs = [Encoding.of(factor).design(factor) for factor in factors]
    anchors = Anchors.of(X, factors, designs)
    designs = anchors.completed(X, designs)
    if factors and classes is not None and (classes == UNKNOWN).any():
        classes = _inferred_classes(X, factors, designs, classes)

    total, fitted, reports, outcomes = None, [], [], []
    for turn, (factor, reference) in enumerate(zip(factors, references, strict=True)):
        seen = plus(total, X)
        confounded = is_confounded(classes, factor)
        with serial_blas():
            moves, findings = fit_factor(seen, factor, designs[turn:], classes, reference)
            if confounded and factor.kind == NUMBERS:  # any slope would take the classes along
                moves = replace(moves, trend=None, slopes=None, groupings=[], moves=[])
            displacement = moves.displacement(seen, designs[turn:])
        fitted.append(centred(moves, displacement) if reference is None else moves)
        total = plus(total, displacement)
        reports.append(
            report_on(factor, moves, findings, unit * np.sqrt(squared_lengths(displacement), dtype=float))
        )
        outcomes.append(outcome_of(moves, findings, confounded))

    alignment = Alignment(centre, unit, fitted, anchors, *np.zeros((2, rows.shape[1])))
    moved = alignment.added(rows, np.zeros_like(X) if total is None else total)
    tolerances = _ROUNDING * np.ptp(extremes(rows, axis=0), axis=0)
    is_emptied = np.ptp(extremes(moved, axis=0), axis=0) < tolerances
    # An emptied column takes its value from a row of the reference, if there is one.
    first = np.argmax(abs(moved - rows).max(axis=1) == 0) if is_emptied.any() else 0
    moved[:, is_emptied] = moved[first, is_emptied]
    alignment = replace(alignment, constants=moved[first].copy(), tolerances=tolerances * is_emptied)
    report = pd.concat(reports) if reports else pd.DataFrame(columns=COLUMNS)
    return Fit(alignment, moved, classes, report, outcomes)


def _inferred_classes(
    X: np.ndarray, factors: list[Factor], designs: list[Design], classes: np.ndarray
) -> np.ndarray:
    """Spread the known classes over rows that are aligned without them, and then by the known rows."""
    rough = fit_alignment(X, factors, None, [None] * len(factors)).moved
    regressors = [design.regressors for design in designs]
    with serial_blas():
        rough -= explained(regressors, fit_effects(rough, regressors, given=classes))
    return spread_classes(classes, torch.from_numpy(rough), "euclidean", label_codes(factors, len(X)))
