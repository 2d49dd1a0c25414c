import numpy as np
import pandas as pd
import pytest
from reference import blobs
from scipy.spatial import KDTree

import torchctsne as ct
from torchctsne.metrics import covariate_mixing, label_mixing, label_purity

N, OLD, NEW = 500, slice(0, 400), slice(400, None)
RNG = np.random.default_rng(1)
BASE, BLOB = blobs(N, 12, n_blobs=4, gap=1.5)
AGE, SITE = RNG.uniform(20, 80, N), RNG.integers(4, size=N)
BY_AGE, BY_SITE = (
    np.c_[np.sin(AGE / 12), AGE / 30] @ RNG.normal(0, 4, (2, 12)),
    RNG.normal(0, 4, (4, 12))[SITE],
)
KNOWN = np.eye(4)[SITE] * (np.arange(N) % 4 > 0)[:, None]
CASES = {
    "number": (BASE + BY_AGE, lambda rows: ct.ContinuousPrior(pd.Series(AGE[rows], name="age")), ["age"]),
    "some labels": (BASE + BY_SITE, lambda rows: ct.MembershipPrior(KNOWN[rows]), ["memberships"]),
    "sum": (
        BASE + BY_AGE + BY_SITE,
        lambda rows: ct.ContinuousPrior(AGE[rows]) + ct.LabelPrior(SITE[rows]),
        ["covariate", "labels"],
    ),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("estimator", "case"),
    [
        *((ct.ConditionalTSNE, case) for case in CASES),
        (ct.ConditionalLargeVis, "sum"),
        (ct.ConditionalUMAP, "sum"),
    ],
)
def test_fit_place_save_and_load(estimator, case, tmp_path):
    X, prior_of, names = CASES[case]
    model = estimator(align=True, random_state=0).fit(X[OLD], prior_of(OLD))
    Y = model.embedding_
    assert model.verdict_["outcome"].to_dict() == dict.fromkeys(names, "discounted")
    assert min(label_mixing(Y, SITE[OLD]), covariate_mixing(Y, AGE[OLD]), label_purity(Y, BLOB[OLD])) > 0.85
    places = model.transform(X[NEW], prior_of(NEW))
    assert (BLOB[KDTree(Y).query(places, 10)[1]] == BLOB[NEW, None]).mean() > 0.85
    model.save(tmp_path / "model.npz")
    np.testing.assert_array_equal(ct.load(tmp_path / "model.npz").transform(X[NEW], prior_of(NEW)), places)
    if case == "number":
        np.testing.assert_array_equal(model.transform(X[-1:], AGE[-1:]), places[-1:])


def test_a_prior_without_weights_takes_the_estimators():
    open_, given = ct.ContinuousPrior(AGE), ct.LabelPrior(SITE, beta=0.5)
    model = ct.ConditionalTSNE(beta=0.2, max_iter=3, random_state=0)
    assert [model.fit(BASE, y).beta_ for y in (open_, given, open_ + given)] == pytest.approx(
        [0.2, 0.5, 0.35]
    )
    assert open_.beta == 0.01
    np.testing.assert_array_equal(
        model.fit_transform(BASE, ct.LabelPrior(SITE)), model.fit_transform(BASE, SITE)
    )
    np.testing.assert_array_equal(model.transform(BASE + 1, given), model.transform(BASE + 1, SITE))


def test_two_crossed_factors_mix():
    rng = np.random.default_rng(1)
    (rows, blob), factors = blobs(1200, 20, n_blobs=6, gap=1), rng.integers(20, size=(2, 1200))
    X = rows + sum(rng.normal(0, 1.5, (20, 20))[codes] for codes in factors)
    Y = ct.ConditionalTSNE(align=True, random_state=0).fit_transform(X, sum(map(ct.LabelPrior, factors)))
    assert min(*(label_mixing(Y, codes) for codes in factors), label_purity(Y, blob)) > 0.95


def test_refusals():
    with pytest.raises(ValueError, match="prior has 9 rows and X has 500"):
        ct.ConditionalTSNE().fit(BASE, ct.ContinuousPrior(AGE[:9]))
    with pytest.raises(ValueError, match="same_label_weight needs labels"):
        ct.ConditionalTSNE(same_label_weight=0.1).fit(BASE, ct.ContinuousPrior(AGE))
    model = ct.ConditionalTSNE(align=True, max_iter=2).fit(BASE, ct.ContinuousPrior(AGE))
    with pytest.raises(ValueError, match="was of numbers, and y is of labels"):
        model.transform(BASE, ct.LabelPrior(SITE))


def test_covariate_mixing_follows_its_definition():
    Y, values = BASE[:, :2] + AGE[:, None] / 20, np.c_[AGE, BASE[:, 5]]
    neighbours, scores = KDTree(Y).query(Y, 31)[1][:, 1:], []
    pairs = (BLOB[:, None] == BLOB) & ~np.eye(N, dtype=bool)
    for ranks in values.argsort(axis=0).argsort(axis=0).T:
        squares = np.square(ranks[:, None] - ranks)
        scores.append(
            np.take_along_axis(squares, neighbours, 1).mean() / squares.mean(axis=1, where=pairs).mean()
        )
    assert covariate_mixing(Y, values, within=BLOB) == pytest.approx(np.mean(scores))
