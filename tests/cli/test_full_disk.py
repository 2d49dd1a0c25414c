"""Too little room on the disk, which needs a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchctsne

pytest.importorskip("resource")

CUT_SHORT = """
import resource, numpy, torchctsne
from torchctsne.cli import main
torchctsne.ConditionalTSNE.fit_transform = lambda self, X, y: X[:, :2]
main(["embed", "data.csv", "-q", "--plot", "fonts.pdf"])
resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))
for option in "-o=old.csv -o=old.h5ad --plot=old.pdf --plot=old.png --plot=old.svg --plot=old.html".split():
    assert main(["embed", "data.csv", "-q", option]) == 1
"""


def test_a_write_that_is_cut_short_ends_in_one_line(tmp_path):
    pd.DataFrame(np.random.default_rng(0).normal(size=(500, 3))).to_csv(tmp_path / "data.csv")
    old = [tmp_path / f"old.{suffix}" for suffix in ("csv", "h5ad", "pdf", "png", "svg", "html")]
    for path in old:
        path.write_text("old")
    environment = os.environ | {"PYTHONPATH": str(Path(torchctsne.__file__).parents[1])}
    done = subprocess.run(
        [sys.executable, "-c", CUT_SHORT], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert [line.split(": ")[2] for line in done.stderr.splitlines()] == [
        f"Cannot write {path.name}" for path in old
    ]
    assert {path.read_text() for path in old} == {"old"} and len(list(tmp_path.iterdir())) == 8
