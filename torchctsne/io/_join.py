"""Giving each row of the data its own row of a labels file."""

from collections import ChainMap
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from torchctsne._inputs import warn
from torchctsne.io._features import has_id_name
from torchctsne.io._layout import NoHeader
from torchctsne.io._numbers import as_text, read_numbers
from torchctsne.io._read import read_table
from torchctsne.io._table import Table, listing, name_key

_SAMPLE = 200  # rows that tell whether a column may hold IDs


def read_labels(path: Path, table: Table) -> Table:
    """Read a labels file, which may lack a header."""
    try:
        labels = read_table(path, of_labels=True)
        if labels.lines is None or not _first_line_is_a_row(labels, table):
            return labels
    except ValueError as error:
        if not isinstance(error.__cause__, NoHeader):
            raise
    labels = read_table(path, header_line=0, of_labels=True)
    warn(f"{path.name} has no header, so its columns are {listing(labels.columns)}.")
    return labels


def _first_line_is_a_row(labels: Table, table: Table) -> bool:
    if key := _shared_ids(table, labels):
        return key[1] in set(as_text(table.columns[key[0]]))
    recurs = any(name in set(as_text(column)) for name, column in labels.columns.items())
    return recurs and labels.n_rows == table.n_rows - 1


def join_labels(table: Table, labels: Table) -> Table:
    """Add the columns of `labels`: by the IDs that both have, else by its `row` column, else in order."""
    key = _shared_ids(table, labels)
    order = _by_position(table, labels) if key is None else _by_ids(table, labels, *key)
    added = {name: column.iloc[order].reset_index(drop=True) for name, column in labels.columns.items()}
    added.pop("row", None)
    repeated = [name for name in added if name in table.columns]
    differ = (name for name in repeated if not as_text(added[name]).equals(as_text(table.columns[name])))
    if clashes := [name for name in differ if not (key and name == "index")]:
        raise ValueError(f"{labels.source} repeats a column name: {listing(clashes)}. Remove it there.")
    added = {name: column for name, column in added.items() if name not in repeated}
    columns = ChainMap(added, table.columns)  # type: ignore[arg-type]  # it is only read
    return replace(table, columns=columns, joined={*table.joined, *added})


def _id_columns(table: Table) -> dict[str, bool]:
    """The columns that mostly tell the rows apart, and for each whether it is text rather than numbers."""
    found = {}
    for name in table.columns:
        start = pd.Series(table.numbers[name]) if name in table.numbers else table.columns[name]
        start = start.iloc[:: len(start) // _SAMPLE + 1]
        if 2 * as_text(start).nunique() > len(start):
            numbers = read_numbers(start, table.decimal)
            if numbers is None or not (numbers % 1 > 0).any():
                found[name] = numbers is None
    return found


def _shared_ids(table: Table, labels: Table) -> tuple[str, str] | None:
    """The column of each table with the same IDs. Numbers can coincide, so their names must fit."""
    ours, best, key = _id_columns(table), (False, False, 0.0), None
    for theirs, is_text in _id_columns(labels).items():
        ids = set(as_text(labels.columns[theirs])) - {""}
        for own in ours if theirs != "row" or "row" in table.columns else ():
            same_name = name_key(own) == name_key(theirs)
            if is_text or same_name or (has_id_name(own) and has_id_name(theirs)):
                share = as_text(table.columns[own]).isin(ids).mean()
                is_key = share > 0 if same_name or is_text else share > 0.5
                if (
                    is_key
                    and (score := (is_text and share > 0.5, "index" not in (own, theirs), share)) > best
                ):
                    best, key = score, (own, theirs)
    return key or _shared_groups(table, labels)


def _shared_groups(table: Table, labels: Table) -> tuple[str, str] | None:
    """A shorter file can have one row for each donor or plate, in a column that the data has too."""
    for name in labels.columns if labels.n_rows < table.n_rows else ():
        groups = as_text(labels.columns[name])
        if name in table.columns and groups.is_unique and as_text(table.columns[name]).isin(groups).any():
            return name, name
    return None


def _by_ids(table: Table, labels: Table, own: str, theirs: str) -> np.ndarray:
    wanted, given = as_text(table.columns[own]), as_text(labels.columns[theirs])
    for where, ids in ((labels, given[given.isin(wanted)]), (table, wanted)):
        if not ids.is_unique and (where is labels or 2 * ids.nunique() > len(ids)):
            raise ValueError(
                f"{where.source} has the ID {ids[ids.duplicated()].iloc[0]!r} more than once, so its rows "
                "cannot be paired. Keep one, or rename the others."
            )
    places = pd.Series(np.arange(len(given)), given)[given.isin(wanted).to_numpy()].reindex(wanted)
    if (absent := places.isna().to_numpy()).any():
        raise ValueError(
            f"The column {theirs!r} of {labels.source} lacks {absent.sum():,} of the IDs in {own!r}, such as "
            f"{wanted.iloc[absent.argmax()]!r}. Add their rows; a label may be left empty."
        )
    return places.to_numpy(np.int64)


def _by_position(table: Table, labels: Table) -> np.ndarray:
    names = table.matrix.names if table.matrix else list(table.columns)
    of_columns = any(as_text(column).isin(names).mean() > 0.5 for column in labels.columns.values())
    if labels.n_rows != table.n_rows or (of_columns and len(names) > 3 and not table.matrix):
        fits_columns = of_columns or 0 <= len(names) - labels.n_rows <= 1
        remedy = (
            "They fit its columns: pass --transpose."
            if fits_columns
            else "Give one for each, or a column of IDs."
        )
        raise ValueError(
            f"{labels.source} has {labels.n_rows:,} rows but {table.source} has {table.n_rows:,}. {remedy}"
        )
    if "row" in labels.columns:
        numbers = read_numbers(labels.columns["row"], labels.decimal)
        if numbers is None or not np.array_equal(np.sort(numbers), np.arange(labels.n_rows) + 1):
            raise ValueError(
                f"In {labels.source}, 'row' must hold each of 1 to {labels.n_rows} once. Or rename it."
            )
        return np.argsort(numbers)
    ids = [
        next((name for name in _id_columns(side) if _is_key(side, name)), None) for side in (labels, table)
    ]
    if all(ids):
        warn(
            f"{ids[0]!r} in {labels.source} and {ids[1]!r} in {table.source} have no ID in common, so the "
            "rows are paired in their order. If that is wrong, spell the IDs alike."
        )
    return np.arange(labels.n_rows)


def _is_key(table: Table, name: str) -> bool:
    return as_text(table.columns[name]).is_unique
