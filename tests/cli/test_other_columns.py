import re

import numpy as np
import pandas as pd
import pytest

import torchctsne
from torchctsne.cli import _columns, main
from torchctsne.metrics import rank_columns

N = 240


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    """Two kinds of cell in two batches, which were also the arms of a trial."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    batch, kind = rng.integers(2, size=(2, N))
    X = rng.normal(size=(N, 4)) + np.c_[6 * batch, 10 * kind, np.zeros((N, 2))]
    columns = {
        "id": np.arange(N),
        "note": [f"seen on day {row}" for row in range(N)],
        "lab": "the same",
        "batch": np.where(batch, "first", "second"),
        "trial arm": np.where(batch, "drug", "placebo"),
        "kind": np.where(kind, "B", "T"),
        "age": rng.uniform(20, 80, N),
    }
    return pd.DataFrame(columns | dict(zip("abcd", X.T, strict=True)))


@pytest.fixture
def embed(capsys):
    def run(table, options):
        table.to_csv("cells.csv", index=False)
        assert main(f"embed cells.csv --features a:d -o map.csv {options}".split()) == 0
        return capsys.readouterr().out

    return run


@pytest.fixture
def random_maps(monkeypatch):
    """Every fit gives a map that shows nothing. The list holds the prior of each."""
    priors = []

    def fit_transform(self, X, y=None):
        priors.append(y)
        self.verdict_ = None
        return np.random.default_rng(1).normal(size=(X.shape[0], 2))

    monkeypatch.setattr(torchctsne.ConditionalTSNE, "fit_transform", fit_transform)
    return priors


def printed_scores(out):
    lines = re.findall(r"^ {4}(.+?) +(\S+) in the data, (\S+) in the map$", out, re.MULTILINE)
    return {name: (float(in_data), float(in_map)) for name, in_data, in_map in lines}


def test_other_columns_are_scored_and_a_lost_one_is_named(table, embed):
    out = embed(table, "--prior batch --align")
    scores, others = printed_scores(out), table[["kind", "trial arm", "age"]]
    in_data = rank_columns(table[list("abcd")], others)
    in_map = rank_columns(pd.read_csv("map.csv")[["map_x", "map_y"]], others)
    assert list(scores) == list(others)
    np.testing.assert_allclose(list(scores.values()), [(in_data[c], in_map[c]) for c in others], atol=0.006)
    assert "lost with the prior: trial arm. If trial arm should stay visible, pass --keep 'trial arm'" in out


def test_what_a_plain_map_loses_too_is_not_blamed_on_the_prior(table, embed, random_maps):
    out = embed(table, "--prior batch")
    assert printed_scores(out)["kind"] == pytest.approx((1, 0), abs=0.05)
    assert len(random_maps) == 2 and "lost" not in out


@pytest.mark.parametrize(("options", "dropped"), [("", []), ("--prior batch", ["kind", "trial arm"])])
def test_no_second_fit_without_a_prior_or_a_column_in_doubt(table, embed, random_maps, options, dropped):
    out = embed(table.drop(columns=dropped), options)
    assert "age" in printed_scores(out)
    assert len(random_maps) == 1 and "lost" not in out


def test_encoded_features_and_covariates_are_passed_over_but_repeated_ids_are_not(table, embed, random_maps):
    out = embed(table.assign(donor_id=np.arange(N) % 30), "--features kind --covariate age --prior batch")
    assert set(printed_scores(out)) == {"trial arm", "donor_id"}


def test_only_the_strongest_columns_are_shown(table, embed, random_maps):
    noise = pd.DataFrame(np.random.default_rng(2).normal(size=(N, 10))).add_prefix("noise ")
    out = embed(noise.join(table), "")
    assert len(printed_scores(out)) == 6 and {"kind", "batch"} < set(printed_scores(out))
    assert "and 8 more" in out


def test_columns_stay_with_their_rows_when_rows_are_dropped_and_sampled(
    table, embed, random_maps, monkeypatch
):
    monkeypatch.setattr(_columns, "_MOST_ROWS", 150)
    table.loc[::7, "a"] = np.nan
    assert printed_scores(embed(table, "--missing drop"))["kind"][0] > 0.95


def test_quiet_skips_the_work(table, embed, random_maps, monkeypatch):
    monkeypatch.delattr(_columns, "rank_columns")
    assert not embed(table, "--prior batch -q")
