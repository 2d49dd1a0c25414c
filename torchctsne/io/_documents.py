"""Reading workbooks, JSON Lines, word vectors and 10x folders."""

import json
import warnings
import zipfile
from contextlib import closing
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.io import mminfo, mmread

from torchctsne._inputs import warn
from torchctsne._memory import require_memory
from torchctsne.io._binary import parsing
from torchctsne.io._decoding import read_lines, text_size
from torchctsne.io._delimited import table_of
from torchctsne.io._extras import import_extra
from torchctsne.io._layout import Record
from torchctsne.io._numbers import looks_numeric
from torchctsne.io._table import Matrix, Table, distinct_names, find_name


def read_workbook(path: Path, sheet: str | None, header_line: int | None, decimal: str | None) -> Table:
    """Read the values of the first sheet or a named one, as the text table that it would be saved as."""
    openpyxl = import_extra("xlsx", "openpyxl")
    with parsing("a workbook"), zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    require_memory(2 * size, f"Reading {path.name}", "Use fewer rows or columns, or an .npz file.")
    with parsing("a workbook"):
        book = openpyxl.load_workbook(path, read_only=True, data_only=True)
    with closing(book):
        sheets = {page.title: page for page in book.worksheets}
        page = sheets[next(iter(sheets)) if sheet is None else find_name(sheet, sheets, "--sheet", "sheet")]
        with parsing("a workbook"):
            page.reset_dimensions()  # which some programs write wrongly, and rows would be lost
            rows = [[_cell_text(cell, decimal) for cell in row] for row in page.iter_rows(values_only=True)]
    width = max(map(len, rows), default=0)
    records = [
        Record(line, cells + [""] * (width - len(cells))) for line, cells in enumerate(rows, 1) if any(cells)
    ]
    return table_of(iter(records), path.name, header_line, decimal or ".")


def _cell_text(value: Any, decimal: str | None) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", decimal or ".")
    return "" if value is None else str(value).replace("\0", "").strip()


def read_json_lines(path: Path, encoding: str | None) -> Table:
    """Read one object from each line. The keys of an inner object are joined to its own with a dot."""
    require_memory(6 * text_size(path), f"Reading {path.name}", "Use fewer rows, or a Parquet file.")
    rows, lines = [], []
    for number, line in enumerate(read_lines(path, encoding), 1):
        if line.strip():
            try:
                row = json.loads(line)
            except (json.JSONDecodeError, RecursionError) as error:
                raise ValueError(f"Line {number} is damaged, or is not JSON ({error}). Mend it.") from None
            if not isinstance(row, dict):
                raise ValueError(f"Line {number} is not an object. Write each row as {{name: value, ...}}.")
            rows.append(_flattened(row))
            lines.append(number)
    if not rows:
        raise ValueError("It is empty. Export it again.")
    frame = pd.DataFrame(rows, dtype=object)  # which keeps whole numbers whole beside a gap
    columns = {name: frame.iloc[:, at].rename(name) for at, name in enumerate(distinct_names(list(frame)))}
    return Table(path.name, len(frame), columns, lines=np.array(lines))


def _flattened(row: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in row.items():
        flat |= _flattened(value, f"{prefix}{name}.") if isinstance(value, dict) else {prefix + name: value}
    return flat


def holds_word_vectors(path: Path, encoding: str | None) -> bool:
    """Whether lines are a word and its fractions, with at most word2vec's two counts above them."""
    with warnings.catch_warnings(action="ignore"), closing(read_lines(path, encoding)) as lines:
        head = [line.split() for line in islice(lines, 6) if line.strip()]
    rows = head[1:] if head and _is_counts(head[0]) else head
    return (
        len(rows) > 1
        and all(len(row) == len(rows[0]) > 2 and all(map(looks_numeric, row[1:])) for row in rows)
        and any("." in cell for cell in rows[0][1:])
        and not all(looks_numeric(row[0]) for row in rows)
    )


def _is_counts(cells: list[str]) -> bool:
    return len(cells) == 2 and all(map(str.isdecimal, cells))


def read_word_vectors(path: Path, encoding: str | None) -> Table:
    """Read word2vec's or GloVe's text. Neither has quoting, and a word may hold spaces."""
    require_memory(2 * text_size(path), f"Reading {path.name}", "Keep only its first lines.")
    lines = ((number, line) for number, line in enumerate(read_lines(path, encoding), 1) if line.strip())
    if (first := next(lines, None)) is None:
        raise ValueError("It is empty. Export it again.")
    cells = first[1].split()
    promised, width = map(int, cells) if _is_counts(cells) else (None, len(cells) - 1)
    words, vectors = [], []
    for number, line in lines if promised is not None else chain([first], lines):
        cells = line.rstrip().replace("\t", " ").rsplit(" ", width)
        try:
            if len(cells) != width + 1 or any(
                looks_numeric(part) and "." in part for part in cells[0].split()[1:]
            ):
                raise ValueError
            vectors.append(np.array(cells[1:], np.float64))
        except ValueError:
            raise ValueError(f"Line {number} is not a word and {width} numbers. Mend or remove it.") from None
        words.append(cells[0])
    if not words or promised not in (None, len(words)):
        raise ValueError(
            f"Its first line counts {promised:,} words, but {len(words):,} follow. Mend that line."
        )
    features = Matrix(np.stack(vectors), [f"vector_{j + 1}" for j in range(width)], "the vectors")
    return Table(path.name, len(words), {"word": pd.Series(words, name="word", dtype=object)}, features)


def read_10x(folder: Path) -> Table:
    """Read Cell Ranger's matrix, which has a column for each cell, with its barcodes and genes."""
    matrix, barcodes, genes = (
        _member(folder, *names) for names in (["matrix.mtx"], ["barcodes.tsv"], ["features.tsv", "genes.tsv"])
    )
    with parsing("a 10x matrix"):
        n_genes, n_cells, n_counts = mminfo(matrix)[:3]
    require_memory(32 * n_counts, f"Reading {matrix.name}", "Filter the cells or genes first.")
    cells, features = (
        [line.strip().split("\t") for line in read_lines(path) if line.strip()] for path in (barcodes, genes)
    )
    if (len(features), len(cells)) != (n_genes, n_cells):
        raise ValueError(
            f"{matrix.name} has {n_genes:,} genes and {n_cells:,} cells, but the files beside it name "
            f"{len(features):,} and {len(cells):,}. Copy all three from one run."
        )
    with parsing("a 10x matrix"):
        counts = mmread(matrix).T.tocsr()
    warn(f"{folder.name} holds raw counts, which are used as they are. Normalise them for a better map.")
    names = distinct_names([row[min(1, len(row) - 1)] for row in features])
    column = pd.Series([row[0] for row in cells], name="barcode", dtype=object)
    return Table(folder.name, n_cells, {"barcode": column}, Matrix(counts, names, matrix.name))


def _member(folder: Path, *names: str) -> Path:
    found = [path for path in folder.iterdir() if path.name.lower().removesuffix(".gz").endswith(names)]
    if len(found) != 1:
        raise ValueError(
            f"It is a folder with {len(found) or 'no'} files named {names[0]}. Name a file, or the folder of "
            "one 10x run: its matrix.mtx, barcodes.tsv and features.tsv."
        )
    return found[0]
