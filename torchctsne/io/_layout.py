"""Finding the separator and the header from the first lines of a text table."""

import csv
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from torchctsne.io._numbers import looks_numeric

_DELIMITERS = "\t;,|"  # the comma loses a tie, because it may be the decimal mark


class Record(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


def read_records(lines: Iterable[str], delimiter: str) -> Iterator[Record]:
    """Yield the rows that are not blank, with their cells trimmed."""
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for fields in reader:
            cells = list(map(str.strip, fields))
            if any(cells):
                yield Record(start, cells)
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"Line {start} cannot be split ({error}). Look for an unclosed quote.") from None


def find_delimiter(head: Sequence[str]) -> str:
    """The separator that splits the most lines into the same number of cells."""

    def agreeing(delimiter: str) -> int:
        widths: Counter[int] = Counter()
        with suppress(ValueError):  # the wrong separator may leave a whole wide line in one cell
            widths.update(len(record.cells) for record in read_records(head, delimiter))
        width, count = widths.most_common(1)[0] if widths else (0, 0)
        return count if width > 1 else 0

    best = max(_DELIMITERS, key=agreeing)
    if agreeing(best):
        return best
    return " " if agreeing(" ") == sum(not line.isspace() for line in head) else ","


def find_header(head: Sequence[Record]) -> int:
    """The position of the row of names, below any title, comments or export details."""
    typical = sorted(record.filled for record in head)[len(head) // 2]
    position = next(i for i, record in enumerate(head) if 2 * record.filled > typical)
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
    if 2 * len(numbers) > len(names) and not (
        counting and len(numbers) > 1
    ):  # pandas names columns 0, 1, ...
        raise ValueError(
            f"Line {header.line} holds numbers where column names should be. "
            f"Pass --header-line {header.line} if they are names, or --header-line 0 if the file has none."
        )
