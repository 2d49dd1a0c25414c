"""Reading Parquet, NumPy and AnnData files, whose columns already have types."""

import math
import zipfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from torchctsne._inputs import warn
from torchctsne._memory import require_memory
from torchctsne.io._extras import import_extra
from torchctsne.io._table import Matrix, Table, distinct_names, find_name, listing


def read_parquet(path: Path) -> Table:
    parquet = import_extra("parquet", "pyarrow.parquet")
    with parsing("Parquet"), parquet.ParquetFile(path) as file:
        n_values = sum(
            file.metadata.row_group(group).column(column).num_values
            for group in range(file.metadata.num_row_groups)
            for column in range(file.metadata.num_columns)
        )
        require_memory(16 * n_values, f"Reading {path.name}", "Use fewer rows or columns.")
        frame = file.read().to_pandas()
        # Arrow gives a categorical of numbers back as plain numbers, which would pass for a feature.
        saved = (file.schema_arrow.pandas_metadata or {}).get("columns", ())
        categorical = [c["name"] for c in saved if c["pandas_type"] == "categorical" and c["name"] in frame]
        frame = frame.astype(dict.fromkeys(categorical, "category"))
    return Table(path.name, len(frame), columns_of(frame))


def read_npy(path: Path) -> Table:
    """Read a 2-D array as the features, a 1-D one as a column, and the fields of records as columns."""
    require_memory(path.stat().st_size, f"Reading {path.name}", "Save fewer rows.")
    with parsing("an .npy file of plain values"), path.open("rb") as file:
        array = np.lib.format.read_array(file, allow_pickle=False)  # loading objects could run code
    if array.ndim == 1:
        fields = (
            {name: array[name] for name in array.dtype.names} if array.dtype.names else {path.stem: array}
        )
        return Table(
            path.name, len(array), {name: _npz_column(name, field) for name, field in fields.items()}
        )
    if array.ndim != 2:
        raise ValueError(
            f"Its array has shape {array.shape}. Save one row for each point: X.reshape(len(X), -1)."
        )
    return Table(path.name, len(array), {}, _matrix(array, path.stem))


def read_npz(path: Path, matrix: str | None = None) -> Table:
    """Read a 2-D array as the features, and the 1-D arrays of the same length as columns."""
    with parsing("an .npz archive"), zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    require_memory(size, f"Reading {path.name}", "Save fewer rows or arrays.")
    with parsing("an .npz archive"):
        arrays = dict(_npz_arrays(path))
        if {"indptr", "indices", "data", "format"} <= arrays.keys():
            arrays = {"X": sparse.load_npz(path)}

    name = _choose_matrix(matrix, [key for key, array in arrays.items() if array.ndim == 2], usual=["X"])
    features = _matrix(arrays.pop(name), name)
    n_rows = features.values.shape[0]
    columns = {key: _npz_column(key, a) for key, a in arrays.items() if a.shape in [(n_rows,), (n_rows, 1)]}
    if unused := [key for key in arrays if key not in columns]:
        warn(f"{path.name}: skipping {listing(unused)}: not one value for each row.")
    return Table(path.name, n_rows, columns, features)


def read_h5ad(path: Path, matrix: str | None = None) -> Table:
    """Read `obs` and one matrix. The others, which may be far larger, stay on disk."""
    read_element = import_extra("h5ad", "anndata.io").read_elem
    with parsing("AnnData"):
        file = import_extra("h5ad", "h5py").File(path, "r")
    with file:
        keys = {"X": "X"} if "X" in file else {}
        keys |= {name: f"{group}/{name}" for group in ("layers", "obsm") for name in file.get(group, ())}
        key = keys[_choose_matrix(matrix, keys, usual=["X_pca", "X"])]
        require_memory(_stored_size(file[key]), f"Reading {key}", "Pass --matrix with a smaller one.")
        with parsing("AnnData"):
            obs, values = read_element(file["obs"]), read_element(file[key])
            names = getattr(values, "columns", None) if "obsm/" in key else read_element(file["var"]).index
    genes = cache(lambda: read_h5ad(path, "X").matrix) if "obsm/" in key and "X" in keys else None
    return Table(path.name, len(obs), columns_of(obs), _matrix(values, key, names), genes=genes)  # type: ignore[arg-type]


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Each library has errors of its own for a damaged file, and none of them says what to do."""
    try:
        yield
    except (MemoryError, ImportError, PermissionError):
        raise
    except Exception as error:
        raise ValueError(f"It is damaged, or is not {kind} ({error}). Save or copy it again.") from error


def columns_of(frame: pd.DataFrame) -> dict[str, pd.Series]:
    has_index = not isinstance(frame.index, pd.RangeIndex) or frame.index.name
    frame = frame.reset_index(drop=not has_index, allow_duplicates=True)
    return {name: frame.iloc[:, i].rename(name) for i, name in enumerate(distinct_names(list(frame.columns)))}


def _npz_arrays(path: Path) -> Iterator[tuple[str, Any]]:
    with np.load(path, allow_pickle=False) as archive:
        for key in archive.files:
            try:
                yield key, np.asarray(archive[key])
            except ValueError as error:
                if "pickle" not in str(error):
                    raise
                warn(
                    f"{path.name}: skipping {key!r}, because loading Python objects could run code. "
                    f"Save it as {key}.astype(str)."
                )


def _npz_column(name: str, array: np.ndarray) -> pd.Series:
    values = np.char.decode(array, "utf-8", "backslashreplace") if array.dtype.kind == "S" else array
    return pd.Series(values.ravel() if values.size == len(values) else list(values), name=name)


def _choose_matrix(wanted: str | None, names: Collection[str], usual: Sequence[str]) -> str:
    if wanted is not None:
        return find_name(wanted, names, "--matrix", what="matrix")
    if not names:
        raise ValueError("It holds no 2-D array of features. Save one as X.")
    default = next((name for name in usual if name in names), None)
    if default is None and len(names) > 1:
        raise ValueError(f"It holds several matrices. Pass --matrix with one of: {listing(names)}.")
    return default or next(iter(names))


def _matrix(values: Any, origin: str, names: Any = None) -> Matrix:
    values = values.tocsr() if sparse.issparse(values) else np.asarray(values)
    if values.ndim != 2 or values.dtype.kind not in "biuf":
        raise ValueError(f"{origin} is not a matrix of real numbers. Choose another with --matrix.")
    if names is None:
        names = [f"{origin.rpartition('/')[2]}_{j + 1}" for j in range(values.shape[1])]
    return Matrix(values, distinct_names(list(names)), origin)


def _stored_size(element: Any) -> int:
    """The bytes in an HDF5 dataset, or in a group of them such as a sparse matrix."""
    if hasattr(element, "dtype"):
        return math.prod(element.shape or ()) * element.dtype.itemsize
    return sum(_stored_size(part) for part in element.values())
