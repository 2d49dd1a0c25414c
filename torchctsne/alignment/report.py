"""What alignment did to each label, on what evidence, and where that leaves a doubt."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._labels import UNKNOWN
from .._messages import KEEP
from ..priors.factors import NUMBERS, Factor
from .factor import FactorMoves
from .labels import ALREADY_MIXED, NO_EVIDENCE, Findings
from .shifts import ASSUMED, OVERLAP, SHARED_CLUSTERS

CONFOUNDED = "confounded"
COLUMNS = ["factor", "rows", "action", "distance", "evidence"]
KEEP_ADVICE = KEEP + " a class or a condition that should stay apart, even for a few rows."

_CLEAR_SHAPE = 0.15


class Outcome(NamedTuple):
    """Of one part of the prior."""

    findings: Findings | None
    has_moved: bool
    doubt: str | None

    @property
    def is_mixed(self) -> bool:
        """Whether the labels are now mixed wherever they meet."""
        return self.findings is not None and self.findings.mixing.is_mixed

    @property
    def was_mixed(self) -> bool:
        """Whether there was nothing to remove."""
        return not self.has_moved and self.findings is not None and ALREADY_MIXED in self.findings.evidence


def outcome_of(moves: FactorMoves, findings: Findings | None, is_confounded: bool) -> Outcome:
    has_moved = _has_trend(moves) or any(each.action != "none" for each in moves.moves)
    if is_confounded:
        return Outcome(findings, has_moved, CONFOUNDED)
    return Outcome(findings, has_moved, ASSUMED if findings and _is_assumed(findings) else None)


def _is_assumed(findings: Findings) -> bool:
    """Whether the labels were moved although they are hardly more alike than by chance."""
    if ASSUMED in findings.evidence:
        return True
    if OVERLAP in findings.evidence:
        return findings.shape < _CLEAR_SHAPE
    # Clusters are paired so as to fit, so it takes more of them, or a perfect result.
    return (
        SHARED_CLUSTERS in findings.evidence
        and findings.shape < 2 * _CLEAR_SHAPE
        and not findings.mixing.is_mixed
    )


def doubt_about(doubt: str, part: str) -> str:
    """The warning for a part of the prior."""
    if doubt == CONFOUNDED:
        return (
            f"keep is wholly confounded with {part}, so their effects cannot be told apart. Whatever differs "
            "between the kept classes stays, and only differences within each are removed."
        )
    return (
        f"The labels of {part} were moved onto each other on the assumption that they hold the same things, "
        "which X cannot check. If they do not, what was apart has been merged. " + KEEP_ADVICE
    )


def report_on(
    factor: Factor, moves: FactorMoves, findings: Findings | None, distances: np.ndarray
) -> pd.DataFrame:
    """A row for each label, or one for numbers. `distances` are those that the rows of X moved."""
    actions = ["detrended"] * _has_trend(moves) + [
        word for each in moves.moves for word in each.action.split(", ")
    ]
    action = ", ".join(word for word in dict.fromkeys(actions) if word != "none") or "none"
    if factor.kind == NUMBERS:
        evidence = (
            "slope within clusters"
            if _has_trend(moves)
            else findings.evidence[0]
            if findings
            else NO_EVIDENCE
        )
        return pd.DataFrame(
            [[factor.name, len(distances), action, distances.mean(), evidence]], [factor.name], COLUMNS
        )
    is_known = factor.codes != UNKNOWN
    groups, codes, sizes = np.unique(factor.codes[is_known], return_inverse=True, return_counts=True)
    values = (
        factor.name,
        sizes,
        action,
        np.bincount(codes, distances[is_known]) / sizes,
        findings.evidence if findings else NO_EVIDENCE,
    )
    labels = pd.Index([plain_label(factor.key[group]) for group in groups], tupleize_cols=False)
    report = pd.DataFrame(dict(zip(COLUMNS, values, strict=True)), labels)
    if moves.moves and (reference := moves.moves[0].reference) is not None:
        report.iloc[reference, [COLUMNS.index("action"), COLUMNS.index("evidence")]] = "none", "reference"
    return report


def _has_trend(moves: FactorMoves) -> bool:
    return moves.slopes is not None or (moves.trend is not None and bool(moves.trend.any()))


def plain_label(label: Hashable) -> Hashable:
    """The label as a saved model can hold it."""
    if isinstance(label, tuple):
        return tuple(map(plain_label, label))
    label = label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label
    return label if isinstance(label, str | int | float | None) else str(label)
