"""What a prior was made from, which alignment takes out of the rows and a verdict reports on."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._inputs import warn
from .._labels import Labels, column_names, encode_columns, encode_labels, index_of, one_hot, units_of

LABELS, NUMBERS, MEMBERSHIPS = "labels", "numbers", "memberships"


def warn_if_reordered(X: Any, y: Any, name: str = "y") -> None:
    """Rows are paired by position, which the indices of two pandas objects can contradict."""
    ours = index_of(X)
    for theirs in (
        [factor.index for factor in y.known_factors] if hasattr(y, "known_factors") else [index_of(y)]
    ):
        if ours is None or theirs is None or len(ours) != len(theirs) or ours.equals(theirs):
            continue
        if theirs.isin(ours).mean() > 0.5 and not (
            isinstance(ours, pd.RangeIndex) and isinstance(theirs, pd.RangeIndex)
        ):
            row = (ours != theirs).argmax()
            warn(
                f"X and {name} have the same index in another order: row {row} is {ours[row]!r} in X and "
                f"{theirs[row]!r} in {name}. They are paired by position. To pair them by index, pass "
                f"{name}.loc[X.index]; to silence this, pass {name}.to_numpy()."
            )
            return


@dataclass(frozen=True, eq=False)
class Factor:
    """One part of a prior, on the host.

    `columns` holds, by name, the codes of each column of labels, or each column of numbers. `key` says what
    the groups of `matrix` stand for: the labels themselves, each column's knots, or the names of the
    memberships' columns.
    """

    kind: str
    name: str  # in a verdict or a report
    matrix: sp.csr_array
    columns: dict[str, np.ndarray]
    key: list[Any]
    index: pd.Index | None = None  # of the pandas object that it came from
    column_names: list[str] = field(default_factory=list)  # as they were given, or their numbers
    units: list[str] = field(default_factory=list)  # of each column of numbers

    @classmethod
    def of_labels(cls, labels: Labels, n_rows: int | None = None) -> "Factor":
        codes, levels = encode_labels(labels, n_rows)
        matrix = one_hot(codes, len(levels), np.float32)
        columns = encode_columns(labels, codes)
        return cls(
            LABELS, " × ".join(columns), matrix, columns, levels, index_of(labels), column_names(labels)
        )

    @classmethod
    def of_numbers(
        cls, values: Any, columns: dict[str, np.ndarray], matrix: sp.csr_array, knots: list[Any]
    ) -> "Factor":
        details = index_of(values), column_names(values), units_of(values)
        name = " × ".join(columns) if len(knots) == len(columns) else f"{len(columns)} covariates"
        return cls(NUMBERS, name, matrix, columns, knots, *details)

    def labels(self) -> pd.DataFrame:
        """The table of labels that it was made from."""
        levels = self.key if len(self.column_names) > 1 else [[level] for level in self.key]
        return pd.DataFrame(levels, columns=self.column_names, dtype=object).iloc[self.codes]

    @property
    def is_gradual(self) -> bool:
        """Whether some row is in several groups."""
        return bool(np.diff(self.matrix.indptr).max() > 1)

    def __deepcopy__(self, _: Any) -> "Factor":
        return self  # nothing writes to it

    @property
    def same_group_share(self) -> float:
        """The share of all pairs that have the same strongest group. Of labels, that is ρ."""
        sizes, n_rows = np.bincount(self.codes + 1)[1:], self.matrix.shape[0]
        return int(sizes @ (sizes - 1)) / (n_rows * (n_rows - 1))

    @property
    def codes(self) -> np.ndarray:
        """Each row's strongest group, or −1 for a row in none."""
        if self.kind == LABELS:
            return self.matrix.indices.astype(np.int64)
        return np.where(np.diff(self.matrix.indptr) > 0, np.ravel(self.matrix.argmax(axis=1)), -1)


def factors_of(y: Any, n_rows: int) -> list[Factor]:
    """The parts of a prior, or the one of labels, which must be of so many rows."""
    if not hasattr(y, "known_factors"):
        return [Factor.of_labels(y, n_rows)]
    require_rows(y, n_rows)
    return y.known_factors


def require_rows(prior: Any, n_rows: int) -> None:
    if prior.n_rows != n_rows:
        raise ValueError(
            f"The prior has {prior.n_rows} rows and X has {n_rows}. Build it from the same rows."
        )


def label_codes(y: Any, n_rows: int) -> np.ndarray:
    """A code for each combination of labels and strongest memberships. Numbers play no part."""
    factors = y if isinstance(y, list) and y and isinstance(y[0], Factor) else factors_of(y, n_rows)
    columns = [factor.codes for factor in factors if factor.kind != NUMBERS]
    return encode_labels(np.stack(columns, axis=1))[0] if columns else np.zeros(n_rows, np.int64)
