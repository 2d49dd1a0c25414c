import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from scipy.spatial.distance import cdist
from scipy.stats import rankdata

from torchctsne.metrics import _columns, rank_columns

N = 200


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def clusters(rng):
    """Four clusters that lie far apart, and each row's cluster."""
    kind = rng.permutation(N) % 4
    return rng.normal(size=(N, 4)) + 50 * np.eye(4)[kind], kind


def by_formula(distances, column, k, are_labels):
    known = ~np.isnan(column)
    ranks = rankdata(column, nan_policy="omit")
    differences = (column[:, None] != column) if are_labels else (ranks[:, None] - ranks) ** 2
    pairs = np.outer(known, known) & ~np.eye(len(column), dtype=bool)
    near = pairs & (rankdata(distances, axis=1) <= k + 1)
    return 1 - differences[near].mean() / differences[pairs & near.any(axis=1)[:, None]].mean()


@pytest.mark.parametrize("gaps", [0, 0.7])
@pytest.mark.parametrize("metric", ["euclidean", "cosine", "manhattan"])
def test_scores_follow_the_formula(rng, metric, gaps):
    X = rng.normal(size=(N, 3))
    table = pd.DataFrame({"number": np.exp(X[:, 0] + rng.normal(size=N)), "label": X[:, 1].round()})
    table = table.mask(rng.random(table.shape) < gaps)
    distances = cdist(X, X, metric.replace("manhattan", "cityblock"))
    expected = {name: by_formula(distances, table[name].to_numpy(), 7, name == "label") for name in table}
    for scores in (
        rank_columns(X, table, 7, metric=metric),
        rank_columns(sparse.csr_array(X), table, 7, metric=metric),
        rank_columns(distances, table, 7, metric="precomputed"),
    ):
        assert scores.to_dict() == pytest.approx(expected)
        assert scores.is_monotonic_decreasing


@pytest.mark.parametrize("seed", range(3))
def test_a_shuffled_column_scores_nothing_whatever_its_labels(seed):
    rng, n = np.random.default_rng(seed), 3000
    table = {f"{count} labels": rng.integers(count, size=n).astype(str) for count in (2, 30, 1000)}
    table |= {"uneven": rng.random(n) < 0.1, "skewed": rng.lognormal(0, 3, n)}
    assert rank_columns(rng.normal(size=(n, 2)), table).between(0, 0.04).all()


@pytest.mark.parametrize("seed", range(3))
def test_order_units_and_names_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    Y, order = rng.normal(size=(N, 2)), rng.permutation(N)
    table = pd.DataFrame({"number": Y[:, 0] + rng.normal(size=N), "label": Y[:, 1].round()})
    recoded = pd.DataFrame({"number": -np.exp(table["number"]), "label": (table["label"] + 9).astype(str)})
    expected = rank_columns(Y, table)
    assert expected.min() > 0.2
    pd.testing.assert_series_equal(rank_columns(1000 * Y[order] + 5, recoded.iloc[order]), expected)


def test_every_type_of_column_scores_1_where_neighbours_agree(clusters):
    X, kind = clusters
    table = pd.DataFrame(
        {
            "text": np.array(list("abcd"))[kind],
            "category": pd.Categorical(kind, categories=range(9)),
            "boolean": kind > 1,
            "nullable": pd.array(kind, "Int64"),
            "fraction": kind / 3,
            "infinite": np.array([-np.inf, 0.5, 1, np.inf])[kind],
            "date": pd.to_datetime(kind, unit="D", utc=True),
            "lists": [[value] for value in kind],
        }
    )
    assert rank_columns(X, table).to_dict() == dict.fromkeys(table, 1)
    with_gaps = table.drop(index=range(0, N, 3)).reindex(table.index)
    assert rank_columns(X, with_gaps).to_dict() == dict.fromkeys(table, 1)


def test_dates_and_numbers_in_objects_count_by_rank(rng):
    Y = rng.normal(size=(N, 2))
    days = 2 * rankdata(Y[:, 0])
    dates = pd.to_datetime(days, unit="D")
    table = {
        "objects": days.astype(object),
        "times": dates,
        "dates": dates.date,
        "months": pd.to_datetime(20 * days, unit="D").to_period("M"),
        "durations": dates - dates[0],
    }
    expected = rank_columns(Y, days)["column"]
    assert expected > 0.8
    assert rank_columns(Y, table).to_dict() == pytest.approx(dict.fromkeys(table, expected))


def test_ids_and_constants_score_0_even_in_sorted_rows():
    Y = np.arange(N, dtype=float)[:, None]
    table = {
        "name": [f"cell {row}" for row in range(N)],
        "row": np.arange(N),
        "one label": ["a"] * N,
        "one number": np.full(N, 0.5),
        "empty": [None] * N,
        "one known": [1.5] + [None] * (N - 1),
    }
    assert rank_columns(Y, table).to_dict() == dict.fromkeys(table, 0)


def test_tables_of_any_form(clusters):
    X, kind = clusters
    both = np.c_[np.zeros(N), kind]
    assert rank_columns(X, both).to_dict() == {"1": 1, "0": 0}
    assert rank_columns(torch.tensor(X), torch.tensor(kind)).to_dict() == {"column": 1}
    assert rank_columns(X, pd.Series(kind, index=np.zeros(N), name="kind")).to_dict() == {"kind": 1}
    assert rank_columns(X, pd.DataFrame(both, columns=["a", "a"])).to_dict() == {"a (1)": 1, "a": 0}
    assert rank_columns(X, {}).empty


def test_polars(clusters):
    polars = pytest.importorskip("polars")
    X, kind = clusters
    table = polars.DataFrame({"none": np.zeros(N), "kind": [None, *map(str, kind[1:])]})
    assert rank_columns(polars.DataFrame(X), table).to_dict() == {"kind": 1, "none": 0}


@pytest.mark.parametrize(("n", "expected"), [(1, 0), (2, 0), (4, 1)])
def test_tiny_maps(n, expected):
    Y = np.array([[0.0], [1], [10], [11]])
    assert rank_columns(Y[:n], list("aabb")[:n]).tolist() == [expected]


def test_one_search_from_a_sample_serves_all_columns(rng, monkeypatch):
    Y = rng.normal(size=(5000, 2))
    table = np.c_[Y + rng.normal(size=Y.shape), Y > 0]
    whole = rank_columns(Y, table, max_samples=None)
    search, queries = _columns.nearest_neighbours, []

    def counted(*arguments, rows, **options):
        queries.append(len(rows))
        return search(*arguments, rows=rows, **options)

    monkeypatch.setattr(_columns, "nearest_neighbours", counted)
    assert rank_columns(Y, table).to_dict() == pytest.approx(whole.to_dict(), abs=0.03)
    assert queries == [2000]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"table": np.zeros(N - 1)}, "199 rows but Y has 200"),
        ({"k": 0}, "k must be"),
        ({"metric": "nearest"}, "metric must be"),
        ({"max_samples": 0}, "max_samples must be"),
    ],
)
def test_mistakes_are_named(clusters, options, message):
    X, kind = clusters
    with pytest.raises(ValueError, match=message):
        rank_columns(X, **{"table": kind} | options)
