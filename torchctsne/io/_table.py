"""What every reader returns, and how the user's spelling of a column name finds the column."""

import difflib
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse


@dataclass(frozen=True)
class Matrix:
    """Numbers with named columns. `values` is a 2-D array or a SciPy sparse matrix."""

    values: Any
    names: list[str]
    origin: str = ""  # such as "obsm/X_pca"

    def column(self, index: int) -> pd.Series:
        values = self.values[:, [index]]
        values = np.ravel(values.toarray() if sparse.issparse(values) else values)
        return pd.Series(values, name=self.names[index])


@dataclass(frozen=True)
class Table:
    """The contents of a file. Columns of a text file are still text, so that "007" and "NA" survive."""

    source: str
    n_rows: int
    columns: Mapping[str, pd.Series]
    matrix: Matrix | None = None  # the features, where the format keeps them apart from the columns
    lines: np.ndarray | None = None  # the line of a text file on which each row starts
    decimal: str = "."
    joined: Collection[str] = ()  # columns that came from another file, and are never features
    numbers: Mapping[str, np.ndarray] = field(default_factory=dict)  # columns that are parsed already
    genes: Callable[[], Matrix] | None = None  # reads what the features were derived from

    def place(self, row: int, column: str | None = None) -> str:
        """Where a row or a cell is, counted from 1 as an editor or a spreadsheet would."""
        line = "" if self.lines is None else f" (line {self.lines[row]})"
        cell = "" if column is None else f", column {column!r}"
        return f"{self.source}, row {row + 1}{line}{cell}"


def name_key(name: str) -> str:
    """What two spellings of one name share: letter case, spaces and accent encoding set aside."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def find_name(wanted: str, names: Collection[str], option: str, what: str = "column") -> str:
    if wanted in names:
        return wanted
    matches = [name for name in names if name_key(name) == name_key(wanted)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise ValueError(option + f" {wanted!r} could be any of {listing(matches)}. Spell it exactly.")
    close = difflib.get_close_matches(wanted, names, n=1)
    guess = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(
        option + f" {wanted!r}: there is no such {what}.{guess} Choose from: {listing(names, 60)}."
    )


def listing(names: Iterable[str], most: int = 24) -> str:
    """Names for a message. A long list loses its middle, since label columns tend to sit at either end."""
    names = list(names)
    if len(names) > most:
        names[most // 2 : -most // 2] = [f"... {len(names) - most:,} more ..."]
    return ", ".join(names) or "(none)"


def unused_name(name: str, taken: Collection[str]) -> str:
    candidate, count = name, 1
    while candidate in taken:
        count += 1
        candidate = f"{name}_{count}"
    return candidate


def distinct_names(names: Sequence[object]) -> list[str]:
    """Trimmed names that tell the columns apart. A nameless first column is a saved index."""
    distinct: dict[str, None] = {}
    for position, name in enumerate(names, 1):
        fallback = "index" if position == 1 else f"unnamed_{position}"
        distinct[unused_name(str(name).strip() or fallback, distinct)] = None
    return list(distinct)
