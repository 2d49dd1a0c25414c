"""The quick way through a large text table that holds nothing unusual: pandas reads it, and we check."""

import re
import unicodedata
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchctsne.io._layout import Record
from torchctsne.io._numbers import MISSING
from torchctsne.io._table import Table

_GAPS = sorted({spelling for gap in MISSING for spelling in (gap, gap.upper(), gap.title())} | {"NaN"})
_CHUNK = 2**22  # bytes


class _Columns(Mapping[str, pd.Series]):
    """Text columns. The text of a column of numbers is seldom wanted, and is then read again."""

    def __init__(self, path: Path, options: dict[str, Any], texts: dict[str, pd.Series]) -> None:
        self._path, self._options, self._texts = path, options, texts

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self:
            raise KeyError(name)
        if name not in self._texts:
            self._texts[name] = _tidied(
                pd.read_csv(self._path, usecols=[name], dtype=object, **self._options)[name]
            )
        return self._texts[name]

    def __contains__(self, name: object) -> bool:
        return name in self._options["names"]

    def __iter__(self) -> Iterator[str]:
        return iter(self._options["names"])

    def __len__(self) -> int:
        return len(self._options["names"])


def read_plain(
    path: Path, names: list[str], head: Sequence[Record], delimiter: str, decimal: str
) -> Table | None:
    """Return the table, or None if anything in it calls for the careful reader. `head` is its first rows."""
    counts, first = _count(path, delimiter), head[0].line
    if counts is None or delimiter == " " or any(len(row.cells) != len(names) for row in head):
        return None
    plain = re.compile(rf"[-+]?(?!0\d)\d+({re.escape(decimal)}\d*)?([eE][-+]?\d+)?")
    numeric = [
        name
        for name, cells in zip(names, zip(*(row.cells for row in head), strict=True), strict=True)
        if (filled := [cell for cell in cells if cell not in _GAPS]) and all(map(plain.fullmatch, filled))
    ]
    options = {"sep": delimiter, "names": names, "skiprows": first - 1, "index_col": False}
    options |= {"header": None, "keep_default_na": False, "skipinitialspace": True}
    try:
        with warnings.catch_warnings(action="error"):
            types = dict.fromkeys(names, object) | dict.fromkeys(numeric, np.float64)
            frame = pd.read_csv(
                path, dtype=types, na_values=dict.fromkeys(numeric, _GAPS), decimal=decimal, **options
            )
    except (ValueError, Warning):
        return None
    # One row for each line: none was blank, swallowed by a quote, or too short and filled up.
    (n_lines, n_delimiters), last = counts, frame[names[-1]]
    is_unfilled = (last.isna() | (last == "")).to_numpy()
    if len(frame) != n_lines - (first - 1) or (
        is_unfilled.any() and n_delimiters != n_lines * (len(names) - 1)
    ):
        return None
    if (frame[is_unfilled].isna() | (frame[is_unfilled] == "")).all(axis=1).any():
        return None
    numbers = {name: frame[name].to_numpy() for name in numeric}
    texts = {name: _tidied(frame[name]) for name in names if name not in numbers}
    lines = np.arange(first, first + len(frame))
    return Table(path.name, len(frame), _Columns(path, options, texts), None, lines, decimal, numbers=numbers)


def _count(path: Path, delimiter: str) -> tuple[int, int] | None:
    """The lines and the delimiters, or None if there are bytes that would have to be cleaned."""
    n_lines, n_delimiters, last = 0, 0, b"\n"
    with path.open("rb") as file:
        while chunk := file.read(_CHUNK):
            if b"\0" in chunk or b"\x1b" in chunk:
                return None
            codes, last = np.frombuffer(chunk, np.uint8), chunk[-1:]
            n_lines += int(np.count_nonzero(codes == ord("\n")))
            n_delimiters += int(np.count_nonzero(codes == ord(delimiter)))
    return n_lines + (last != b"\n"), n_delimiters


def _tidied(column: pd.Series) -> pd.Series:
    cells = list(map(str.strip, column.tolist()))
    if not "".join(cells).isascii():
        cells = [unicodedata.normalize("NFC", cell).replace("\ufeff", "") for cell in cells]
    return pd.Series(cells, name=column.name, dtype=object)
