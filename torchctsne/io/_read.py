"""Reading a file of any supported kind."""

from pathlib import Path

from torchctsne.io._binary import read_h5ad, read_npy, read_npz, read_parquet
from torchctsne.io._delimited import read_delimited
from torchctsne.io._documents import (
    holds_word_vectors,
    read_10x,
    read_json_lines,
    read_word_vectors,
    read_workbook,
)
from torchctsne.io._reshape import with_vectors
from torchctsne.io._table import Table

_WITH_MATRICES = {".npz": read_npz, ".h5ad": read_h5ad}
_WORKBOOKS = (".xlsx", ".xlsm")
_UNSUPPORTED = {".xls", ".ods", ".json", ".pkl", ".pt", ".rds", ".h5", ".loom", ".bin"}


def read_table(
    path: Path,
    *,
    matrix: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    header_line: int | None = None,
    of_labels: bool = False,
) -> Table:
    """Read a file as its suffix says; one with an unknown suffix is taken for text."""
    if not (path.is_file() or path.is_dir()):
        cause = "it is a pipe or a device" if path.exists() else "there is no such file"
        raise FileNotFoundError(f"Cannot read {path}: {cause}. Check the path.")
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    try:
        if sheet is not None and suffix not in _WORKBOOKS:
            raise ValueError("Only a workbook has a --sheet. Leave it out.")
        if path.is_dir() or suffix == ".mtx":
            table = read_10x(path if path.is_dir() else path.parent)
        elif suffix in _UNSUPPORTED:
            raise ValueError(
                f"{suffix} is not supported. Save it as CSV, .xlsx, .jsonl, Parquet, .npz or .h5ad."
            )
        elif suffix in _WITH_MATRICES:
            return _WITH_MATRICES[suffix](path, matrix)
        elif suffix == ".npy":
            table = read_npy(path)
        elif suffix in (".parquet", ".pq"):
            table = read_parquet(path)
        elif suffix in _WORKBOOKS:
            table = read_workbook(path, sheet, header_line, decimal)
        elif suffix in (".jsonl", ".ndjson"):
            table = read_json_lines(path, encoding)
        elif suffix == ".vec" or (
            header_line is None and not of_labels and holds_word_vectors(path, encoding)
        ):
            table = read_word_vectors(path, encoding)
        else:
            table = read_delimited(path, encoding=encoding, decimal=decimal, header_line=header_line)
        return table if matrix is None else with_vectors(table, matrix)
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from error
