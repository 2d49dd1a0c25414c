"""Tables whose features are not simply their columns: a column of vectors, or one row for each feature."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from torchctsne._inputs import warn
from torchctsne._memory import require_memory
from torchctsne.io._features import FEATURES, has_id_name, select
from torchctsne.io._notes import annotation_columns, totals_among
from torchctsne.io._numbers import as_text, gaps_in, holds_text
from torchctsne.io._table import Matrix, Table, distinct_names, find_name, listing

TRANSPOSED = "its rows"  # the origin of such features


def with_vectors(table: Table, wanted: str | None = None, among: list[str] | None = None) -> Table:
    """Make a column of vectors the features: the one that is named, or the only one `among` these."""
    if wanted is None:
        found = [] if table.matrix else [name for name in table.columns if _holds_vectors(table, name)]
        found = [name for name in found if among in (None, [name])]
        if len(found) > 1:
            raise ValueError(
                f"{table.source} has several columns of vectors. Pass --matrix with one of: {listing(found)}."
            )
        if not found:
            return table
    name = find_name(wanted or found[0], table.columns, "--matrix")
    vectors = [_vector(cell) for cell in table.columns[name].tolist()]
    width = next((len(vector) for vector in vectors if vector is not None), 0)
    is_gap = gaps_in(table.columns[name].where([vector is None for vector in vectors], "filled"))
    for row, vector in enumerate(vectors):
        if not width or (not is_gap[row] and (vector is None or len(vector) != width)):
            problem = f"a vector of {width} numbers, as the first is" if width else "a vector of numbers"
            raise ValueError(
                f"{table.place(row, name)} is not {problem}. Mend it, or choose with " + FEATURES + "."
            )
    values = np.stack([np.full(width, np.nan) if vector is None else vector for vector in vectors])
    columns = {other: column for other, column in table.columns.items() if other != name}
    return replace(
        table, columns=columns, matrix=Matrix(values, [f"{name}_{j + 1}" for j in range(width)], name)
    )


def _holds_vectors(table: Table, name: str) -> bool:
    if not holds_text(column := table.columns[name]):
        return False
    start = column.iloc[:20].tolist()
    lengths = [len(vector) for vector in map(_vector, start) if vector is not None]
    shortened = any(isinstance(cell, str) and cell[:1] == "[" and " ... " in cell for cell in start)
    return shortened or (2 * len(lengths) > len(start) and min(lengths) == max(lengths) > 1)


def _vector(cell: Any) -> np.ndarray | None:
    """A list or an array of numbers, or the text of one in brackets."""
    if isinstance(cell, str):
        if (cell := cell.strip())[:1] + cell[-1:] not in ("[]", "()", "{}"):
            return None
        cell = cell[1:-1].replace(",", " ").split()
    elif not isinstance(cell, list | np.ndarray) or any(isinstance(item, str) for item in cell[:1]):
        return None
    try:
        vector = (
            np.asarray(cell) if getattr(cell, "dtype", None) == np.float32 else np.array(cell, np.float64)
        )
    except (TypeError, ValueError):
        return None
    return vector if vector.ndim == 1 and len(vector) else None


def transposed(table: Table, exclude: Sequence[str] = ()) -> tuple[Table, list[str]]:
    """Make each column of numbers a row. The first column of text or IDs names the features.

    Also return what is left of `exclude`: a pattern that names no feature is for the file's own columns.
    """
    annotation = [] if table.matrix else annotation_columns(table, of_genes=True)
    own = [name for name in table.columns if name not in annotation]
    if table.matrix:
        values, ids, others = table.matrix.values, table.matrix.names, own
    else:
        require_memory(16 * table.n_rows * len(own), "Transposing", "Use fewer rows or columns.")
        numbers = {name: _numbers(table, name, at == 0) for at, name in enumerate(own)}
        ids, others = ([name for name in own if (numbers[name] is None) == text] for text in (False, True))
        if not ids:
            raise ValueError(f"{table.source} has no column of numbers to transpose. Check its separator.")
        values = np.array([numbers.pop(name) for name in ids]).T
    values = values.T.tocsr() if sparse.issparse(values) else values.T
    cells = as_text(table.columns[others[0]]) if others else [f"row_{i + 1}" for i in range(table.n_rows)]
    names = distinct_names(list(cells))

    no_points = annotation + ([] if table.matrix else [ids[at] for at in totals_among(values, ids)])
    if no_points:
        warn(f"{table.source}: left out, since they are no samples: {listing(no_points)}.")
    of_features = [
        pattern
        for pattern in exclude
        if not _selects(pattern, [*annotation, *ids]) or _selects(pattern, names)
    ]
    unwanted = {
        *no_points,
        *select([p for p in exclude if p not in of_features], [*annotation, *ids], "--exclude"),
    }
    rows = [at for at, name in enumerate(ids) if name not in unwanted]
    columns = {"index": pd.Series(ids, name="index", dtype=object).iloc[rows].reset_index(drop=True)}
    matrix = Matrix(values if len(rows) == len(ids) else values[rows], names, TRANSPOSED)
    return Table(f"{table.source}, transposed", len(rows), columns, matrix), of_features


def _selects(pattern: str, names: list[str]) -> bool:
    with suppress(ValueError):
        return bool(select([pattern], names, ""))
    return False


def _numbers(table: Table, name: str, is_first: bool) -> np.ndarray | None:
    if (is_first and has_id_name(name)) or (numbers := table.numbers(name)) is None:
        return None
    if (
        len(rows := np.flatnonzero(np.isnan(numbers)))
        and not (is_gap := gaps_in(table.columns[name].iloc[rows])).all()
    ):
        raise ValueError(
            f"{table.place(rows[is_gap.argmin()], name)} is not a number. Mend it, or remove the row."
        )
    return numbers
