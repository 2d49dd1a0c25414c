import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from reference import blobs
from scipy.spatial import KDTree
from sklearn.exceptions import NotFittedError
from sklearn.metrics import pairwise_distances

import torchctsne as ct
from torchctsne.metrics import label_purity
from torchctsne.neighbours import dense
from torchctsne.neighbours.inverted_file import InvertedFile

ESTIMATORS = ["ConditionalTSNE", "ConditionalLargeVis", "ConditionalUMAP"]
ROWS, BLOB = blobs(300)
BATCH = np.array(["a", "b"])[np.arange(300) % 2]
ROWS = ROWS + (BATCH == "b")[:, None]
OLD, NEW = slice(0, 240), slice(240, None)


def placed_purity(model, places, fitted_classes, new_classes, k=10):
    return (fitted_classes[KDTree(model.embedding_).query(places, k)[1]] == new_classes[:, None]).mean()


@pytest.fixture(
    scope="module",
    params=[
        *[(name, {}) for name in ESTIMATORS],
        *[(name, {"align": True}) for name in ESTIMATORS],
        ("ConditionalTSNE", {"align": True, "metric": "cosine"}),
        ("ConditionalTSNE", {"metric": "manhattan"}),
    ],
    ids=str,
)
def model(request):
    name, options = request.param
    return getattr(ct, name)(max_iter=150, random_state=0, **options).fit(ROWS[OLD], BATCH[OLD])


@pytest.mark.parametrize("labels", [BATCH[NEW], None, ["unseen"] * 60], ids=["known", "none", "unseen"])
def test_new_rows_join_their_cluster_whatever_else_is_in_the_call(model, labels):
    before = model.embedding_.copy()
    places = model.transform(ROWS[NEW], labels)
    assert placed_purity(model, places, BLOB[OLD], BLOB[NEW]) > 0.97
    for row in (0, 17, 59):
        alone = model.transform(ROWS[NEW][[row]], None if labels is None else [labels[row]])
        np.testing.assert_array_equal(alone[0], places[row])
    np.testing.assert_array_equal(model.embedding_, before)


@pytest.mark.parametrize("labels", [BATCH[OLD], None])
def test_a_fitted_row_lands_on_its_place(model, labels):
    np.testing.assert_array_equal(model.transform(ROWS[OLD], labels), model.embedding_)


def test_the_label_chooses_among_duplicates():
    rows, labels = np.vstack([np.zeros((40, 5)), ROWS]), [1] * 39 + [2.0] + [1, 2] * 150
    model = ct.ConditionalTSNE(max_iter=30, random_state=0).fit(rows, labels)
    np.testing.assert_array_equal(model.transform(rows[:2], np.array([1, 2])), model.embedding_[[0, 39]])


def test_label_columns_are_matched_by_name():
    labels = pd.DataFrame({"p": np.arange(300) % 2, "q": np.arange(300) // 2 % 2})
    model = ct.ConditionalTSNE(align=True, max_iter=20).fit(ROWS, labels)
    np.testing.assert_array_equal(
        model.transform(ROWS + 1, labels[["q", "p"]]), model.transform(ROWS + 1, labels)
    )
    with pytest.raises(ValueError, match="1 columns, but the fit had 2"):
        model.transform(ROWS, labels["p"])
    with pytest.warns(UserWarning, match="text here and a number"):
        model.transform(ROWS, labels.astype(str))


def test_after_alignment_the_label_tells_where_a_row_belongs():
    """Batch 1 is shifted so that its first cluster lies on batch 0's second."""
    cluster, batch = np.arange(1200) % 4, np.arange(1200) // 4 % 2
    rows = 10.0 * np.eye(6)[cluster] + np.random.default_rng(0).normal(size=(1200, 6))
    rows[batch == 1] += [-10, 10, 0, 0, 0, 0]
    model = ct.ConditionalTSNE(align=True, random_state=0).fit(rows[:900], batch[:900])
    with_labels, without = (
        placed_purity(model, model.transform(rows[900:], labels), cluster[:900], cluster[900:])
        for labels in (batch[900:], None)
    )
    assert with_labels > 0.98 > without


@pytest.mark.parametrize("form", ["precomputed", "sparse", "wide sparse"])
def test_other_forms_of_rows(form):
    if form == "precomputed":
        rows, options = pairwise_distances(ROWS, ROWS[OLD]), {"metric": form}
    else:
        rows, options = (
            sp.hstack([ROWS, sp.csr_array((300, 50_000 if form == "wide sparse" else 1))], "csr"),
            {},
        )
    model = ct.ConditionalTSNE(max_iter=150, random_state=0, **options).fit(rows[OLD], BATCH[OLD])
    assert placed_purity(model, model.transform(rows[NEW], BATCH[NEW]), BLOB[OLD], BLOB[NEW]) > 0.97
    np.testing.assert_array_equal(model.transform(rows[OLD]), model.embedding_)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(("name", "align", "n_folds"), [("pbmc_10x", False, 4), ("fsdd", True, 1)])
def test_held_out_real_rows_are_as_pure_as_fitted_ones(estimator, name, align, n_folds, data_file):
    """A quarter of the smaller set is too few rows to measure within 0.03, so each quarter takes a turn."""
    data = np.load(data_file(f"{name}.npz"))
    rows, prior, target = data["X"], data["prior"], data["target"]
    shortfalls = []
    for fold in range(n_folds):
        new = np.random.default_rng(0).permutation(len(rows)) % 4 == fold
        model = getattr(ct, estimator)(align=align, random_state=0).fit(rows[~new], prior[~new])
        purity = placed_purity(model, model.transform(rows[new], prior[new]), target[~new], target[new], k=30)
        shortfalls.append(label_purity(model.embedding_, target[~new]) - purity)
    assert np.mean(shortfalls) < 0.03


def test_the_model_keeps_its_own_copy_of_the_rows():
    rows = ROWS.copy()
    model = ct.ConditionalTSNE(max_iter=5).fit(rows)
    rows[:] = 0
    np.testing.assert_array_equal(model.transform(ROWS), model.embedding_)


def test_refusals():
    with pytest.raises(NotFittedError):
        ct.ConditionalTSNE().transform(ROWS)
    model = ct.ConditionalTSNE(max_iter=5).fit(ROWS, BATCH)
    with pytest.raises(ValueError, match="4 features"):
        model.transform(ROWS[:, :4])
    with pytest.raises(ValueError, match="NaN in row 0"):
        model.transform(ROWS * np.nan)
    with pytest.raises(ValueError, match="299 labels for 300 rows"):
        model.transform(ROWS, BATCH[1:])


@pytest.mark.parametrize("fitted_with", [{"align": True}, {}], ids=str)
def test_each_new_batch_is_moved_on_its_own(fitted_with):
    model = ct.ConditionalTSNE(max_iter=150, random_state=0, **fitted_with).fit(ROWS[OLD], BATCH[OLD])
    rng = np.random.default_rng(0)
    rows = np.vstack([ROWS[NEW] + rng.normal(0, 30, 5), ROWS[NEW] + rng.normal(0, 30, 5), ROWS[NEW]])
    labels, classes = np.r_[["c"] * 60, ["d"] * 60, BATCH[NEW]], np.tile(BLOB[NEW], 3)
    places, unmoved = model.transform(rows, labels, align=True), model.transform(rows, labels)
    assert (
        placed_purity(model, places, BLOB[OLD], classes)
        > 0.97
        > 0.7
        > placed_purity(model, unmoved, BLOB[OLD], classes)
    )
    np.testing.assert_array_equal(places[120:], unmoved[120:])
    np.testing.assert_array_equal(places[:60], model.transform(rows[:60], align=True))


@pytest.mark.parametrize(("metric", "n_features"), [("euclidean", 6), ("cosine", 40)])
def test_a_large_model_places_rows_through_an_index(metric, n_features, monkeypatch):
    X = ct.datasets.make_synthetic(6500, n_features, random_state=0)[0]
    model = ct.ConditionalTSNE(max_iter=30, perplexity=5, metric=metric, random_state=0).fit(X[:6000])
    exact, size = model.transform(X[6000:]), len(pickle.dumps(model))
    monkeypatch.setattr(dense, "_EXACT_FOR_NEW_UP_TO", 1000)
    searched = []
    monkeypatch.setattr(dense, "InvertedFile", lambda *given: searched.append(1) or InvertedFile(*given))
    places = model.transform(X[6000:])
    assert np.median(np.linalg.norm(places - exact, axis=1)) < 0.01 * model.embedding_.std()
    np.testing.assert_array_equal([model.transform(X[[row]])[0] for row in range(6000, 6020)], places[:20])
    np.testing.assert_array_equal(model.transform(X[:6000:3]), model.embedding_[::3])
    assert searched == [1] and len(pickle.dumps(model)) == size
