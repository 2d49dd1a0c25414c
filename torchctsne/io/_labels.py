"""Columns as labels to factor out, or as values to colour by."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from torchctsne._inputs import warn
from torchctsne._labels import FEW_VALUES
from torchctsne.io._features import has_id_name, numbers_in
from torchctsne.io._numbers import as_text, gaps_in, read_numbers
from torchctsne.io._table import Table

_GROUP_NAME = re.compile(r"batch|donor|patient|subject|sample|site|plate|lane|speaker|cluster", re.IGNORECASE)


def prior_column(table: Table, name: str, bins: int | None = None, gaps: bool = False) -> pd.Series:
    """A column as labels. Text is taken as it is, so "NA" is a label and "007" differs from "7".

    With `gaps`, an empty cell is allowed, and is a missing label.
    """
    labels = as_text(table.columns[name])
    is_empty = (labels == "").to_numpy()
    _refuse_cells(table, name, is_empty & (not gaps), "the prior has no label. Fill it in")
    labels = labels.where(~is_empty)
    numbers = read_numbers(table.columns[name], table.decimal)
    if numbers is None:
        return labels
    distinct = np.unique(numbers[np.isfinite(numbers)])
    if bins is not None and len(distinct) > bins:
        _refuse_cells(table, name, _is_bad(table, name, numbers, gaps), "--bins needs a number. Mend it")
        return _binned(numbers, bins).rename(name)

    fractional = (distinct % 1 != 0).any()
    advice = f"The prior {name!r} has {len(distinct):,} distinct numbers, and each would be its own label."
    if fractional and len(distinct) > min(FEW_VALUES, table.n_rows / 2):
        raise ValueError(f"{advice} It looks continuous: pass it as --covariate, or bin it with --bins 5.")
    if len(distinct) > FEW_VALUES:
        warn(f"{advice} If it is continuous, pass it as --covariate, or bin it with --bins 5.")
    return labels


def numbered_labels(table: Table, name: str) -> bool:
    """Whether a column of numbers looks like numbered batches rather than a measurement."""
    numbers = read_numbers(table.columns[name], table.decimal)
    if numbers is None or (numbers % 1 > 0).any():
        return False
    return len(np.unique(numbers)) <= FEW_VALUES or bool(_GROUP_NAME.search(name)) or has_id_name(name)


def covariate_column(table: Table, name: str, gaps: bool) -> np.ndarray:
    """A column as numbers to factor out, with NaN in its gaps."""
    column = table.columns[name]
    if isinstance(column.dtype, pd.CategoricalDtype):
        table = replace(table, columns={name: column.astype(object)})
    if (numbers := numbers_in(table, name, insist=True)) is None:
        raise ValueError(
            f"--covariate: column {name!r} does not hold numbers. For labels, pass it as --prior."
        )
    _refuse_cells(
        table, name, _is_bad(table, name, numbers, gaps), "--covariate needs a finite number. Mend it"
    )
    return numbers


def _is_bad(table: Table, name: str, numbers: np.ndarray, gaps: bool) -> np.ndarray:
    return ~np.isfinite(numbers) & ~(gaps & gaps_in(table.columns[name]))


def display_column(table: Table, name: str) -> pd.Series:
    """A column to colour by: as numbers where that loses nothing, else as labels."""
    column = table.columns[name]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    text = as_text(column)
    labels = text.where(text != "")
    numbers = read_numbers(column, table.decimal)
    if numbers is None or _is_long_id(numbers):
        return labels
    words = ~np.isfinite(numbers) & ~gaps_in(column)
    if words.any() and text.nunique() <= FEW_VALUES:  # such as the chromosomes 1 to 22, X and Y
        return labels
    if words.any():
        row = int(words.argmax())
        message = f"{table.place(row, name)}: {text[row][:40]!r} is not a number, and is drawn as missing."
        warn(message)
    return pd.Series(numbers, name=name)


def _is_long_id(numbers: np.ndarray) -> bool:
    """Floating point would change the last digits of such a number."""
    finite = numbers[np.isfinite(numbers)]
    return bool((finite % 1 == 0).all() and (np.abs(finite) >= 1e15).any())


def _binned(numbers: np.ndarray, bins: int) -> pd.Series:
    """Bins of equal count. Tied values stay together, so there may be fewer than asked for."""
    known = numbers[~np.isnan(numbers)]
    quantiles = np.quantile(known, np.arange(1, bins) / bins, method="lower")
    edges = np.unique(np.minimum(quantiles, np.unique(known)[-2]))  # the last bin must not be empty
    return pd.Series(pd.cut(numbers, [-np.inf, *edges, np.inf]))


def _refuse_cells(table: Table, name: str, bad: np.ndarray, problem: str) -> None:
    if bad.any():
        others = f" ({bad.sum():,} such rows)" if bad.sum() > 1 else ""
        raise ValueError(f"{table.place(int(bad.argmax()), name)}: {problem}, or remove the row{others}.")
