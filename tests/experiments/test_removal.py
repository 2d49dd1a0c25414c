import re
import sys
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest

from experiments import removal
from experiments.removal_sets import FAMILY, generate


@pytest.fixture
def folder(tmp_path):
    X, prior, target = generate("rotations")
    np.savez(tmp_path / "cells.npz", X=X, prior=np.char.add("batch ", prior.astype(str)), target=target)
    np.savez(tmp_path / "unlabelled.npz", X=X)
    return tmp_path


def printed_table(capsys):
    return [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()]


@pytest.mark.skipif(find_spec("harmonypy") is None, reason="harmonypy is not installed")
def test_the_command_prints_a_cell_for_each_set_and_method(folder, capsys):
    removal.main([str(folder), "--quick", "--seeds", "1"])
    header, _, *rows = printed_table(capsys)
    assert header == ["Set", *removal.METHODS]
    assert [row[0] for row in rows] == ["cells", "**mean**"]
    assert all(
        re.fullmatch(r"\d\.\d\d / \d\.\d\d\d / \d\.\d\d / \d\.\d\d\d", cell)
        for row in rows
        for cell in row[1:]
    )
    assert float(rows[0][-1][:4]) > float(rows[0][1][:4]) + 0.5


def test_without_a_folder_or_harmony_the_rest_runs_on_generated_sets(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "harmonypy", None)
    monkeypatch.setattr(removal, "FAMILY", ["chain"])
    with pytest.warns(UserWarning, match="pip install harmonypy"):
        removal.main(["--quick", "--seeds", "1"])
    header, _, *rows = printed_table(capsys)
    assert len(header) == 6 and removal.HARMONY not in header
    assert rows[0][0] == "chain"


def test_the_mean_caps_each_set_after_averaging_its_seeds():
    runs = pd.DataFrame(
        {"set": list("bbaa"), "method": "m", "mixing": [0.9, 1.5, 0.4, 0.6], "purity": 0.5}
    ).assign(match=0.25, kept=0.75)
    assert removal.summarise(runs).to_numpy().tolist() == [
        ["b", "1.20 / 0.250 / 0.75 / 0.500"],
        ["a", "0.50 / 0.250 / 0.75 / 0.500"],
        ["**mean**", "0.75 / 0.250 / 0.75 / 0.500"],
    ]


def test_a_folder_without_sets_is_refused(tmp_path):
    with pytest.raises(SystemExit, match="X, prior and target"):
        removal.main([str(tmp_path)])


@pytest.mark.parametrize("name", FAMILY)
def test_generated_sets_follow_their_seed(name):
    X, prior, target = generate(name)
    assert len(X) == len(prior) == len(target)
    assert np.array_equal(X, generate(name).X)
    assert not np.array_equal(X, generate(name, seed=1).X)
