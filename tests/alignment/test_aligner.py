"""`Aligner` as a fitted model: old and new rows, its report, and its reference."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.utils.estimator_checks import check_estimator

import torchctsne as ct
from experiments.removal_sets import Distortion, make_clusters

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

N, OLD, NEW = 900, slice(0, 700), slice(700, None)
RNG = np.random.default_rng(0)
KIND, BATCH = RNG.integers(4, size=N), RNG.integers(3, size=N)
AGE, DEPTH = RNG.uniform(20, 80, N), RNG.uniform(1000, 9000, N)
CLEAN = RNG.normal(0, 1.5, (4, 20))[KIND] + RNG.normal(size=(N, 20))
SHIFTS = RNG.normal(0, 2, (4, 20))
BY_AGE, BY_DEPTH = np.outer(AGE / 10, RNG.normal(size=20)), np.outer(DEPTH / 2000, RNG.normal(size=20))
X = CLEAN + SHIFTS[BATCH]
TABLE = pd.DataFrame({"batch": BATCH, "age": AGE, "depth": DEPTH})


def error_of(moved, clean):
    """In units of the noise within a kind, and but for one shift of all rows."""
    return (moved - clean).std(axis=0).mean()


def sum_of(rows):
    return ct.LabelPrior(TABLE["batch"][rows]) + ct.ContinuousPrior(TABLE["age"][rows])


@pytest.mark.parametrize(
    ("rows", "prior_of"),
    [
        (X, lambda rows: BATCH[rows]),
        (X, lambda rows: ct.MembershipPrior(np.eye(3)[BATCH[rows]])),
        (CLEAN + BY_AGE, lambda rows: ct.ContinuousPrior(AGE[rows])),
        (X + BY_AGE, sum_of),
    ],
    ids=["labels", "memberships", "numbers", "sum"],
)
def test_old_and_new_rows_lose_the_effect(rows, prior_of):
    aligner = ct.Aligner()
    fitted = aligner.fit_transform(rows[OLD], prior_of(OLD))
    new = aligner.transform(rows[NEW], prior_of(NEW))
    assert error_of(rows, CLEAN) > 1
    assert error_of(np.vstack([fitted, new]), CLEAN) < 0.25
    np.testing.assert_allclose(aligner.transform(rows[OLD], prior_of(OLD)), fitted, atol=1e-4)


def test_a_row_is_moved_whatever_else_is_in_the_call():
    rows, batch, _ = make_clusters(np.full((3, 5), 60), Distortion(offset=0.3, angle=0.3), RNG, 10)
    aligner = ct.Aligner().fit(rows[OLD], batch[OLD])
    assert "warped" in aligner.report_["action"].iloc[0]
    for labels in (batch, np.full(N, 7)):
        alone = [aligner.transform(rows[[row]], labels[[row]])[0] for row in range(700, 710)]
        np.testing.assert_array_equal(alone, aligner.transform(rows[NEW], labels[NEW])[:10])


def test_a_row_without_a_label_moves_like_its_nearest():
    aligner = ct.Aligner().fit(X[OLD], BATCH[OLD])
    np.testing.assert_allclose(aligner.transform(X[NEW]), aligner.transform(X[NEW], BATCH[NEW]))


@pytest.mark.parametrize("with_age", [False, True])
def test_a_new_batch_is_aligned_for_a_classifier(with_age):
    rows, batch = X + with_age * BY_AGE, np.r_[BATCH[OLD], [3] * 200]
    rows[NEW] += 3 * SHIFTS[3]
    labels = pd.DataFrame({"batch": batch, "age": AGE})[["batch", "age"][: 1 + with_age]]
    rows[NEW] -= SHIFTS[BATCH[NEW]]
    aligner = ct.Aligner()
    classifier = LogisticRegression().fit(
        aligner.fit_transform(rows[OLD], sum_of(OLD) if with_age else labels[OLD]), KIND[OLD]
    )
    unaligned, aligned = (
        classifier.score(aligner.transform(rows[NEW], labels[NEW], align), KIND[NEW])
        for align in (False, True)
    )
    assert aligned > 0.98 and unaligned < 0.9


@pytest.mark.parametrize("kind", range(4))
def test_a_new_batch_of_one_kind_stays_on_that_kind(kind):
    query = CLEAN[NEW][KIND[NEW] == kind]
    moved = ct.Aligner().fit(CLEAN[OLD]).transform(query, align=True)
    assert (KNeighborsClassifier().fit(CLEAN[OLD], KIND[OLD]).predict(moved) == kind).all()


def test_the_report_tells_each_labels_move():
    names = np.array(["a", "b", "c"])[BATCH]
    aligner = ct.Aligner()
    distances = np.linalg.norm(aligner.fit_transform(X, pd.Series(names, name="site")) - X, axis=1)
    report = aligner.report_.sort_index()
    assert report["rows"].to_dict() == pd.Series(names).value_counts().to_dict()
    np.testing.assert_allclose(report["distance"], pd.Series(distances).groupby(names).mean(), rtol=1e-4)
    assert set(report["factor"]) == {"site"} and set(report["action"]) == {"shifted"}
    assert set(report["evidence"]) <= {"shared clusters", "shared shape"}
    idle = aligner.fit(CLEAN, names).report_
    assert idle[["action", "distance", "evidence"]].values.tolist() == [["none", 0, "already mixed"]] * 3


@pytest.mark.parametrize(
    "distortion", [Distortion(), Distortion(offset=0.3, angle=0.4)], ids=["shifts", "more"]
)
def test_the_reference_stays_where_it_is(distortion):
    rows, batch, kind = make_clusters(np.full((3, 5), 60), distortion, np.random.default_rng(1))
    aligner = ct.Aligner(reference=1)
    moved = aligner.fit_transform(rows, batch)
    np.testing.assert_array_equal(moved[batch == 1], rows[batch == 1])
    np.testing.assert_array_equal(aligner.transform(rows[:5] + 1, [1] * 5), rows[:5] + 1)
    np.testing.assert_array_equal(ct.align_labels(rows, batch, reference=1), moved)
    assert ct.metrics.label_mixing(moved, batch, within=kind) > 0.9
    assert aligner.report_.loc[1, "evidence"] == "reference"


def test_dates_mean_what_they_meant_in_the_fit():
    dates = pd.Series(pd.Timestamp("2020-01-01") + pd.to_timedelta(AGE, "D"))
    rows, is_late = CLEAN + BY_AGE, AGE > 70
    aligner = ct.Aligner()
    fitted = aligner.fit_transform(rows, ct.ContinuousPrior(dates))
    np.testing.assert_allclose(aligner.transform(rows[is_late], dates[is_late]), fitted[is_late], atol=1e-4)
    with pytest.raises(ValueError, match="held dates in the fit"):
        aligner.transform(rows, AGE)


def test_columns_and_parts_are_paired_by_name():
    rows = CLEAN + BY_AGE + BY_DEPTH
    aligner = ct.Aligner().fit(rows, ct.ContinuousPrior(TABLE[["age", "depth"]]))
    expected = aligner.transform(rows, TABLE[["age", "depth"]])
    for swapped in (TABLE[["depth", "age"]], ct.ContinuousPrior(TABLE[["depth", "age"]]), TABLE):
        np.testing.assert_array_equal(aligner.transform(rows, swapped), expected)
    age, depth = ct.ContinuousPrior(TABLE["age"]), ct.ContinuousPrior(TABLE["depth"])
    aligner.fit(rows, age + depth)
    np.testing.assert_array_equal(aligner.transform(rows, depth + age), aligner.transform(rows, age + depth))


def test_tensors_come_back_on_their_device(device):
    rows = torch.tensor(X, device=device)
    moved = ct.Aligner().fit(rows[OLD], BATCH[OLD]).transform(rows[NEW], BATCH[NEW])
    assert (moved.device, moved.dtype) == (rows.device, rows.dtype)


def test_scikit_learns_checks():
    with warnings.catch_warnings(action="ignore"):
        check_estimator(ct.Aligner())


def test_an_estimator_holds_a_fitted_clone(tmp_path):
    given = ct.Aligner(reference=2)
    model = ct.ConditionalTSNE(align=given, max_iter=5).fit(X[OLD], BATCH[OLD])
    assert not hasattr(given, "report_") and model.aligner_.reference == 2
    np.testing.assert_array_equal(model.aligned_, ct.align_labels(X[OLD], BATCH[OLD], reference=2))
    model.save(tmp_path / "model.npz")
    for copy in (ct.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        pd.testing.assert_frame_equal(copy.aligner_.report_, model.aligner_.report_)
        moved = (each.aligner_.transform(X[NEW], BATCH[NEW]) for each in (copy, model))
        np.testing.assert_array_equal(*moved)
    assert ct.ConditionalUMAP(align=True, reference=2, max_iter=2).fit(X, BATCH).aligner_.reference == 2


def test_refusals():
    with pytest.raises(ValueError, match="reference 5 is not among the labels, which are"):
        ct.Aligner(reference=5).fit(X, BATCH)
    with pytest.raises(ValueError, match="must be a label, and the prior has none"):
        ct.Aligner(reference=5).fit(X, ct.ContinuousPrior(AGE))
    with pytest.raises(ValueError, match="Pass align=True with it"):
        ct.ConditionalTSNE(reference=1).fit(X, BATCH)
    with pytest.raises(ValueError, match="899 labels for 900 rows"):
        ct.Aligner().fit(X, BATCH).transform(X, BATCH[1:])
