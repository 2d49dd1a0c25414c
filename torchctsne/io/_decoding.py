"""From the bytes of a text file to clean lines."""

import codecs
import gzip
import io
import re
import unicodedata
import zlib
from collections.abc import Generator, Iterator
from pathlib import Path

from torchctsne._inputs import warn

_BYTE_ORDER_MARKS = {  # UTF-32 first: its little-endian mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FOREIGN_FORMATS = {b"PK\x03\x04": "a workbook or a zip file", b"PAR1": "Parquet", b"\x89HDF": "HDF5"}
_GZIP_RATIO = 3  # about the least that a table of numbers shrinks
_COLOUR_CODE = re.compile(r"\x1b\[[\d;]*m")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")  # how "surrogateescape" keeps a byte that is not UTF-8


def is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def text_size(path: Path) -> int:
    return path.stat().st_size * (_GZIP_RATIO if is_gzipped(path) else 1)


def read_lines(path: Path, encoding: str | None = None) -> Generator[str, None, None]:
    """Yield the lines, with one kind of line end, one way to write an accent, and no NULs or colour codes."""
    try:
        with gzip.GzipFile(path) if is_gzipped(path) else path.open("rb") as file:
            marked = _marked_encoding(file.read(64))
            file.seek(0)
            chosen = encoding or marked
            with io.TextIOWrapper(file, chosen or "utf-8", "strict" if chosen else "surrogateescape") as text:
                yield from _cleaned(text, path.name)
    except (UnicodeError, LookupError) as error:
        raise ValueError(f"Cannot decode it ({error}). Pass the right --encoding.") from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"Cannot unpack it ({error}). Copy or compress it again.") from None


def _marked_encoding(start: bytes) -> str | None:
    for signature, name in _FOREIGN_FORMATS.items():
        if start.startswith(signature):
            raise ValueError(f"It is {name}, not text. Give it its proper suffix, or save it as CSV.")
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    for encoding, high_bytes in ("utf-16-le", start[1::2]), ("utf-16-be", start[::2]):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return encoding
    return None


def _cleaned(lines: Iterator[str], source: str) -> Iterator[str]:
    warned = False
    for number, line in enumerate(lines, 1):
        if not line.isascii():
            line, strays = _STRAY_BYTE.subn(_as_windows_1252, line)
            line = unicodedata.normalize("NFC", line).replace("\ufeff", "")
            if strays and not warned:
                warned = True
                warn(
                    f"{source}, line {number} is not UTF-8, so it is read as Windows-1252: "
                    f"{line[:60].strip()!r}. If that is garbled, pass --encoding, such as cp1251 or gbk."
                )
        yield _COLOUR_CODE.sub("", line).replace("\0", "")


def _as_windows_1252(stray: re.Match[str]) -> str:
    """Byte by byte, so that in a file of mixed encodings both spellings of "Zürich" are one label."""
    return stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "backslashreplace")
