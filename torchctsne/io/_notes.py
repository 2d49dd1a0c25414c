"""Rows and columns that are no data: totals, headings and footnotes, and the annotation of genes."""

import re
import warnings
from itertools import islice

import numpy as np
import pyarrow.compute as pc

from torchctsne._inputs import warn
from torchctsne.io._numbers import as_text, gaps_in, holds_text, in_arrow, looks_numeric
from torchctsne.io._table import Table, listing, name_key

_JUDGED = 10  # columns of numbers
_EDGE = 8  # rows at the end, where statistics stand
_FEWEST = 4  # rows above a total
_TOTAL = r"(?i)total|\bsum(me?|a)?\b|gesamt|totaal|итого|всего|[合总總小][计計]|^all\b|overall"
_STATISTIC = r"(?i)^\W*(mean|average|avg|median|mittel|moyenne|s\.?d\b|st(an)?d|(min|max)(imum)?$|count$)"
_ANNOTATION = re.compile(
    r"chr(om(osome)?)?|strand|(gene|tx|transcript|effective)?[_. ]?(start|end|length|width)"
)


def without_notes(table: Table) -> Table:
    """Leave out the rows that summarise others or hold only words, and say so."""
    if table.matrix or table.n_rows <= _FEWEST:
        return table
    numeric: dict[str, np.ndarray] = {}
    words = []
    for name in islice(table.columns, 20 * _JUDGED):
        if len(numeric) < _JUDGED and (numbers := table.numbers(name)) is not None:
            numeric[name] = numbers
        elif len(numeric) < _JUDGED and holds_text(table.columns[name]):
            words.append(name)
    if not numeric:
        return table
    values = np.array(list(numeric.values())).T
    # A row's label may stand in a column of IDs.
    labelled = [*words[:2], *[name for name in list(numeric)[:1] if np.isnan(numeric[name]).any()]]
    kinds = {
        "totals": _find_totals(values, *(_matching(table, labelled, word) for word in (_TOTAL, _STATISTIC)))
    }
    if table.lines is not None and len(numeric) > 1:
        kinds["notes"] = _find_notes(table, values, list(numeric))
    is_data = np.ones(table.n_rows, bool)
    for kind, rows in kinds.items():
        if len(rows):
            named = listing((_named(table, row) for row in rows[:99]), 6)
            warn(f"{table.source}: left out as {kind}: {named}.")
        is_data[rows] = False
    return table.take(np.flatnonzero(is_data))


def _named(table: Table, row: int) -> str:
    cells = (as_text(column.iloc[[row]]).iloc[0] for column in table.columns.values())
    place = f"row {row + 1}" if table.lines is None else f"line {table.lines[row]}"
    return f"{place} ({next(filter(None, cells), '')[:30]!r})"


def _matching(table: Table, names: list[str], pattern: str) -> np.ndarray:
    found = np.zeros(table.n_rows, bool)
    for name in names:
        found |= pc.match_substring_regex(in_arrow(table.columns[name]), pattern).fill_null(False).to_numpy()
    return found


def totals_among(values: np.ndarray, names: list[str]) -> np.ndarray:
    """The same for named rows, such as the columns of a table that is transposed."""
    says = (np.array([bool(re.search(words, name)) for name in names]) for words in (_TOTAL, _STATISTIC))
    return _find_totals(values[:, :: values.shape[1] // 100 + 1], *says)


def _find_totals(values: np.ndarray, says_total: np.ndarray, says_statistic: np.ndarray) -> np.ndarray:
    """The rows that summarise others.

    A row at either end that is their sum in most columns is one in any language. Subtotals, and other
    statistics, could be chance, so their row must also say what it is.
    """
    n_rows = len(values)
    is_summary = _subtotals(values, says_total)
    end = max(_FEWEST, n_rows - _EDGE)
    edges, body = [*range(end, n_rows), 0], np.nansum(values[1:end][~is_summary[1:end]], axis=0)
    for row in edges:
        summed = [other for other in edges if not is_summary[other] and (other < row if row else other > 0)]
        matches = _is_close(values[row], body + np.nansum(values[summed], axis=0))
        is_labelled = says_total[row] or says_statistic[row]
        if is_summary[row] or not (is_labelled or matches.any()):
            continue
        others = values[:row][~is_summary[:row]] if row else values[1:][~is_summary[1:]]
        if len(others) < _FEWEST:
            continue
        if is_labelled:
            with warnings.catch_warnings(action="ignore"):  # of empty columns
                statistics = [f(others, axis=0) for f in (np.nanmean, np.nanmedian, np.nanmin, np.nanmax)]
                statistics += [np.nanstd(others, axis=0, ddof=1), np.isfinite(others).sum(axis=0)]
                is_largest = values[row] > np.nanmax(others, axis=0)  # as a total of further rows would be
                matches |= says_total[row] & is_largest
            matches |= _is_close(values[row], np.array(statistics), 0.01).any(axis=0)
        judged = np.isfinite(values[row]) & (np.count_nonzero(np.nan_to_num(others), axis=0) > 2)
        is_summary[row] = (matches & judged).sum() > max(judged.sum() / 2, not is_labelled)
    return np.flatnonzero(is_summary)


def _subtotals(values: np.ndarray, says_total: np.ndarray) -> np.ndarray:
    """Which of the labelled rows are the sum of those since the last such row."""
    is_subtotal, rows = np.zeros(len(values), bool), np.flatnonzero(says_total)
    if len(rows):
        starts, sums = np.r_[0, rows[:-1] + 1], np.nancumsum(np.r_[values[:1] * 0, values], axis=0)
        matches = _is_close(values[rows], sums[rows] - sums[starts]) & (values[rows] != 0)
        is_subtotal[rows] = 2 * matches.sum(axis=1) > np.count_nonzero(np.nan_to_num(values[rows]), axis=1)
    return is_subtotal


def _is_close(written: np.ndarray, exact: np.ndarray, tolerance: float = 1e-3) -> np.ndarray:
    return np.abs(written - exact) <= tolerance * np.abs(exact)


def _find_notes(table: Table, values: np.ndarray, numeric: list[str]) -> np.ndarray:
    """Rows without a number: one cell of words anywhere, or a few words below the last row of data."""
    has_number = np.isfinite(values).any(axis=1)
    rows = np.flatnonzero(~has_number)
    if not 0 < len(rows) < table.n_rows / 2:
        return rows[:0]
    columns = {name: column.iloc[rows] for name, column in table.columns.items()}
    filled = {name: ~gaps_in(column) for name, column in columns.items()}
    n_filled = np.sum(list(filled.values()), axis=0)
    has_words_for_numbers = np.any([filled[name] for name in numeric], axis=0)
    has_other_number = np.any([as_text(column).map(looks_numeric) for column in columns.values()], axis=0)
    is_below = rows > np.flatnonzero(has_number)[-1]
    is_note = (n_filled == 1) | (is_below & ((n_filled == 2) | has_words_for_numbers))

    # A row that has an ID like the others' is one of them, of which nothing was measured.
    first = as_text(next(iter(table.columns.values())))
    shapes = first.str.replace(r"\d+", "0", regex=True)
    has_id = shapes.iloc[rows].isin(shapes[has_number & (first != "")]).to_numpy()
    return rows[is_note & ~has_other_number & ~has_id]


def annotation_columns(table: Table, *, of_genes: bool = False) -> list[str]:
    """Where genes lie and how long they are, as featureCounts writes it before the samples."""
    names = [name for name in islice(table.columns, 12) if _ANNOTATION.fullmatch(name_key(name))]
    return names if of_genes or {"start", "end", "strand"} <= set(map(name_key, names)) else []
