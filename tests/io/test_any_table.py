"""Whatever pandas writes is read back equal, in any dialect."""

import csv
import gzip
import warnings

import numpy as np
import pandas as pd
import pytest

from torchctsne.io import _delimited
from torchctsne.io._read import read_table
from torchctsne.io._write import write_map

PIECES = [
    *"ab Z9,;|\t\"'#!%=\\é北",
    "\n",
    "\r\n",
    "\r",
    '""',
    ", ",
    "e\u0301",
    "\x1b[0m",
    "\u2028",
    "NA",
    "1.5",
]


def random_table(rng):
    def text():
        return "".join(rng.choice(PIECES, rng.integers(8)))

    n_rows = rng.integers(3, 60)
    columns = {
        f"number {i}": rng.normal(size=n_rows) * 10.0 ** rng.integers(-8, 9)
        for i in range(rng.integers(1, 4))
    }
    columns |= {f"text {i}": [text() for _ in range(n_rows)] for i in range(rng.integers(1, 4))}
    return pd.DataFrame(columns)[rng.permutation(list(columns))]


@pytest.mark.parametrize("block", [2**23, 200])
def test_any_text_in_the_cells_is_read_back_equal(block, tmp_path, monkeypatch):
    monkeypatch.setattr(_delimited, "_BLOCK", block)
    monkeypatch.setattr(_delimited, "_BLOCK_ROWS", 2)
    for seed in range(150):
        rng, path = np.random.default_rng(seed), tmp_path / "table.csv"
        frame = random_table(rng)
        frame.to_csv(
            path,
            index=False,
            sep=rng.choice([*",;\t|"]),
            lineterminator="\r\n",  # with any other, Python does not quote every line break
            quoting=int(rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC])),
            encoding=rng.choice(["utf-8", "utf-8-sig", "utf-16"]),
        )
        with warnings.catch_warnings(action="error"):
            table = read_table(path)
        assert list(table.columns) == list(frame), seed
        for name, column in frame.items():
            found = table.numbers(name) if name.startswith("number") else table.columns[name]
            assert list(found) == list(column), seed


def test_lines_are_counted_past_line_breaks_in_cells_and_blank_lines(tmp_path):
    for last in "d,4", 'd 5",4':  # the second is no valid row
        (tmp_path / "table.csv").write_bytes(f'name,x\n"a\n\nb",1\n\nb,2\r\nc,3\r{last}'.encode())
        assert read_table(tmp_path / "table.csv").lines.tolist() == [2, 6, 7, 8]


def test_a_valid_file_is_never_guessed_at(tmp_path, monkeypatch):
    frame = pd.DataFrame({"text": ['a, "b"\nc, d'] * 9, "x": range(9)})
    (tmp_path / "table.csv.gz").write_bytes(gzip.compress(frame.to_csv(index=False).encode()))
    monkeypatch.setattr(_delimited, "_fitted", None)
    assert list(read_table(tmp_path / "table.csv.gz").columns["text"]) == list(frame["text"])


def test_a_written_map_is_read_back_equal(tmp_path):
    cells = pd.Series(["a\rb", " c ", 'd,"e"\n', "e\u0301"])
    write_map(tmp_path / "map.csv", {"text": cells}, np.ones((4, 2)))
    assert list(read_table(tmp_path / "map.csv").columns["text"]) == list(cells)
