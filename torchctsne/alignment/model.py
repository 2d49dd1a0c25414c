"""The corrections for all parts of a prior: fitting them in turn, and applying them to any samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from .._arrays import extremes, squared_lengths
from .._compiled import serial_blas
from .._inputs import warn
from .._labels import UNKNOWN, encode_labels, members_of, one_hot
from ..priors.factors import LABELS, NUMBERS, Factor
from ..priors.given import label_codes
from .additive import explained, fit_effects
from .anchors import Anchors
from .correction import fit_correction
from .encoding import Design, Encoding, designs_of
from .factor import FactorCorrections, fit_factor, plus
from .geometry import centre_and_unit, standardise
from .keep import held_out, is_confounded, is_no_worse, spread_classes
from .legacy import FactorMoves
from .report import COLUMNS, Outcome, candidates_of, is_assumed, outcome_of, report_on
from .sample import priorities

_ROUNDING = 1e-5  # of a column's range


@dataclass(frozen=True, eq=False)
class Alignment:
    """All that a fit keeps. The moves are of standardised rows."""

    centre: np.ndarray
    unit: float
    factors: Sequence[FactorCorrections | FactorMoves]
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

    def count_new(self, y: Any, n_rows: int) -> int:
        """The number of samples whose labels the fit did not see."""
        encodings = [factor.encoding for factor in self.factors]
        if y is None or not any(encoding.kind == LABELS for encoding in encodings):
            return 0
        parts = zip(designs_of(y, encodings, n_rows), encodings, strict=True)
        return int(np.any([~part.is_known for part, its in parts if its.kind == LABELS], axis=0).sum())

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
        X, codes = np.vstack([fitted, batch]), np.repeat([0, 1], [len(fitted), len(batch)])
        design = Design(one_hot(codes, 2), np.empty((len(X), 0)), codes)
        correction, findings = fit_correction(X, design, np.arange(2), priorities(X), fixed=0)
        if findings and is_assumed(findings):
            warn(
                f"A new batch of {len(batch):,} rows shares too few clusters with the fitted rows to show "
                "where it belongs, and was moved to where it fits best. To settle it, fit all rows with "
                "keep=."
            )
        elif findings and not findings.chosen.mixing.is_nearly_mixed and correction is None:
            warn(
                f"A new batch of {len(batch):,} rows was left unaligned, because no correction brought it "
                "nearer to the fitted rows without distorting it. It may hold other classes. If not, fit all "
                "rows with keep=."
            )
        displacement = np.zeros_like(batch)
        if correction is not None:
            correction.add_to(displacement, batch, design.of_rows(np.flatnonzero(codes)))
        return displacement


class Fit(NamedTuple):
    alignment: Alignment
    moved: np.ndarray
    classes: np.ndarray | None  # the kept class of each row, given or inferred
    report: pd.DataFrame
    candidates: pd.DataFrame
    outcomes: list[Outcome]


def fit_alignment(
    rows: np.ndarray, factors: list[Factor], classes: np.ndarray | None, references: list[int | None]
) -> Fit:
    """Correct for the parts in turn. `references` holds, for each, the group that stays where it is."""
    fitting = _Fitting(rows, factors, references)
    if not factors or classes is None or (classes != UNKNOWN).all():
        return fitting.within(classes)

    # Classes that are known for only some samples must be inferred for the others, which can go wrong. So
    # they are used only if that does no harm to the samples of known class that were held out.
    plain, codes = fitting.within(None), label_codes(factors, len(rows))
    is_held = held_out(classes, fitting.priority)
    trial = fitting.within(fitting.spread(np.where(is_held, UNKNOWN, classes), plain.moved))
    classes_of_all = fitting.spread(classes, plain.moved)
    has_doubt = any(is_confounded(classes_of_all, factor) for factor in factors)
    if has_doubt or is_no_worse(trial.moved, plain.moved, classes, codes, is_held):
        return fitting.within(classes_of_all)
    return plain._replace(classes=classes_of_all)


class _Fitting:
    """What the fits with and without kept classes have in common."""

    def __init__(self, rows: np.ndarray, factors: list[Factor], references: list[int | None]) -> None:
        self.rows, self.factors, self.references = rows, factors, references
        self.priority = priorities(rows)
        self.centre, self.unit = centre_and_unit(rows, np.flatnonzero(self.priority < 1000))
        self.X = standardise(rows, self.centre, self.unit)
        designs = [Encoding.of(factor).design(factor) for factor in factors]
        self.anchors = Anchors.of(self.X, designs, self.priority)
        self.designs = self.anchors.completed(self.X, designs)

    def within(self, classes: np.ndarray | None) -> Fit:
        total, fitted, reports, candidates, outcomes = None, [], [], [], []
        for turn, (factor, reference) in enumerate(zip(self.factors, self.references, strict=True)):
            seen, confounded = plus(total, self.X), is_confounded(classes, factor)
            with serial_blas():
                corrections, displacement, findings = fit_factor(
                    seen, factor, self.designs[turn:], self.priority, classes, reference
                )
            if confounded and factor.kind == NUMBERS:  # Any slope would take the classes along.
                corrections = replace(corrections, corrections=[], offset=0 * corrections.offset)
                displacement, findings = 0 * displacement, []
            total = plus(total, displacement)
            distances = self.unit * np.sqrt(squared_lengths(displacement), dtype=float)
            fitted.append(corrections)
            reports.append(report_on(factor, findings, distances, reference, classes is not None))
            candidates += candidates_of(factor, findings)
            outcomes.append(outcome_of(findings, confounded, classes is not None))

        alignment = Alignment(self.centre, self.unit, fitted, self.anchors, *np.zeros((2, len(self.centre))))
        moved = alignment.added(self.rows, np.zeros_like(self.X) if total is None else total)
        report = pd.concat(reports) if reports else pd.DataFrame(columns=COLUMNS)
        return Fit(
            self._emptied(alignment, moved), moved, classes, report, pd.DataFrame(candidates), outcomes
        )

    def spread(self, classes: np.ndarray, corrected: np.ndarray) -> np.ndarray:
        """Infer every sample's class, after taking out what the known ones show to be left of the effects."""
        regressors, X = (
            [design.regressors for design in self.designs],
            standardise(corrected, self.centre, self.unit),
        )
        with serial_blas():
            X -= explained(regressors, fit_effects(X, regressors, given=classes))
        order, spread = self.priority.argsort(kind="stable"), np.empty_like(classes)
        codes = label_codes(self.factors, len(X))[order]
        spread[order] = spread_classes(classes[order], torch.from_numpy(X[order]), "euclidean", codes)
        return spread

    def _emptied(self, alignment: Alignment, moved: np.ndarray) -> Alignment:
        """Make each column that held only the prior exactly constant, here and for new samples."""
        tolerances = _ROUNDING * np.ptp(extremes(self.rows, axis=0), axis=0)
        is_emptied = np.ptp(extremes(moved, axis=0), axis=0) < tolerances
        # Such a column takes its value from a sample of the reference, if there is one.
        first = np.argmax(abs(moved - self.rows).max(axis=1) == 0) if is_emptied.any() else 0
        moved[:, is_emptied] = moved[first, is_emptied]
        return replace(alignment, constants=moved[first].copy(), tolerances=tolerances * is_emptied)
