"""Finding the separator and the header from the first lines of a text table."""

import csv
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

from torchctsne._inputs import warn
from torchctsne.io._numbers import looks_numeric

_DELIMITERS = "\t;,|"  # the comma loses a tie, because it may be the decimal mark


class NoHeader(ValueError):
    """The first row is data."""


class Record(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def lacks_only_first(self) -> bool:
        return not self.cells[0] and all(self.cells[1:])


def read_records(lines: Iterable[str], delimiter: str) -> Iterator[Record]:
    """Yield the rows that are not blank, with their cells trimmed."""
    waiting, number, width = iter(lines), 0, 0
    while (line := next(waiting, None)) is not None:
        number += 1
        start, (fields, is_open) = number, _split([line], delimiter, number)
        if is_open:  # a cell with line breaks in it, or else a stray quote
            taken = [line]
            while is_open and (more := next(waiting, None)) is not None:
                taken.append(more)
                if _takes_rows(taken, delimiter, width):
                    break
                fields, is_open = _split(taken, delimiter, number) if '"' in more else (fields, True)
            if is_open:
                fields, waiting = _with_stray_quote(line, delimiter, width, number), chain(taken[1:], waiting)
            else:
                number += len(taken) - 1
        if any(cells := list(map(str.strip, fields))):
            width = len(cells)
            yield Record(start, cells)


def _split(lines: list[str], delimiter: str, number: int) -> tuple[list[str], bool]:
    """The cells of one row, and whether a quote is still open at its end."""
    if '"' not in lines[0] and delimiter != " ":
        return lines[0].split(delimiter), False
    lines = [line.strip() + "\n" for line in lines] if delimiter == " " else lines
    reader = csv.reader([*lines, ""], delimiter=delimiter, skipinitialspace=True)
    try:
        return next(reader), reader.line_num > len(lines)
    except csv.Error as error:
        raise ValueError(f"Line {number} cannot be split ({error}). Look for an unclosed quote.") from None


def _takes_rows(lines: list[str], delimiter: str, width: int) -> bool:
    """Whether the first and the latest line of an open cell would each be a whole row without it."""
    return (
        width > 1
        and all(len(_unquoted(line, delimiter)) >= width for line in (lines[0], lines[-1]))
        and (width > 2 or len(lines) > 2 or '"' not in lines[-1])
    )


def _unquoted(line: str, delimiter: str) -> list[str]:
    return line.split(None if delimiter == " " else delimiter)


def _with_stray_quote(line: str, delimiter: str, width: int, number: int) -> list[str]:
    """Tabs and spaces are often written without any quoting. With other separators, it is a mistake."""
    if not delimiter.isspace() or len(cells := _unquoted(line, delimiter)) != width:
        raise ValueError(
            f"A quote opens on line {number} and is not closed in its row. Remove it, or close it."
        )
    warn(f"A quote opens on line {number} and is not closed, so it is read as part of its cell.")
    return cells


def find_delimiter(head: Sequence[str]) -> str:
    """The separator that splits the most lines into the same number of cells."""

    def agreeing(delimiter: str) -> int:
        widths: Counter[int] = Counter()
        # The wrong separator may leave a whole wide line in one cell, or a quote open.
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            widths.update(len(record.cells) for record in read_records(head, delimiter))
        width, count = widths.most_common(1)[0] if widths else (0, 0)
        return count if width > 1 else 0

    best = max(_DELIMITERS, key=agreeing)
    if agreeing(best):
        return best
    n_lines = sum(not line.isspace() for line in head)
    is_from_r = n_lines > 2 and head[0].startswith('"')  # whose header is one cell short
    return " " if agreeing(" ") >= n_lines - is_from_r else ","


def find_header(head: Sequence[Record]) -> int:
    """The position of the row of names, below any title, comments or export details."""
    typical = sorted(record.filled for record in head)[len(head) // 2]
    position = next(
        i for i, record in enumerate(head) if 2 * record.filled > typical or record.lacks_only_first
    )
    while position + 1 < len(head) and _is_better_header(head[position + 1], than=head[position]):
        position += 1
    _refuse_numbers_as_names(head[position], head[position + 1 :])
    return position


def _is_better_header(record: Record, than: Record) -> bool:
    """A fuller row of words, as below a row of group names. But a first column may well have no name."""
    lacks_only_first = than.filled == record.filled - 1 and not than.cells[0]
    return record.filled > than.filled and not lacks_only_first and not any(map(looks_numeric, record.cells))


def _refuse_numbers_as_names(header: Record, rows: Sequence[Record]) -> None:
    """Taking the first row of a file with no header for names would lose that row in silence."""
    if not rows:
        return
    names = [name for name, cell in zip(header.cells, rows[0].cells, strict=False) if looks_numeric(cell)]
    names = [name for name in names if name]
    numbers = [name for name in names if looks_numeric(name)]
    counting = any(numbers == [str(start + i) for i in range(len(numbers))] for start in (0, 1))
    are_numbered = counting and len(numbers) > 1  # pandas names columns 0, 1, ...
    if 2 * len(numbers) > len(names) and not are_numbered:
        raise NoHeader(
            f"Line {header.line} holds numbers where column names should be. "
            f"Pass --header-line {header.line} if they are names, or --header-line 0 if the file has none."
        )
