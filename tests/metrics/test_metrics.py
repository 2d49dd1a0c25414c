import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn import manifold

from torchctsne.datasets import make_synthetic
from torchctsne.metrics import (
    continuity,
    label_match,
    label_mixing,
    label_purity,
    laplacian_score,
    neighbours_kept,
    rank_features,
    trustworthiness,
)

LABEL_SCORES = [label_mixing, label_purity, laplacian_score]
RANK_SCORES = [trustworthiness, continuity]


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def X(rng):
    return rng.normal(size=(200, 6))


@pytest.fixture
def Y(X, rng):
    return X[:, :2] + 0.3 * rng.normal(size=(200, 2))


@pytest.fixture
def labels(X):
    return np.digitize(X[:, 0], [-1.0, 0.3])


def brute_neighbours(Y, k):
    return np.argsort(cdist(Y, Y), axis=1)[:, 1 : k + 1]


class TestLabelScores:
    @pytest.mark.parametrize("n_components", [1, 2, 50])
    def test_purity_is_the_share_of_like_neighbours(self, labels, rng, n_components):
        Y = rng.normal(size=(200, n_components)) + labels[:, None]
        expected = np.mean(labels[brute_neighbours(Y, 7)] == labels[:, None])
        assert label_purity(Y, labels, k=7) == pytest.approx(expected)

    @pytest.mark.parametrize("n_classes", [1, 3])
    def test_mixing_is_observed_over_expected(self, Y, labels, rng, n_classes):
        classes = rng.integers(n_classes, size=200)
        observed = np.mean(labels[brute_neighbours(Y, 30)] != labels[:, None])
        classmates = (classes == classes[:, None]) & ~np.eye(200, dtype=bool)
        expected = np.mean([np.mean(labels[classmates[i]] != labels[i]) for i in range(200)])
        within = classes if n_classes > 1 else None
        assert label_mixing(Y, labels, within) == pytest.approx(observed / expected)

    def test_a_class_with_one_label_is_not_expected_to_mix(self, rng):
        classes = np.repeat([0, 1], 500)
        labels = classes * rng.integers(1, 3, size=1000)
        Y = rng.normal(size=(1000, 2)) + 100 * classes[:, None]
        assert label_mixing(Y, labels, within=classes) == pytest.approx(1, abs=0.03)
        assert label_mixing(Y, labels) < 0.5
        assert label_mixing(Y, classes) == 0

    def test_laplacian_score_is_equation_6(self, Y, labels):
        def equation_6(k):
            A = np.zeros((200, 200))
            np.put_along_axis(A, brute_neighbours(Y, k), 1, axis=1)
            L = sparse.csgraph.laplacian(np.maximum(A, A.T), normed=True)
            indicators = [(labels == label).astype(float) for label in range(3)]
            return sum(f.mean() * (f @ L @ f) / (f @ f) for f in indicators)

        assert laplacian_score(Y, labels, k=10) == pytest.approx(equation_6(10))
        assert laplacian_score(Y, labels, k=[40, 1, 199]) == pytest.approx(
            [equation_6(k) for k in (40, 1, 199)]
        )

    def test_laplacian_score_runs_from_separated_to_shuffled(self, rng):
        labels = np.repeat(range(4), 250)
        Y = rng.normal(size=(1000, 2)) + 100 * labels[:, None]
        assert 0 <= laplacian_score(Y, labels) < 0.02
        assert laplacian_score(Y, rng.permutation(labels)) == pytest.approx(0.75, abs=0.02)

    @pytest.mark.parametrize("n_components", [1, 2, 50])
    @pytest.mark.parametrize("n_places", [1, 3])
    def test_coincident_points_are_mixed_even_if_sorted_by_label(self, rng, n_components, n_places):
        Y = rng.normal(size=(n_places, n_components))[rng.integers(n_places, size=1000)]
        labels = np.repeat([0, 1], [800, 200])
        assert label_mixing(Y, labels) == pytest.approx(1, abs=0.1)
        assert laplacian_score(Y, labels) == pytest.approx(2 * 0.8 * 0.2, abs=0.04)

    def test_a_twin_is_a_neighbour_and_the_point_itself_is_not(self, Y):
        duplicates = np.vstack([Y, Y])
        assert label_purity(duplicates, np.tile(range(200), 2), k=1) == 1
        assert label_purity(duplicates, np.repeat([0, 1], 200), k=1) == 0

    @pytest.mark.parametrize("score", LABEL_SCORES)
    def test_any_container_and_label_type(self, score, Y, labels, device):
        expected = score(Y, labels)
        parameter = torch.nn.Parameter(torch.tensor(Y, device=device))
        assert score(parameter, torch.tensor(labels, device=device)) == expected
        assert score(pd.DataFrame(Y), [f"batch {label}" for label in labels]) == expected
        assert score(sparse.csr_array(Y), pd.DataFrame({"a": labels > 0, "b": labels > 1})) == expected

    @pytest.mark.parametrize("score", LABEL_SCORES)
    def test_bad_input_is_refused(self, score, Y, labels):
        for k in (0, 200, 2.5):
            with pytest.raises(ValueError, match="k must be an integer from 1 to 199"):
                score(Y, labels, k=k)
        with pytest.raises(ValueError, match="199"):
            score(Y, labels[1:])
        with pytest.raises(ValueError, match="NaN"):
            score(Y * np.nan, labels)

    def test_undefined_scores_are_refused(self, Y, labels):
        with pytest.raises(ValueError, match="only one label"):
            label_mixing(Y, np.zeros(200))
        with pytest.raises(ValueError, match="in each class"):
            label_mixing(Y, labels, within=labels)
        with pytest.raises(ValueError, match="k is empty"):
            laplacian_score(Y, labels, k=[])
        with pytest.raises(ValueError, match="max_samples"):
            label_purity(Y, labels, max_samples=0)


class TestRankScores:
    @pytest.mark.parametrize("metric", ["euclidean", "cosine", "manhattan"])
    @pytest.mark.parametrize("k", [1, 12, 99])
    def test_trustworthiness_matches_scikit_learn(self, X, Y, k, metric):
        expected = manifold.trustworthiness(X, Y, n_neighbors=k, metric=metric)
        assert trustworthiness(X, Y, k, metric=metric) == pytest.approx(expected)

    def test_continuity_exchanges_the_spaces(self, X, Y):
        assert continuity(X, Y, 12) == pytest.approx(manifold.trustworthiness(Y, X, n_neighbors=12))

    @pytest.mark.parametrize("score", RANK_SCORES)
    def test_any_container(self, score, X, Y, device):
        expected = pytest.approx(score(X, Y))
        assert score(sparse.csr_matrix(X), pd.DataFrame(Y)) == expected
        assert score(torch.tensor(X, device=device), torch.tensor(Y, requires_grad=True)) == expected
        assert score(cdist(X, X), Y, metric="precomputed") == expected

    @pytest.mark.parametrize("score", RANK_SCORES)
    def test_duplicates_cost_a_faithful_map_nothing(self, score, X):
        repeated = np.repeat(X[:10, :2], 20, axis=0)
        assert score(repeated, 3 * repeated[:, ::-1]) == 1

    @pytest.mark.parametrize("score", RANK_SCORES)
    def test_a_collapsed_map_scores_as_a_random_one(self, score, X):
        assert score(X, np.zeros((200, 2))) == pytest.approx(0.5, abs=0.1)

    @pytest.mark.parametrize("score", RANK_SCORES)
    def test_bad_input_is_refused(self, score, X, Y):
        with pytest.raises(ValueError, match="from 1 to 99"):
            score(X, Y, 100)
        with pytest.raises(ValueError, match="200 rows but Y has 199"):
            score(X, Y[1:])


class TestRankFeatures:
    def test_names_and_signs_are_kept_and_units_ignored(self, X):
        table = pd.DataFrame(X * [1, 1e6, 1, 1e-6, 1, 0], columns=list("abcdef"))
        weights = rank_features(table, X[:, 1] - 2 * X[:, 3] > 1)
        assert list(weights.index[:2]) == ["d", "b"]
        assert weights["d"] < 0 < weights["b"]
        assert weights["f"] == 0

    def test_finds_the_columns_of_each_synthetic_clustering(self):
        X, five, four = make_synthetic(random_state=0)
        assert all(rank_features(X, five == label).index[0] in range(4) for label in range(5))
        assert all(set(rank_features(X, four == label).index[:2]) == {4, 5} for label in range(4))

    def test_noise_does_not_outrank_many_weak_features(self, rng):
        group = np.arange(2000) < 300
        X = rng.random((2000, 200)) < 0.03
        X[group, :20] = rng.random((300, 20)) < 0.2
        core = group & (rng.random(2000) < 0.6)
        assert set(rank_features(X, core).index[:15]) <= set(range(20))

    def test_any_container_and_form_of_selection(self, X, device):
        mask = X[:, 2] > 1
        expected = rank_features(X, mask)
        tensors = (torch.tensor(values, device=device) for values in (X, mask))
        pd.testing.assert_series_equal(rank_features(*tensors), expected)
        pd.testing.assert_series_equal(rank_features(X, np.flatnonzero(mask).tolist()), expected)
        from_sparse = rank_features(sparse.csr_array(X), pd.Series(mask))
        pd.testing.assert_series_equal(from_sparse, expected, atol=0.02)

    def test_sampling_keeps_a_small_selection(self, rng):
        X = rng.normal(size=(20_000, 5))
        X[:3, 4] += 10
        assert rank_features(X, [0, 1, 2], max_samples=100).index[0] == 4

    @pytest.mark.parametrize(
        ("selected", "cause"),
        [
            ([], "0 of 200"),
            ([True] * 200, "200 of 200"),
            ([True, False], "2 entries"),
            ([200], "position 200"),
            ([-1], "position -1"),
            ([0.5], "Boolean mask"),
            ([0, 1] * 100, "0s and 1s"),
        ],
    )
    def test_bad_selections_are_refused(self, X, selected, cause):
        with pytest.raises(ValueError, match=cause):
            rank_features(X, selected)


@pytest.mark.parametrize("change", [lambda A: A * 1e-8, lambda A: A * 1e8, lambda A: A + 1e6])
def test_scale_and_offset_do_not_matter(X, Y, labels, change):
    for score in LABEL_SCORES:
        assert score(change(Y), labels) == pytest.approx(score(Y, labels))
    for score in RANK_SCORES:
        assert score(change(X), change(Y)) == pytest.approx(score(X, Y))


def test_a_sample_estimates_the_whole():
    X, five, _ = make_synthetic(2000, random_state=0)
    Y = X[:, [0, 6]]
    for score, inputs in [(label_mixing, (Y, five)), (label_purity, (Y, five)), (trustworthiness, (X, Y))]:
        whole, estimate = score(*inputs, max_samples=None), score(*inputs, max_samples=500)
        assert estimate != whole
        assert estimate == pytest.approx(whole, abs=0.03)


def test_memory_is_far_below_all_pairs():
    n = 40_000
    X, five, _ = make_synthetic(n, random_state=0)
    tracemalloc.start()
    assert laplacian_score(X[:, 4:6], five, k=10) == pytest.approx(0.8, abs=0.01)
    assert trustworthiness(X[:, 4:6], X[:, 4:6], max_samples=100) == 1
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < n * n / 8


def test_inputs_and_global_random_state_are_left_alone(X, Y, labels):
    Y[:50] = Y[0]

    def state():
        return pickle.dumps((X, Y, labels, np.random.get_state()))  # noqa: NPY002

    before = state()
    for score in LABEL_SCORES:
        score(Y, labels)
    for score in RANK_SCORES:
        score(X, Y, max_samples=20)
    rank_features(X, labels == 0, max_samples=20)
    assert state() == before


class TestOverlay:
    def test_match_follows_its_definition(self, Y, labels, rng):
        classes = np.where(np.arange(200) < 8, 9, Y[:, 1] > 0)
        distances = np.where(labels[:, None] == labels, np.inf, cdist(Y, Y))
        counted = ((classes[:, None] == classes) & (labels[:, None] != labels)).sum(axis=1) >= 10
        expected = (classes[distances.argsort(axis=1)[:, :10]] == classes[:, None])[counted].mean()
        assert not counted.all()
        assert label_match(Y, labels, classes) == pytest.approx(expected)

    def test_kept_follows_its_definition(self, X, Y, labels):
        labels = np.where(np.arange(200) < 20, 7, labels)
        barred = np.where((labels[:, None] == labels) & ~np.eye(200, dtype=bool), 0, np.inf)
        before, after = ((cdist(Z, Z) + barred).argsort(axis=1)[:, :10] for Z in (X, Y))
        counted = np.bincount(labels)[labels] > 30
        expected = np.mean(
            [np.isin(*pair).mean() for pair in zip(before[counted], after[counted], strict=True)]
        )
        assert not counted.all()
        assert neighbours_kept(X, Y, labels) == pytest.approx(expected)
        assert neighbours_kept(cdist(X, X), Y, labels, metric="precomputed") == pytest.approx(expected)

    def test_undefined_scores_are_refused(self, X, Y, labels):
        with pytest.raises(ValueError, match="no class has 10 rows"):
            label_match(Y, labels, labels)
        with pytest.raises(ValueError, match="no label has more than 30"):
            neighbours_kept(X, Y, np.arange(200) // 2)
