import multiprocessing
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from sklearn.neighbors import NearestNeighbors

import torchctsne as ct
from experiments.data.census import load_adult, standardise
from experiments.removal_sets import Distortion, generate, make_clusters
from torchctsne._compiled import using_threads
from torchctsne.alignment import sample
from torchctsne.metrics import label_match, label_mixing, label_purity


def clusters(counts, n_features=10, **distortion):
    return make_clusters(np.array(counts), Distortion(**distortion), np.random.default_rng(0), n_features)


def scores(Z, prior, target):
    return label_mixing(Z, prior, within=target), label_purity(Z, target)


def aligned(X, labels):
    return ct.align_labels(X, labels).numpy()


def purity_of(rows, Z, target):
    neighbours = NearestNeighbors(n_neighbors=30).fit(Z).kneighbors(return_distance=False)
    return (target[neighbours] == target[:, None])[rows].mean()


@pytest.fixture(scope="module")
def small():
    return clusters([[60, 40, 20], [20, 40, 60], [40, 40, 0]], offset=0.2)


@pytest.mark.parametrize(
    ("name", "least_purity"),
    [
        ("far shifts", 0.99),
        ("rotations", 0.99),
        ("20 uneven labels", 0.99),
        ("close clusters", 0.93),
        ("chain", 0.99),
        ("strangers", 0.99),
        ("tiny labels", 0.99),
        ("trajectory", 0.86),
    ],
)
def test_labels_mix_and_clusters_stay(name, least_purity):
    X, prior, target = generate(name)
    mixing, purity = scores(aligned(X, prior), prior, target)
    assert mixing > 0.95
    assert purity > least_purity


@pytest.mark.parametrize(
    ("name", "least"), [("cluster offsets", 0.75), ("scalings", 0.9), ("two families", 0.8)]
)
def test_effects_that_would_take_a_strong_warp_are_removed_in_part(name, least):
    """Once most clusters coincide, one that lies far off counts as another."""
    X, prior, target = generate(name)
    mixing, purity = scores(aligned(X, prior), prior, target)
    assert mixing > least and purity > 0.99


def test_a_thousand_labels_mix():
    X, prior, target = clusters(np.ones((1000, 3), int), shift=2)
    assert label_purity(X, target) < 0.9
    assert min(scores(aligned(X, prior), prior, target)) > 0.98


def test_a_cluster_of_one_label_stays_apart_in_the_map():
    X, prior, target = generate("private clusters")
    Y = ct.ConditionalTSNE(align=True, random_state=0).fit_transform(X, prior)
    assert label_mixing(Y, prior, within=target) > 0.95
    assert all(purity_of(target == private, Y, target) > 0.95 for private in (3, 4, 5))


@pytest.mark.parametrize("n_clusters", [2, 3, 5])
def test_labels_that_share_no_cluster_stay_apart(n_clusters):
    X, prior, target = clusters(
        80 * np.eye(2, dtype=int).repeat(n_clusters, axis=1), n_features=30, shift=0.3
    )
    assert label_purity(aligned(X, prior), target) > 0.99


def test_labels_with_one_row_of_each_kind_do_as_well_as_centring():
    """No clusters of many rows, as with each face once under each light: the vote has nothing to go on."""
    rng = np.random.default_rng(0)
    prior, target = np.divmod(np.arange(20 * 30), 30)
    X = rng.normal(size=(30, 20))[target] + rng.normal(0, 2, (20, 20))[prior] + rng.normal(0, 0.7, (600, 20))
    centred = X - X.reshape(20, 30, 20).mean(axis=1)[prior]
    assert label_match(aligned(X, prior), prior, target) > label_match(centred, prior, target) - 0.02


def test_wide_rows_are_aligned_too():
    X, prior, target = clusters([[80, 40, 60], [40, 80, 60]], n_features=150, offset=0.3, scaling=0.1)
    assert min(scores(aligned(X, prior), prior, target)) > 0.9


def test_mixed_labels_are_left_alone():
    X, prior, _ = generate("already mixed")
    assert np.std(aligned(X, prior) - X) < 0.1  # of the noise within a cluster


def test_rows_beyond_the_sample_follow_it(monkeypatch):
    monkeypatch.setattr(sample, "SAMPLES", 1500)
    X, prior, target = clusters([[900, 900, 300], [600, 300, 900], [20, 20, 20]], offset=0.3)
    mixing, purity = scores(aligned(X, prior), prior, target)
    assert mixing > 0.85 and purity > 0.99


def test_memory_is_at_most_three_copies_of_the_data(monkeypatch, small):
    aligned(*small[:2])  # compiling takes memory too
    monkeypatch.setattr(sample, "SAMPLES", 1000)
    X, prior, _ = clusters(np.full((2, 3), 10_000), n_features=50)
    tracemalloc.start()
    with using_threads(2):
        aligned(X, prior)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * X.nbytes


@pytest.mark.parametrize(("scale", "offset"), [(1e-150, 0), (1e150, 0), (3, 1e8)])
def test_scale_and_offset_do_not_matter(small, scale, offset):
    X = small.X.astype(np.float64)
    result = (aligned(scale * X + offset, small.prior) - offset) / scale
    assert np.std(result - aligned(X, small.prior)) < 0.02


def test_duplicates_stay_duplicates(small):
    result = aligned(np.tile(small.X, (20, 1)), np.tile(small.prior, 20)).reshape(20, *small.X.shape)
    assert np.allclose(result, result[0], atol=1e-5)
    assert min(scores(result[0], small.prior, small.target)) > 0.95


@pytest.mark.parametrize("far", [1e3, 1e30])
def test_an_outlier_harms_no_other_row(small, far):
    X = small.X.copy()
    X[0] = far
    result = aligned(X, small.prior)
    assert np.isfinite(result).all()
    assert min(scores(result[1:], small.prior[1:], small.target[1:])) > 0.95


@pytest.mark.filterwarnings("error", "ignore:.*on the assumption")
@pytest.mark.parametrize(
    ("X", "labels"),
    [
        ([[0.0], [1], [5]], "aab"),
        ([[0.0, 1], [0, 1], [4, 2], [4, 2]], "aabb"),
        ([[0.0, 0], [1, 1], [0, 0], [1, 1]], "aabb"),
        (np.eye(6, 40), "aabbcd"),
    ],
)
def test_the_smallest_sets_stay_finite_and_keep_their_mean(X, labels):
    assert np.allclose(aligned(X, list(labels)).mean(axis=0), np.mean(X, axis=0), atol=1e-5)


def test_labels_that_say_nothing_give_a_copy(small):
    for labels in (np.zeros(len(small.X)), np.arange(len(small.X))):
        result = aligned(small.X, labels)
        assert np.array_equal(result, small.X) and not np.shares_memory(result, small.X)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_tensors_keep_their_device_and_type(small, device, dtype):
    X = torch.tensor(small.X, dtype=dtype, device=device, requires_grad=True)
    result = ct.align_labels(X, small.prior)
    assert (result.shape, result.dtype, result.device) == (X.shape, dtype, X.device)
    assert not result.requires_grad


def test_the_form_of_the_input_does_not_matter(small):
    expected = aligned(small.X, small.prior)
    assert np.array_equal(aligned(sp.csr_array(small.X), small.prior), expected)
    assert np.array_equal(aligned(pd.DataFrame(small.X), [f"batch {9 - p}" for p in small.prior]), expected)


def test_inputs_and_global_generators_are_left_alone(small):
    X, prior = small.X.copy(), small.prior.copy()
    numpy_state, torch_state = np.random.get_state(), torch.get_rng_state()  # noqa: NPY002
    aligned(X, prior)
    assert np.array_equal(X, small.X) and np.array_equal(prior, small.prior)
    np.testing.assert_equal(np.random.get_state(), numpy_state)  # noqa: NPY002
    assert torch.equal(torch.get_rng_state(), torch_state)


def test_the_number_of_threads_does_not_matter():
    X, prior, _ = generate("rotations")
    results = []
    for count in (1, 3):
        with using_threads(count):
            results.append(aligned(X, prior))
    assert np.array_equal(*results)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="there is no fork here")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_gets_the_same(small):
    expected = aligned(small.X, small.prior)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert np.array_equal(pool.apply_async(aligned, small[:2]).get(timeout=60), expected)


def test_bad_input_is_refused(small):
    with pytest.raises(ValueError, match="one label per row"):
        aligned(small.X, small.prior[1:])
    with pytest.raises(ValueError, match="NaN in row 0"):
        aligned(small.X * np.nan, small.prior)
    with pytest.raises(MemoryError, match="Reduce the columns"):
        aligned(sp.eye_array(10**4, 10**7, format="csr"), np.arange(10**4) % 2)


@pytest.mark.parametrize(
    ("name", "least_mixing", "least_purity"),
    [("cell_lines_small", 0.95, 0.97), ("pancreas_cepo", 0.8, 0.97), ("ifnb", 0.95, 0.85)],
)
def test_real_batches_mix_in_the_map(data_file, name, least_mixing, least_purity):
    with np.load(data_file(f"{name}.npz")) as data:
        X, prior, target = data["X"], data["prior"], data["target"]
    Y = ct.ConditionalTSNE(align=True, random_state=0).fit_transform(X, prior)
    mixing, purity = scores(Y, prior, target)
    assert mixing > least_mixing and purity > least_purity


@pytest.mark.parametrize("known", [["gender"], ["ethnicity"], ["gender", "ethnicity"]], ids="+".join)
def test_adult_mixes_while_income_stays_apart(data_file, known):
    people = load_adult(data_file("adult.csv")).sample(1000, random_state=0)
    Y = ct.ConditionalTSNE(align=True, random_state=0).fit_transform(standardise(people), people[known])
    mixing, purity = scores(Y, people[known], people["income"])
    assert mixing > 0.9 and purity > 0.95
