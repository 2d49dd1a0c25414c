"""Reading a file of any supported kind."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchctsne._files import EXPLORATION
from torchctsne.io._arrays import read_feather, read_npy, read_npz, read_parquet, read_safetensors, read_torch
from torchctsne.io._decoding import Text
from torchctsne.io._delimited import read_delimited
from torchctsne.io._documents import (
    holds_arff,
    holds_word_vectors,
    read_arff,
    read_json,
    read_json_lines,
    read_word_vectors,
)
from torchctsne.io._reshape import with_vectors
from torchctsne.io._single_cell import read_10x, read_hdf5
from torchctsne.io._source import Source
from torchctsne.io._table import Table
from torchctsne.io._workbook import read_workbook

_OF_MATRICES = {".npz": read_npz, ".pt": read_torch, ".pth": read_torch, ".safetensors": read_safetensors}
_OF_COLUMNS = {".parquet": read_parquet, ".pq": read_parquet, ".feather": read_feather}
_OF_TEXT = {
    ".json": read_json,
    ".jsonl": read_json_lines,
    ".ndjson": read_json_lines,
    ".vec": read_word_vectors,
}
_WORKBOOKS = (".xlsx", ".xlsm")


def read_table(
    path: Path,
    *,
    matrix: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    header_line: int | None = None,
    wants_counts: bool = False,
    of_labels: bool = False,
    may_map: bool = False,
) -> Table:
    """Read a file as its first bytes say, or else its suffix. Any other is taken for a text table."""
    with _reading(path):
        if path.suffix.lower() == EXPLORATION:
            raise ValueError("It is a saved exploration. Open it with `torchctsne explore`.")
        source = None if path.is_dir() else Source(path)
        if sheet is not None and (source is None or source.suffix not in _WORKBOOKS):
            raise ValueError("Only a workbook has a --sheet. Leave it out.")
        if source is None or source.suffix == ".mtx":
            table = read_10x(path.parent if source else path)
        elif source.suffix in (".h5", ".h5ad"):
            return read_hdf5(source, matrix, wants_counts)
        elif source.suffix in _OF_MATRICES:
            return _OF_MATRICES[source.suffix](source, matrix)
        elif source.suffix == ".npy":
            table = read_npy(source, may_map)
        elif source.suffix in _OF_COLUMNS:
            table = _OF_COLUMNS[source.suffix](source)
        elif source.suffix in _WORKBOOKS:
            table = read_workbook(source, sheet, header_line, decimal)
        else:
            table = _read_text(Text(source, encoding), decimal, header_line, of_labels)
        return table if matrix is None else with_vectors(table, matrix)


def _read_text(text: Text, decimal: str | None, header_line: int | None, of_labels: bool) -> Table:
    if text.source.suffix in _OF_TEXT:
        return _OF_TEXT[text.source.suffix](text)
    if header_line is None and holds_arff(text):
        return read_arff(text)
    if header_line is None and not of_labels and holds_word_vectors(text):
        return read_word_vectors(text)
    return read_delimited(text, decimal, header_line)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    if not (path.is_file() or path.is_dir()):
        cause = "it is a pipe or a device" if path.exists() else "there is no such file"
        raise FileNotFoundError(f"Cannot read {path}: {cause}. Check the path.")
    try:
        yield
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from error
