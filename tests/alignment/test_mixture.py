"""The model's arithmetic against direct formulas, and what holds for any order of the rows."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.special import softmax

import torchctsne as ct
from experiments.removal_sets import Distortion, make_clusters
from torchctsne.alignment.constants import NOISE_OVER_EFFECT
from torchctsne.alignment.designs import Basis, Batches, EffectPrior
from torchctsne.alignment.mixture import Mixture
from torchctsne.metrics import label_match

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SEEDS = pytest.mark.parametrize("seed", range(3))
N, P, K, D = 80, 3, 5, 4


def design_of(kind, rng):
    if kind is Batches:
        return Batches(rng.integers(P, size=N), P)
    return Basis(rng.normal(size=(N, P)), sp.csr_array(rng.dirichlet(np.ones(P), N)))


def dense(matrix):
    return matrix.toarray().astype(float) if sp.issparse(matrix) else matrix


@SEEDS
@pytest.mark.parametrize("kind", [Batches, Basis])
def test_the_effect_is_the_posterior_mean_of_the_model(kind, seed):
    rng = np.random.default_rng(seed)
    design, X = design_of(kind, rng), rng.normal(size=(N, D))
    mixture = Mixture(rng.normal(size=(K, D)), rng.normal(size=(P, K, D)), rng.normal(size=(P, K)), 0.3)
    effects = np.einsum("ip,pkd->ikd", dense(design.matrix), mixture.effects)
    squares = np.square(X[:, None] - mixture.means - effects).sum(axis=2)
    R = softmax(dense(design.shares) @ mixture.log_weights - 0.3 * squares, axis=1)
    np.testing.assert_allclose(mixture.effect_on(X, design), np.einsum("ik,ikd->id", R, effects), atol=1e-9)


@SEEDS
def test_the_regression_on_a_basis_is_weighted_ridge_regression(seed):
    rng = np.random.default_rng(seed)
    design, X, R = design_of(Basis, rng), rng.normal(size=(N, D)), rng.dirichlet(np.ones(K), N)
    features = rng.normal(size=(K, 2))
    means, effects = design.regress(X, R, np.zeros((P, K, D)), EffectPrior(features, np.inf, np.eye(D)))

    # Each sample is observed once in each component, with its assignment as the weight.
    slopes = np.einsum("ip,kf->ikpf", design.matrix, features).reshape(N * K, -1)
    A, weights = np.c_[np.tile(np.eye(K), (N, 1)), slopes], R.reshape(-1, 1)
    ridge = np.diag([0] * K + [NOISE_OVER_EFFECT] * slopes.shape[1])
    solution = np.linalg.solve(A.T @ (weights * A) + ridge, A.T @ (weights * X.repeat(K, axis=0)))
    np.testing.assert_allclose(means, solution[:K], atol=1e-5)
    np.testing.assert_allclose(effects, features @ solution[K:].reshape(P, 2, D), atol=1e-5)


@SEEDS
def test_the_regression_on_batches_finds_their_gaps_within_each_component(seed):
    rng = np.random.default_rng(seed)
    batch, component = rng.integers(P, size=3000), rng.integers(K, size=3000)
    truth, centres = rng.normal(size=(P, K, D)), rng.normal(size=(K, D))
    X, R = centres[component] + truth[batch, component], np.eye(K)[component]
    design, effects = Batches(batch, P, reference=0), np.zeros((P, K, D))
    for _ in range(40):
        means, effects = design.regress(X, R, effects, EffectPrior(100 * np.eye(K), np.inf, np.eye(D)))
    np.testing.assert_allclose(effects, truth - truth[0], atol=1e-3)
    np.testing.assert_allclose(means, centres + truth[0], atol=1e-3)


def distorted(seed):
    rng = np.random.default_rng(seed)
    counts = rng.multinomial(200, rng.dirichlet(np.full(4, 3), 3))
    return make_clusters(counts, Distortion(offset=0.3, scaling=0.2), rng, n_features=12), rng


@SEEDS
@pytest.mark.parametrize("case", ["labels", "columns", "numbers", "many numbers", "sum", "keep"])
def test_the_order_of_the_rows_does_not_matter(case, seed):
    (X, batch, kind), rng = distorted(seed)
    numbers, day = rng.normal(size=(len(X), 8)), rng.integers(2, size=len(X))
    X = X + np.outer(numbers[:, 0] + day, rng.normal(size=12))
    some = np.where(rng.random(len(X)) < 0.3, kind, np.nan)

    def aligned(rows):
        prior = {
            "columns": pd.DataFrame({"batch": batch[rows], "day": day[rows]}),
            "numbers": ct.ContinuousPrior(numbers[rows, 0]),
            "many numbers": ct.ContinuousPrior(numbers[rows]),
            "sum": ct.LabelPrior(batch[rows]) + ct.ContinuousPrior(numbers[rows, 0]),
        }.get(case, batch[rows])
        return ct.align_labels(X[rows], prior, keep=some[rows] if case == "keep" else None).numpy()

    order, expected = rng.permutation(len(X)), aligned(slice(None))
    assert abs(expected - X).mean() > 0.2
    np.testing.assert_allclose(aligned(order), expected[order], atol=1e-3)


def test_the_candidates_show_why_a_fit_was_chosen():
    (X, batch, _), _ = distorted(0)
    table = ct.Aligner().fit(X, batch).candidates_
    assert table["assumptions"].tolist() == ["none", *["cautious"] * 3, "rigid", "neutral", "bold"]
    (chosen,) = table.index[table["chosen"]]
    assert table["score"][chosen] > max(table["score"].max() - 0.02, table["score"][0] + 0.3)
    assert table["tearing"][0] == table["warping"][0] == 0


@SEEDS
def test_classes_that_cannot_be_inferred_do_no_harm(seed):
    """With one sample of each class in a batch, no neighbour of a sample's own batch has its class."""
    rng = np.random.default_rng(seed)
    batch, kind = np.divmod(np.arange(30 * 30), 30)
    X = rng.normal(size=(30, 20))[kind] + rng.normal(0, 2, (30, 20))[batch] + rng.normal(0, 0.9, (900, 20))
    is_known = rng.random(900) < 0.2
    without, kept = (
        label_match(ct.align_labels(X, batch, keep=keep)[~is_known], batch[~is_known], kind[~is_known])
        for keep in (None, np.where(is_known, kind, np.nan))
    )
    assert kept > without - 0.01


def test_the_correlation_metric_ignores_each_rows_baseline():
    (X, batch, _), rng = distorted(0)
    X, aligner = X.astype(float), ct.Aligner(metric="correlation")
    raised = aligner.fit_transform(X + rng.normal(0, 20, (len(X), 1)), batch)
    np.testing.assert_allclose(raised, aligner.fit_transform(X, batch), atol=1e-3)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", range(8))
def test_any_small_input_stays_finite_and_is_moved_alike_by_transform(seed):
    rng = np.random.default_rng(seed)
    n, d = rng.choice([2, 3, 7, 40, 150]), rng.choice([1, 2, 9, 70])
    labels, numbers = rng.integers(rng.choice([2, 5, 40]), size=n), rng.normal(size=(n, 2))
    X = rng.choice([0, 1]) * rng.normal(size=(n, d)) + rng.normal(0, 3, (40, d))[labels] + numbers[:, :1]
    X = X.round() if rng.random() < 0.3 else X
    priors = [
        labels,
        np.c_[labels, numbers[:, 1] > 0],
        ct.ContinuousPrior(numbers),
        ct.ContinuousPrior(labels),
        ct.MembershipPrior(np.eye(45)[labels] * (np.arange(n) % 5 < 4)[:, None]),
        ct.MembershipPrior(rng.dirichlet(np.ones(3), n)),
        ct.LabelPrior(labels) + ct.ContinuousPrior(numbers[:, 0]),
    ]
    for prior in priors:
        keep = [None, np.arange(n) % 2, np.where(rng.random(n) < 0.5, labels % 3, np.nan)][rng.integers(3)]
        aligner = ct.Aligner()
        moved = aligner.fit_transform(X, prior, keep)
        assert np.isfinite(moved).all() and np.isfinite(aligner.transform(X[:2] + 1, align=True)).all()
        np.testing.assert_allclose(aligner.transform(X, prior), moved, atol=1e-3 * abs(X).max())
