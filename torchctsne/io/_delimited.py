"""Reading CSV and its relatives."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd

from torchctsne._inputs import warn
from torchctsne._memory import require_memory
from torchctsne.io._decoding import is_gzipped, read_lines, text_size
from torchctsne.io._layout import Record, find_delimiter, find_header, read_records
from torchctsne.io._numbers import decimal_mark
from torchctsne.io._plain import read_plain
from torchctsne.io._table import Table, distinct_names, listing

_HEAD_LINES = 200  # the layout is judged from these
_BLOCK_ROWS = 256
_LARGE = 2**20  # bytes; a smaller file is read the careful way in no time


class _PackedColumns(Mapping[str, pd.Series]):
    """Text columns held as a few long strings each. A string for every cell would take ten times the room."""

    def __init__(self, blocks: dict[str, list[str]]) -> None:
        self._blocks = blocks

    def __getitem__(self, name: str) -> pd.Series:
        return pd.Series("\0".join(self._blocks[name]).split("\0"), name=name, dtype=object)

    def __contains__(self, name: object) -> bool:
        return name in self._blocks

    def __iter__(self) -> Iterator[str]:
        return iter(self._blocks)

    def __len__(self) -> int:
        return len(self._blocks)


def read_delimited(
    path: Path, *, encoding: str | None = None, decimal: str | None = None, header_line: int | None = None
) -> Table:
    """Read a text table. `header_line` counts from 1, and 0 means that there is no header."""
    require_memory(2 * text_size(path), f"Reading {path.name}", "Use fewer rows or columns, or an .npz file.")
    lines = read_lines(path, encoding)
    first_lines = list(islice(lines, (header_line or 0) + _HEAD_LINES))
    delimiter = find_delimiter(first_lines[max(0, (header_line or 0) - 1) :])
    is_large = encoding is None and path.stat().st_size > _LARGE and not is_gzipped(path)
    records = read_records(chain(first_lines, lines), delimiter)
    return table_of(records, path.name, header_line, decimal, delimiter, path if is_large else None)


def table_of(
    records: Iterator[Record],
    source: str,
    header_line: int | None,
    decimal: str | None,
    delimiter: str = ",",
    large_file: Path | None = None,
) -> Table:
    """Find the header among the first records, and gather the rest into columns."""
    head = list(islice(records, (header_line or 0) + _HEAD_LINES))
    if not head:
        raise ValueError("It is empty. Export it again.")
    names, rows = _split_header(head, header_line, source)
    decimal = decimal or decimal_mark((cell for row in rows for cell in row.cells[:500]), delimiter)
    may_be_plain = large_file and all(names[1:]) and len(set(names)) == len(names)
    if (
        large_file
        and may_be_plain
        and (table := read_plain(large_file, distinct_names(names), rows, delimiter, decimal))
    ):
        return table
    blocks, row_lines = _pack(chain(rows, records), names)
    return Table(
        source, len(row_lines), _PackedColumns(_named(names, blocks, source)), None, row_lines, decimal
    )


def _split_header(head: list[Record], header_line: int | None, source: str) -> tuple[list[str], list[Record]]:
    if header_line == 0:
        return [f"column_{i + 1}" for i in range(len(head[0].cells))], head
    if header_line is None:
        position = find_header(head)
        if position:
            warn(
                f"{source}: line {head[position].line} is taken as the header, and the lines above it are "
                "skipped. If that is wrong, pass --header-line."
            )
    else:
        position = next((i for i, record in enumerate(head) if record.line == header_line), -1)
        if position < 0:
            raise ValueError(f"There is nothing on line {header_line}. Check --header-line.")
    names, rows = head[position].cells, head[position + 1 :]
    if not rows:
        raise ValueError("It has a header but no rows. Export it again.")
    if all(len(row.cells) == len(names) + 1 for row in rows) and any(row.cells[-1] for row in rows):
        names = ["", *names]  # R writes no name at all above its row names
    return names, rows


def _pack(records: Iterator[Record], names: Sequence[str]) -> tuple[list[list[str]], np.ndarray]:
    """Turn rows into columns, a block at a time. Also return the line of each row."""
    columns: list[list[str]] = [[] for _ in names]
    lines: list[int] = []
    while block := list(islice(records, _BLOCK_ROWS)):
        lines += (record.line for record in block)
        rows = [_fitted(record, names) for record in block]
        for column, cells in zip(columns, zip(*rows, strict=True), strict=True):
            column.append("\0".join(cells))
    return columns, np.array(lines)


def _fitted(record: Record, names: Sequence[str]) -> list[str]:
    """One cell for each column. Only trailing separators may set a row's length apart from the header's."""
    cells, width = record.cells, len(names)
    if len(cells) == width:
        return cells
    if any(cells[width:]) or any(names[len(cells) :]):
        raise ValueError(
            f"The header has {width} cells but line {record.line} has {len(cells)}, "
            f"starting {cells[0][:30]!r}. Remove it if it is a note, or check its separators and quotes."
        )
    return (cells + [""] * width)[:width]


def _named(names: Sequence[str], blocks: Sequence[list[str]], source: str) -> dict[str, list[str]]:
    """The columns by name, less any with neither name nor content, as a trailing separator makes."""
    repeated = pd.Index(names)[pd.Index(names).duplicated()].unique().drop("", errors="ignore")
    if len(repeated):
        warn(f"{source} has more than one column named {listing(repeated)}. Later ones get _2, _3 and so on.")
    return {
        distinct: column
        for distinct, name, column in zip(distinct_names(names), names, blocks, strict=True)
        if name or any(block.strip("\0") for block in column)
    }
