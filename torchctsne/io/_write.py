"""Writing a map beside the columns that describe its rows."""

import io
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from torchctsne._files import replacing
from torchctsne._memory import require_memory
from torchctsne.io._extras import import_extra
from torchctsne.io._numbers import as_text, holds_text, verbatim
from torchctsne.io._reshape import TRANSPOSED
from torchctsne.io._table import Matrix, unused_name

AXES = ("map_x", "map_y")
SEPARATORS = {".csv": ",", ".tsv": "\t"}

# What a spreadsheet would evaluate: a cell that opens with = + - or @, unless it is a bare number or sign.
_FORMULA = re.compile(r"\s*(?![-+]?[\d.,]*([eE][-+]?\d+)?\Z)[-+=@]")


def write_map(path: Path, columns: Mapping[str, pd.Series], Y: np.ndarray) -> None:
    with replacing(path) as scratch:
        as_csv(text_table(columns, Y), scratch, SEPARATORS[path.suffix.lower()])


def as_csv(table: pd.DataFrame, path: Path | None = None, separator: str = ",") -> str:
    """Python quotes a carriage return in a cell only if lines end with one."""
    has_return = any("\r" in "".join(column) for _, column in table.items() if column.dtype == object)
    return table.to_csv(path, sep=separator, index=False, lineterminator="\r\n" if has_return else None)


def text_table(columns: Mapping[str, pd.Series], Y: np.ndarray | None = None) -> pd.DataFrame:
    """`columns` as text that a spreadsheet will not run, then the coordinates as map_x and map_y."""
    output = {_defused(name): verbatim(column).map(_defused) for name, column in columns.items()}
    for name, axis in () if Y is None else zip(AXES, Y.T.astype(np.float32), strict=True):  # as it was fitted
        output[unused_name(name, output)] = pd.Series(axis)
    return pd.DataFrame(output)


def write_h5ad(
    path: Path,
    columns: Mapping[str, pd.Series],
    Y: np.ndarray,
    features: Matrix,
    source: Path,
    rows: np.ndarray,
) -> None:
    """Write the map as obsm["X_ctsne"], in a copy of these rows of the source if that is AnnData too."""
    anndata, h5py = (import_extra("h5ad", module) for module in ("anndata", "h5py"))
    if source.suffix.lower() == ".h5ad" and features.origin != TRANSPOSED:
        require_memory(3 * source.stat().st_size, f"Copying {source.name}", "Write the map as .csv instead.")
        cells = anndata.read_h5ad(source)
        cells = cells if len(rows) == cells.n_obs else cells[rows].copy()
    else:
        names = pd.DataFrame(index=pd.Index(features.names, dtype=object))
        cells = anndata.AnnData(features.values, pd.DataFrame(index=(rows + 1).astype(str)), names)
    for name, column in columns.items():
        if name not in (
            *cells.obs,
            cells.obs.index.name,
            "index" if source.suffix.lower() == ".h5ad" else None,
        ):
            cells.obs[name.replace("/", "_")] = (
                pd.Categorical(as_text(column)) if holds_text(column) else column.array
            )
    cells.obsm["X_ctsne"] = Y
    cells.strings_to_categoricals()
    with h5py.File(contents := io.BytesIO(), "w") as file:  # HDF5 crashes if the disk fills up under it
        anndata.io.write_elem(file, "/", cells)
    with replacing(path) as scratch:
        scratch.write_bytes(contents.getbuffer())


def _defused(cell: str) -> str:
    """A leading apostrophe is how a spreadsheet is told that a cell is text."""
    return f"'{cell}" if _FORMULA.match(cell) else cell
