import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import torchctsne
from torchctsne.cli import main
from torchctsne.metrics import label_mixing, label_purity

N = 120


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    """cells.csv in an empty working folder: two kinds of cell, measured in two batches."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    batch, kind = rng.integers(2, size=(2, N))
    X = rng.normal(size=(N, 4)) + np.c_[4 * batch, 8 * kind, np.zeros((N, 2))]
    labels = {
        "id": np.arange(N),
        "batch": np.where(batch, "NA", "007"),
        "kind": np.where(kind, "=1+1", "$^$"),
    }
    frame = pd.DataFrame(labels | dict(zip("abcd", X.T, strict=True)))
    frame.to_csv("cells.csv", index=False)
    return frame


@pytest.fixture
def fits(monkeypatch):
    """Stand in for the long computation, and record what it was given."""
    calls = []

    def fit_transform(self, X, y=None):
        calls.append((self, X, y))
        self.verdict_ = None
        return np.random.default_rng(0).normal(size=(X.shape[0], 2))

    monkeypatch.setattr(torchctsne.ConditionalTSNE, "fit_transform", fit_transform)
    return calls


def run(command):
    try:
        return main(command.split())
    except SystemExit as stop:
        return stop.code


def read_map(path="map.csv"):
    return pd.read_csv(path, sep=None, engine="python", keep_default_na=False, dtype={"batch": str})


def files():
    return sorted(path.name for path in Path().iterdir())


@pytest.mark.parametrize("option", ["--help", "--version", "embed --help"])
def test_help_and_version_import_nothing_heavy(option):
    command = [sys.executable, "-X", "importtime", "-m", "torchctsne", *option.split()]
    done = subprocess.run(command, cwd=Path(torchctsne.__file__).parents[1], capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert "torchctsne" in done.stdout
    assert "argparse" in imported
    assert not imported & {"torch", "numpy", "pandas", "matplotlib"}


def test_demo_factors_out_the_known_clusters(capsys):
    assert run("demo --table demo.csv") == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    scores = {row[0]: [float(score) for score in row[1:]] for row in rows if len(row) == 3}
    assert scores["t-SNE"][0] < 0.05
    assert min(scores["ct-SNE"]) >= 0.95
    assert imread("demo.png").std() > 0
    assert run("embed demo.csv --prior batch --covariate x10 --align --color kind -o map.csv") == 0
    out, err = capsys.readouterr()
    assert out.count(": discounted") == out.count(": already mixed") == 1 and not err


def test_embed_makes_a_map_and_says_what_it_did(table, capsys):
    assert run("embed cells.csv --prior Batch --align --color kind -o map.csv --plot map.png") == 0
    written, (out, err) = read_map(), capsys.readouterr()
    Y = written[["map_x", "map_y"]].to_numpy()
    assert list(written) == ["id", "batch", "kind", "map_x", "map_y"]
    assert written[["id", "batch"]].equals(table[["id", "batch"]])
    assert set(written["kind"]) == {"'=1+1", "$^$"}
    assert label_mixing(Y, table["batch"]) > 0.8
    assert label_purity(Y, table["kind"]) > 0.95
    assert "Features (4): a, b, c, d" in out
    assert "Left out (looks like an ID): id" in out
    assert f"mixing of batch: {label_mixing(Y, table['batch']):.2f}" in out
    assert not err
    assert files() == ["cells.csv", "map.csv", "map.png"]


def test_a_spreadsheets_export_gives_the_same_map(table, capsys):
    table.to_csv("export.csv", sep=";", decimal=",", encoding="utf-16", lineterminator="\r\n", index=False)
    assert run("embed cells.csv --prior batch -q -o first.csv") == 0
    assert run("embed export.csv --prior batch -q -o second.csv") == 0
    assert Path("first.csv").read_bytes() == Path("second.csv").read_bytes()
    assert not capsys.readouterr().out


@pytest.mark.parametrize("method", ["largevis --perplexity 10", "umap --neighbors 20"])
def test_the_other_methods(table, method):
    assert run(f"embed cells.csv --prior batch -o map.tsv --method {method}") == 0
    assert label_purity(read_map("map.tsv")[["map_x", "map_y"]].to_numpy(), table["kind"]) > 0.9


def test_real_data(data_file):
    options = "--prior batch --align --color cell_type --plot map.html --plot map.png -o map.csv"
    assert main(["embed", str(data_file("pbmc_10x.csv")), *options.split()]) == 0
    written = read_map()
    Y = written[["map_x", "map_y"]].to_numpy()
    assert label_mixing(Y, written["batch"], within=written["cell_type"]) > 0.9
    assert label_purity(Y, written["cell_type"]) > 0.8
    assert "ct-SNE given batch" in Path("map.html").read_text("utf-8")


def test_options_reach_the_estimator_and_the_plain_map_has_no_prior(fits):
    options = "--beta 0.2 --align --perplexity 7 --seed 3 --device cpu --jobs 1 --metric cosine --layout 2"
    assert run(f"embed cells.csv --prior batch --prior kind --plot map.svg {options}") == 0
    (conditioned, _, prior), (plain, _, no_prior) = fits
    shared = {
        "perplexity": 7,
        "random_state": 3,
        "device": "cpu",
        "n_jobs": 1,
        "metric": "cosine",
        "layout": 2,
    }
    assert (shared | {"beta": 0.2, "align": True}).items() <= conditioned.get_params().items()
    assert (shared | {"align": False}).items() <= plain.get_params().items()
    assert list(prior) == ["batch", "kind"]
    assert no_prior is None


def test_features_are_chosen_standardised_and_reduced(fits):
    assert run("embed cells.csv -o map.csv --features a:d --exclude c --standardize") == 0
    np.testing.assert_allclose(fits[0][1].std(axis=0), [1, 1, 1])
    assert "c" in read_map()
    assert run("embed cells.csv -o map.csv --pca 2") == 0
    assert fits[1][1].shape == (N, 2)


def test_classes_to_colour_by_are_not_features_but_measurements_are(table, fits, capsys):
    table.assign(digit=np.arange(N) % 10).to_csv("cells.csv", index=False)
    assert run("embed cells.csv --color digit --color a --plot map.png") == 0
    assert "Features (4): a, b, c, d" in capsys.readouterr().out


def test_a_downloaded_selection_is_the_next_prior(fits):
    groups = ["group 1", "rest"] * (N // 2)
    pd.DataFrame({"row": np.arange(N) + 1, "selection": groups}).to_csv("selection.csv", index=False)
    assert run("embed cells.csv --labels selection.csv --prior selection --prior batch -o map.csv") == 0
    assert fits[0][2]["selection"].tolist() == read_map()["selection"].tolist() == groups


def test_an_h5ad_file_coloured_by_a_gene(table, fits):
    anndata = pytest.importorskip("anndata")
    from scipy import sparse

    obs = table[["batch"]].set_axis([f"cell {i}" for i in range(N)])
    X = sparse.csr_matrix(table[list("abcd")].to_numpy())
    anndata.AnnData(X, obs, pd.DataFrame(index=list("abcd"))).write_h5ad("cells.h5ad")
    assert (
        run("embed cells.h5ad --prior batch --color B --standardize --pca 2 -o map.csv --plot map.html") == 0
    )
    assert read_map()["index"].tolist() == obs.index.tolist()
    assert fits[0][1].shape == (N, 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("nowhere.csv -o map.csv", "no such file"),
        ("cells.csv --prior btach -o map.csv", "Did you mean 'batch'? Choose from: id, batch, kind, a"),
        ("cells.csv --prior a -o map.csv", "--bins"),
        ("cells.csv --color tone --plot map.png", "--color 'tone'"),
        ("cells.csv --prior batch", "nothing to write"),
        ("cells.csv -o ./cells.csv", "would replace an input"),
        ("cells.csv -o nowhere/map.csv", "does not exist"),
        ("cells.csv -o map.xlsx", ".csv, .tsv"),
        ("cells.csv -o map.csv --plot map.doc", ".png"),
        ("cells.csv --plot map.png --plot map.png", "named twice"),
        ("cells.csv -o map.csv --prior batch --beta 2", "at most 1"),
        ("cells.csv -o map.csv --perplexity nan", "not a number"),
        ("cells.csv -o map.csv --align", "needs a --prior"),
        ("cells.csv -o map.csv --method umap --perplexity 5", "--neighbors"),
        ("cells.csv -o map.csv --device abacus", "--device abacus"),
        ("cells.csv -o map.csv --encoding runes", "--encoding"),
    ],
)
def test_a_mistake_is_one_line_before_any_fit(fits, capsys, arguments, message):
    assert run(f"embed {arguments}") in (1, 2)
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("torchctsne: error: ")
    assert message in line
    assert not fits
    assert files() == ["cells.csv"]


def test_a_link_to_the_input_is_the_input():
    Path("alias.csv").hardlink_to("cells.csv")
    assert run("embed cells.csv -o alias.csv") == 1


def test_a_missing_extra_is_found_before_any_fit(fits, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "anndata", None)
    assert run("embed cells.csv -o map.h5ad") == 1
    assert "'h5ad' extra" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    assert run("explore cells.csv --no-browser") == 1
    assert "'explore' extra" in capsys.readouterr().err
    assert not fits


def test_a_warning_is_one_plain_line(table, fits, capsys):
    table.assign(a=table["a"] * 1000).to_csv("cells.csv", index=False)
    filters = list(warnings.filters)
    assert run("embed cells.csv -o map.csv") == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("torchctsne: warning: The feature 'a' has 100% of all the variance")
    assert warnings.filters == filters


def test_ctrl_c_while_writing_leaves_the_old_file(fits, monkeypatch):
    def write_half(self, path, **options):
        path.write_text("half")
        raise KeyboardInterrupt

    Path("map.csv").write_text("old")
    monkeypatch.setattr(pd.DataFrame, "to_csv", write_half)
    assert run("embed cells.csv -o map.csv") == 130
    assert Path("map.csv").read_text() == "old"
    assert files() == ["cells.csv", "map.csv"]


def test_keep_and_reference_reach_the_fit(table, capsys, monkeypatch):
    table.assign(kind=table["kind"].where(table["id"] % 3 == 0)).to_csv("cells.csv", index=False)
    fit, calls = torchctsne.ConditionalTSNE.fit, []
    monkeypatch.setattr(
        torchctsne.ConditionalTSNE,
        "fit",
        lambda model, X, y, keep=None: calls.append((model, X, keep)) or fit(model, X, y, keep=keep),
    )
    assert run("embed cells.csv --prior batch --align --keep kind --reference 007 -o map.csv") == 0
    model, X, keep = calls[0]
    assert pd.DataFrame(keep)["kind"].count() == N // 3 and X.shape == (N, 4)
    assert model.aligner_.report_.loc["007", "distance"] == 0 < model.aligner_.report_.loc["NA", "distance"]
    assert run("embed cells.csv --keep kind -o map.csv") != 0
    assert "--keep needs a --prior" in capsys.readouterr().err
    assert run("embed cells.csv --prior batch --align --reference 8 -o map.csv") == 1
    assert "'8' is not among the labels" in capsys.readouterr().err
