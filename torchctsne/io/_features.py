"""Deciding which columns are features, and saying why the others are not."""

import re
import warnings
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd
from scipy import sparse

from torchctsne._memory import require_memory
from torchctsne.io._numbers import as_text, read_numbers
from torchctsne.io._table import Matrix, Table, find_name, name_key

_ID_NAME = re.compile(
    r"(?i:(^|[\W_])(id|idx|index|key|barcode|zip|postcode)(_\d+)?$|^(id[\W_]|unnamed|row$|no\.?$|nr\.?$|#$))"
    r"|[a-z](ID|Id)$"
)
_ROWS_TO_JUDGE = 20  # in fewer rows, a measurement may well be sorted or distinct by chance


def choose_features(
    table: Table,
    include: Sequence[str] = (),
    exclude: Sequence[str] = (),
    reserved: Mapping[str, str] | None = None,
) -> tuple[Matrix, dict[str, str]]:
    """Return the features, and for each column left out the reason.

    With no `include`, the features are the numeric columns that are not IDs and not `reserved`, which maps
    a column to the other use that it has.
    """
    if table.n_rows < 2:
        raise ValueError(f"A map needs at least 2 rows, but {table.source} has {table.n_rows}.")
    own = [name for name in table.columns if name not in table.joined]
    candidates = table.matrix.names if table.matrix else own
    included, excluded = _select(include, candidates, "--features"), _select(exclude, candidates, "--exclude")
    wanted = [name for name in candidates if name not in excluded and (name in included or not include)]

    reasons: dict[str, str] = {}
    if table.matrix:
        features = _columns_of_matrix(table.matrix, wanted)
    else:
        features, reasons = _numeric_columns(table, wanted, reserved or {}, insist=bool(include))
    if not features.names:
        raise ValueError(
            f"{table.source} has no numeric column left to use as a feature. Check the file's separator, "
            "--decimal and --exclude, or name the columns with --features."
        )
    _refuse_non_finite(table, features)

    reasons = {**(reserved or {}), **dict.fromkeys(excluded, "excluded"), **reasons}
    used = set() if table.matrix else set(features.names)
    return features, {name: reasons.get(name, "not chosen") for name in table.columns if name not in used}


def _select(patterns: Sequence[str], names: Sequence[str], option: str) -> set[str]:
    return {name for pattern in patterns for name in _matches(pattern, names, option)}


def _matches(pattern: str, names: Sequence[str], option: str) -> Sequence[str]:
    """The names meant by NAME, by a pattern with * or ?, by FIRST:LAST, or by several with commas."""
    if name_key(pattern) not in map(name_key, names):
        if "," in pattern:
            return list(_select(pattern.split(","), names, option))
        if found := [name for name in names if fnmatchcase(name_key(name), name_key(pattern))]:
            return found
        if pattern.count(":") == 1:
            first, last = sorted(names.index(find_name(end, names, option)) for end in pattern.split(":"))
            return names[first : last + 1]
    return [find_name(pattern, names, option)]


def _columns_of_matrix(matrix: Matrix, wanted: list[str]) -> Matrix:
    if wanted == matrix.names:
        return matrix
    return Matrix(matrix.values[:, np.flatnonzero(np.isin(matrix.names, wanted))], wanted, matrix.origin)


def _numeric_columns(
    table: Table, wanted: list[str], reserved: Mapping[str, str], insist: bool
) -> tuple[Matrix, dict[str, str]]:
    require_memory(8 * table.n_rows * len(wanted), "The matrix of features", "Choose fewer with --features.")
    values = np.empty((table.n_rows, len(wanted)), order="F")
    names: list[str] = []
    reasons: dict[str, str] = {}
    for name in wanted:
        if name in reserved and not insist:
            continue
        numbers = read_numbers(table.columns[name], table.decimal, leading_zeros=insist)
        if numbers is None and insist:
            raise ValueError(f"--features: column {name!r} does not hold numbers. Add --exclude {name!r}.")
        if numbers is None:
            reasons[name] = _why_not_numeric(table.columns[name], table.decimal)
        elif not insist and _is_id(name, numbers):
            reasons[name] = "looks like an ID"
        else:
            if not insist:
                _warn_if_id_like(name, numbers)
            values[:, len(names)] = numbers
            names.append(name)
    _refuse_totals_row(table, values[:, : len(names)])
    return Matrix(values[:, : len(names)], names), reasons


def _why_not_numeric(column: pd.Series, decimal: str) -> str:
    if read_numbers(column, decimal, leading_zeros=True) is not None:
        return "codes with leading zeros"
    return "text" if (as_text(column) != "").any() else "empty"


def _is_whole(numbers: np.ndarray) -> bool:
    return bool(np.array_equal(numbers, np.round(numbers)))


def _is_id(name: str, numbers: np.ndarray) -> bool:
    """Whole numbers that have the name of an ID, or that only ever rise, or that count the rows."""
    if not _is_whole(numbers[~np.isnan(numbers)]):
        return False
    if _ID_NAME.search(name):
        return True
    rising = len(numbers) >= _ROWS_TO_JUDGE and (np.diff(numbers) > 0).all()
    return bool(rising or (len(numbers) > 4 and (np.diff(np.sort(numbers)) == 1).all()))


def _warn_if_id_like(name: str, numbers: np.ndarray) -> None:
    if len(numbers) >= _ROWS_TO_JUDGE and _is_whole(numbers) and len(np.unique(numbers)) == len(numbers):
        warnings.warn(
            f"The feature {name!r} has a different whole number in every row. "
            f"If it is an ID, pass --exclude {name!r}.",
            stacklevel=1,
        )


def _refuse_totals_row(table: Table, values: np.ndarray) -> None:
    """Told by its sums, because the word for "total" depends on the language."""
    last = values[-1]
    filled = np.isfinite(last) & (last != 0)
    if (
        len(values) > 4
        and filled.sum() > 1
        and np.allclose(last[filled], values[:-1].sum(0)[filled], 1e-3, 0)
    ):
        raise ValueError(f"{table.place(len(values) - 1)} is the total of the rows above. Remove it.")


def _refuse_non_finite(table: Table, features: Matrix) -> None:
    if sparse.issparse(features.values):
        stored = np.flatnonzero(~np.isfinite(features.values.data))
        rows = np.searchsorted(features.values.indptr, stored, side="right") - 1
        columns = features.values.indices[stored]
    else:
        rows, columns = np.nonzero(~np.isfinite(features.values))
    if not len(rows):
        return
    row, name = int(rows[0]), features.names[columns[0]]
    if (rows == row).sum() == len(features.names) > 1:
        raise ValueError(
            f"{table.place(row)} has no number in any feature, such as {name!r}. "
            "Remove it if it holds units, a note or a second header."
        )
    cell = str(features.values[row, columns[0]] if table.matrix else table.columns[name].iloc[row])
    problem = f"{cell[:40]!r} is not a plain, finite number" if cell else "the cell is empty"
    others = f" ({len(rows):,} bad cells in all)" if len(rows) > 1 else ""
    raise ValueError(
        f"{table.place(row, name)}: {problem}{others}. Mend it, remove the row, or pass --exclude {name!r}."
    )
