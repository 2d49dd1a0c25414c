"""Lines as records: to judge a file by its first ones, and to read one that does not follow the standard."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

from torchctsne.io._numbers import looks_numeric

_DELIMITERS = "\t;,|"  # the comma loses a tie, because it may be the decimal mark
_LONGEST_CELL = 2**27  # letters
HEAD = 200  # records, from which the layout is judged
COMMENT_MARKS = ("#", "!", "%")


class Record(NamedTuple):
    line: int
    cells: list[str]
    has_stray_quote: bool = False

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def is_marked(self) -> bool:
        """Whether it starts as a comment does."""
        return self.cells[0].lstrip().startswith(COMMENT_MARKS)


class Dialect(NamedTuple):
    delimiter: str = ","  # a space stands for any run of spaces and tabs
    quote: str | None = '"'
    is_padded: bool = False  # with spaces around the cells
    escape: str | None = None

    def records(self, lines: Iterable[str], first_line: int = 1) -> Iterator[Record]:
        """Yield the rows that are not blank. A quote that does not close as in RFC 4180 is text."""
        csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
        waiting, number = iter(lines), first_line
        while (line := next(waiting, None)) is not None:
            taken, is_stray = [line], False
            if self.quote is None or self.quote not in line:
                cells = self._split(line)
            elif (cells := self._quoted(taken, waiting)) is None:  # type: ignore[assignment]
                waiting, taken = chain(taken[1:], waiting) if taken[1:] else waiting, [line]
                cells, is_stray = self._leniently(line)
            cells = [cell.strip() for cell in cells] if self.is_padded else cells
            if any(map(str.strip, cells)):
                yield Record(number, cells, is_stray)
            number += len(taken)

    def _split(self, line: str) -> list[str]:
        return line.split() if self.delimiter == " " else line.rstrip("\r\n").split(self.delimiter)

    def _reader(self, lines: Iterable[str], strict: bool) -> Iterator[list[str]]:
        if self.delimiter == " ":
            lines = (line.strip().replace("\t", " ") + "\n" for line in lines)
        options = {"quotechar": self.quote, "escapechar": self.escape, "skipinitialspace": self.is_padded}
        return csv.reader(lines, delimiter=self.delimiter, strict=strict, **options)  # type: ignore[arg-type]

    def _quoted(self, taken: list[str], waiting: Iterator[str]) -> list[str] | None:
        """The cells of a valid row, whose further lines are added to `taken`."""

        def lines() -> Iterator[str]:
            yield taken[0]
            for line in waiting:
                taken.append(line)
                yield line

        try:
            return next(self._reader(lines(), strict=True))
        except csv.Error:
            return None

    def _leniently(self, line: str) -> tuple[list[str], bool]:
        """The cells of one line, such as `"Big" Joe`, and whether a quote is still open at its end."""
        rows = list(self._reader([line, "next"], strict=False))
        return (rows[0], False) if len(rows) == 2 else (self._split(line), True)


def find_dialect(lines: Sequence[str]) -> Dialect:
    """The dialect that splits the most of these lines into the same number of cells."""
    if lines and (named := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])) and named[1].isascii():
        return _settled(Dialect(named[1]), lines[1:])
    plain = [line for line in lines if not line.startswith(COMMENT_MARKS)]
    lines = plain if len(plain) > 2 else lines
    candidates = [
        _settled(Dialect(mark), lines) for mark in _DELIMITERS if any(mark in line for line in lines)
    ]
    best = max(candidates, key=lambda dialect: _agreement(dialect, lines), default=Dialect())
    spaces = Dialect(" ", is_padded=True)
    n_lines = sum(not line.isspace() for line in lines)
    is_from_r = n_lines > 2 and lines[0].startswith('"')  # whose header is one cell short
    marked, spaced = _agreement(best, lines), _agreement(spaces, lines)
    is_doubtful = marked.share < 1 and best.delimiter != "\t"
    is_better = is_doubtful and spaced.share >= marked.share and spaced.numeric > marked.numeric
    is_spaced = (marked.share < 0.5 or is_better) and spaced.share > 0.9 - is_from_r / 4
    return spaces if is_spaced and n_lines else best


def _settled(dialect: Dialect, lines: Sequence[str]) -> Dialect:
    """Decide on padding and quoting. Tabs often come without any quoting, and then each line is a row."""
    filled = [line for line in lines if not line.isspace()]
    unquoted = [re.sub(r'"[^"]*"', '""', line) for line in filled]
    tight = re.compile(f"[^ ]{re.escape(dialect.delimiter)}[^ \r\n]")
    n_padded = sum(f"{dialect.delimiter} " in line and not tight.search(line) for line in unquoted)
    dialect = dialect._replace(is_padded=n_padded > 0.9 * len(filled) - 1 and n_padded > 1)
    if dialect.delimiter == "\t" and len({line.count("\t") for line in filled}) == 1:
        records = list(dialect.records(filled))
        if len(records) < len(filled) or any(record.has_stray_quote for record in records):
            return dialect._replace(quote=None)
    return dialect


class _Agreement(NamedTuple):
    share: float  # of the records that have the usual number of cells
    cleanness: int  # less one for each quote that is left in a cell
    numeric: float  # the share of the cells that are numbers


def _agreement(dialect: Dialect, lines: Sequence[str]) -> _Agreement:
    records = list(islice(dialect.records(lines), HEAD))
    widths = Counter(len(record.cells) for record in records if len(record.cells) > 1)
    n_quotes = sum(cell.count('"') for record in records for cell in record.cells)
    cells = [cell.strip() for record in records[:20] for cell in record.cells[:50]]
    numeric = sum(map(looks_numeric, cells)) / max(len(cells), 1)
    return _Agreement(max(widths.values(), default=0) / max(len(records), 1), -n_quotes, numeric)
