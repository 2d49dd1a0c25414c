"""Reading a file of any supported kind, and joining label files to it."""

from collections import ChainMap
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchctsne.io._binary import read_h5ad, read_npz, read_parquet
from torchctsne.io._delimited import read_delimited
from torchctsne.io._numbers import read_numbers
from torchctsne.io._table import Table, listing

_BINARY_READERS = {".parquet": read_parquet, ".pq": read_parquet, ".npz": read_npz, ".h5ad": read_h5ad}
_UNSUPPORTED = {".xlsx", ".xls", ".ods", ".json", ".jsonl", ".npy", ".pkl", ".pt", ".rds", ".h5", ".loom"}


def read_table(
    path: Path,
    *,
    matrix: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    header_line: int | None = None,
) -> Table:
    """Read a file as its suffix says; one with an unknown suffix is taken for a text table."""
    if not path.is_file():
        cause = "it is a folder, a pipe or a device" if path.exists() else "there is no such file"
        raise FileNotFoundError(f"Cannot read {path}: {cause}. Check the path.")
    suffix = path.suffix.lower()
    try:
        if suffix in _UNSUPPORTED:
            raise ValueError(f"{suffix} is not supported. Save it as CSV, TSV, Parquet, .npz or .h5ad.")
        if suffix in _BINARY_READERS:
            return _BINARY_READERS[suffix](path, matrix)
        if matrix is not None:
            raise ValueError("A text table has no --matrix. Choose its columns with --features.")
        return read_delimited(path, encoding=encoding, decimal=decimal, header_line=header_line)
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from error


def join_labels(table: Table, labels: Table) -> Table:
    """Add the columns of `labels`, row by row, or in the order of its `row` column if it has one."""
    if labels.n_rows != table.n_rows:
        raise ValueError(
            f"{labels.source} has {labels.n_rows:,} rows but {table.source} has {table.n_rows:,}. "
            "--labels needs a header and then one row for each row of the data."
        )
    order = _row_order(labels)
    added = {
        name: column.iloc[order].reset_index(drop=True)
        for name, column in labels.columns.items()
        if name != "row"
    }
    if clashes := [name for name in added if name in table.columns]:
        raise ValueError(f"{labels.source} repeats a column name: {listing(clashes)}. Rename it there.")
    columns = ChainMap(added, table.columns)  # type: ignore[arg-type]  # it is only read
    return replace(table, columns=columns, joined={*table.joined, *added})


def _row_order(labels: Table) -> np.ndarray:
    in_order = np.arange(labels.n_rows)
    if "row" not in labels.columns:
        return in_order
    numbers = read_numbers(labels.columns["row"], labels.decimal)
    if numbers is None or not np.array_equal(np.sort(numbers), in_order + 1):
        raise ValueError(
            f"In {labels.source}, 'row' must hold each of 1 to {labels.n_rows} once. Or rename it."
        )
    return np.argsort(numbers)
