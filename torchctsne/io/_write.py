"""Writing a map beside the columns that describe its rows."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from torchctsne._files import replacing
from torchctsne.io._numbers import as_text
from torchctsne.io._table import unused_name

SEPARATORS = {".csv": ",", ".tsv": "\t"}

# What a spreadsheet would evaluate: a cell that opens with = + - or @, unless it is a bare number or sign.
_FORMULA = re.compile(r"\s*(?![-+]?[\d.,]*([eE][-+]?\d+)?\Z)[-+=@]")


def write_map(path: Path, columns: Mapping[str, pd.Series], Y: np.ndarray) -> None:
    """Write `columns`, then the coordinates as map_x and map_y, in UTF-8."""
    output = {_defused(name): as_text(column).map(_defused) for name, column in columns.items()}
    for name, coordinate in zip(("map_x", "map_y"), Y.T.astype(np.float32), strict=True):  # as it was fitted
        output[unused_name(name, output)] = pd.Series(coordinate)
    with replacing(path) as scratch:
        pd.DataFrame(output).to_csv(scratch, sep=SEPARATORS[path.suffix.lower()], index=False)


def _defused(cell: str) -> str:
    """A leading apostrophe is how a spreadsheet is told that a cell is text."""
    return f"'{cell}" if _FORMULA.match(cell) else cell
