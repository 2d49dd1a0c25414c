"""Numbers as people write them."""

import math
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

MISSING = frozenset({"", "-", ".", "?", "na", "n/a", "#n/a", "nan", "null", "none", "<na>"})
_SAMPLE = 1000  # cells
_TO_ASCII = str.maketrans("−－＋．，０１２３４５６７８９", "--+.,0123456789")

# Looser than what is parsed: a column of "(3.5)", "3.5-" or "12%" is a numeric column in a form that must be
# refused, not a text column to pass over.
_NUMBER_LIKE = re.compile(r"[-+($€£]{0,2}\s?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?[-)%€]?")
_NOT_A_QUANTITY = re.compile(r"\d{1,4}\.\d{1,2}\.\d+(\.\d+)?")  # a date, a version or an address
_WITH_UNIT = re.compile(
    r"([-+−]?[.,]?\d(?:[\d.,]*\d)?)\s?((?![eE][-+]?\d)(?:[^\W\d_]|[%°€$£\"'])[^\d\s]{0,9}[23]?)"
)
_LEADING_ZERO = re.compile(r"^0\d+$", re.MULTILINE)
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([,'’\s]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([.'’\s]\d{3})+(,\d*)?"),
}
_FRACTION = re.compile(r"[-+−]?(\d[\d.,'’\s]*)?([.,])\d+([eE][-+]?\d+)?")
_THOUSANDS_OR_FRACTION = re.compile(r"[-+−]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")


def looks_numeric(cell: str) -> bool:
    cell = cell.translate(_TO_ASCII)
    return bool(_NUMBER_LIKE.fullmatch(cell)) and not _NOT_A_QUANTITY.fullmatch(cell)


def decimal_mark(cells: Iterable[str], delimiter: str) -> str:
    """Whether these cells write fractions with "." or ",". "1,234" alone does not tell."""
    votes = {".": 0, ",": 0}
    doubtful = None
    for cell in filter(looks_numeric, cells):
        if either := _THOUSANDS_OR_FRACTION.fullmatch(cell):
            # Files with semicolons come from the places where "1.234" is over a thousand.
            doubtful = cell if either[1] == "," or delimiter == ";" else doubtful
        elif fraction := _FRACTION.fullmatch(cell):
            votes[fraction[2]] += 1
    if doubtful and not any(votes.values()):
        raise ValueError(f"{doubtful!r} may be a fraction or thousands. Pass --decimal . or --decimal ,")
    return max(votes, key=votes.__getitem__)


def read_numbers(column: pd.Series, decimal: str, *, leading_zeros: bool = False) -> np.ndarray | None:
    """A numeric column's values, with NaN in its bad cells; None if the column is not numeric.

    A column is numeric if at least half of its filled cells look so. One typo must not turn it into text.
    Whole numbers such as "007" are codes, not numbers, unless `leading_zeros` allows them.
    """
    if pd.api.types.is_bool_dtype(column):
        return None
    if pd.api.types.is_any_real_numeric_dtype(column):
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    if not (pd.api.types.is_object_dtype(column) or isinstance(column.dtype, pd.StringDtype)):
        return None
    spread = as_text(column.iloc[:: len(column) // _SAMPLE + 1])
    if (
        len(column) > _SAMPLE
        and (~gaps_in(spread)).sum() > _SAMPLE / 10
        and not spread.map(looks_numeric).any()
    ):
        return None  # plainly text, which would take long to tell cell by cell
    cells = as_text(column)
    text = "\n".join(cells.tolist())
    if not leading_zeros and decimal not in text and _LEADING_ZERO.search(text):
        return None
    values = _parse_at_once(text, decimal)
    if values is not None and len(values) == len(cells) and np.isfinite(values).all():
        return values
    return _parse_one_by_one(cells, decimal)


def gaps_in(column: pd.Series) -> np.ndarray:
    """Which cells are empty, or say that they are."""
    return as_text(column).str.strip().str.casefold().isin(MISSING).to_numpy()


def split_units(column: pd.Series) -> tuple[pd.Series, list[str]] | None:
    """The cells without their units, and those units, if most filled cells are a number with one."""
    cells = as_text(column)
    if not any(map(_WITH_UNIT.fullmatch, cells.iloc[:: len(cells) // 50 + 1])):
        return None
    parts = cells.str.extract(f"^{_WITH_UNIT.pattern}$")
    if 2 * parts[0].notna().sum() <= (~gaps_in(cells)).sum():
        return None
    return parts[0].fillna(cells), sorted(parts[1].dropna().unique())


def as_text(column: pd.Series) -> pd.Series:
    """The cells as strings, empty where a value is missing."""
    if column.dtype == object and pd.api.types.infer_dtype(column, skipna=False) == "string":
        return column
    return column.astype(object).map(str).where(column.notna(), "")


def _parse_at_once(text: str, decimal: str) -> np.ndarray | None:
    """The fast path, for a clean column."""
    if "_" in text or (decimal == "," and "." in text):  # Python would read "1_2" as 12
        return None
    try:
        return np.array(text.replace(decimal, ".").split("\n"), dtype=np.float64)
    except ValueError:
        return None


def _parse_one_by_one(cells: pd.Series, decimal: str) -> np.ndarray | None:
    codes, distinct = pd.factorize(cells)
    numeric = np.array([looks_numeric(cell) for cell in distinct])[codes].sum()
    filled = np.array([cell.casefold() not in MISSING for cell in distinct])[codes].sum()
    if not numeric or 2 * numeric < filled:
        return None
    return np.array([_parse(cell, decimal) for cell in distinct])[codes]


def _parse(cell: str, decimal: str) -> float:
    cell = cell.translate(_TO_ASCII)
    if _GROUPED[decimal].fullmatch(cell):
        cell = re.sub(rf"[^-\d{decimal}]", "", cell)
    values = _parse_at_once(cell, decimal)
    return float(values[0]) if values is not None and len(values) == 1 else math.nan
