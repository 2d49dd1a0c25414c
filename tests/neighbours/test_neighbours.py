import numpy as np
import pytest
import scipy.sparse as sp
import torch
from reference import blobs
from scipy.spatial.distance import cdist

from torchctsne._compiled import using_threads
from torchctsne.neighbours import Search, cells, dense, nearest_neighbours, nearest_within
from torchctsne.neighbours.blockwise import measure_rows, search_blocks
from torchctsne.neighbours.inverted_file import InvertedFile
from torchctsne.neighbours.lists import pack_whole
from torchctsne.neighbours.measures import Measure
from torchctsne.neighbours.quantised import quantise
from torchctsne.neighbours.queries import QueryTags
from torchctsne.neighbours.scaled import ScaledRows
from torchctsne.neighbours.scan import Scanner

SCIPY_NAMES = {"euclidean": "euclidean", "manhattan": "cityblock", "cosine": "cosine"}


def true_distances(X, k, metric="euclidean", groups=None, step=1):
    groups = np.arange(len(X)) if groups is None else groups
    distances = cdist(X[::step], X, SCIPY_NAMES[metric])
    distances[groups[::step, None] == groups] = np.inf
    return np.sort(distances, axis=1)[:, :k]


@pytest.mark.parametrize("seed", range(12))
def test_exact_search_of_any_shape(seed):
    rng = np.random.default_rng(seed)
    n_points, metric = int(rng.integers(2, 600)), list(SCIPY_NAMES)[seed % 3]
    X, k = rng.normal(size=(n_points, rng.integers(2, 40))), int(rng.integers(1, n_points))
    groups = rng.integers(3, size=n_points) if seed % 2 else None
    indices, distances = nearest_neighbours(torch.tensor(X), k, metric, groups=groups)
    np.testing.assert_allclose(distances, true_distances(X, k, metric, groups), rtol=1e-6, atol=1e-6)
    at_indices = np.take_along_axis(cdist(X, X, SCIPY_NAMES[metric]), indices, axis=1)
    np.testing.assert_allclose(np.where(indices < 0, np.inf, at_indices), distances, atol=1e-9)


@pytest.mark.parametrize("kind", ["clusters", "noise", "duplicates", "far apart", "other labels"])
def test_approximate_search_reaches_its_recall(kind):
    X, blob = blobs(12_000, 12, n_blobs=20, gap=1e4 if kind == "far apart" else 4)
    if kind == "noise":
        X = np.random.default_rng(0).normal(size=(12_000, 61))
    if kind == "duplicates":
        X = X[np.random.default_rng(0).zipf(1.3, len(X)) % len(X)]
    X, groups = X.astype(np.float32), blob if kind == "other labels" else None
    indices, distances = nearest_neighbours(torch.tensor(X), 30, groups=groups)
    kth = true_distances(X, 30, groups=groups, step=20)[:, -1:]
    true = np.linalg.norm(X[::20, None].astype(float) - X[indices[::20]], axis=2)
    assert (true <= kth * (1 + 1e-9)).mean() >= 0.97
    np.testing.assert_allclose(distances[::20], true, rtol=2e-3)
    assert (np.diff(np.sort(indices), axis=1) > 0).all()
    assert (indices != np.arange(len(X))[:, None]).all()
    assert indices.min() >= 0


def test_a_search_in_two_levels_reaches_its_recall_whoever_asks(monkeypatch):
    monkeypatch.setattr(cells, "_AROUND_A_HUB", 24)
    X = np.random.default_rng(0).random((12_000, 3), np.float32)
    rows = np.arange(len(X))
    index = InvertedFile(Scanner(Measure.SQUARED), ScaledRows(X), rows, 20)
    assert index.plan.centres._hubs is not None and index.plan.shortlists.mean() < 0.25
    indices, distances = index.search(rows, QueryTags.among(rows, rows))
    assert (
        index.points.step * np.sqrt(distances[::20]) <= true_distances(X, 20, step=20)[:, -1:] * (1 + 1e-5)
    ).mean() >= 0.97
    np.testing.assert_array_equal(
        index.search(rows[::97], QueryTags.among(rows, rows[::97]))[0], indices[::97]
    )


@pytest.mark.parametrize("n_features", [1, 7, 128, 901])
def test_quantised_rows_give_the_exact_distances_between_their_steps(n_features):
    X = np.random.default_rng(0).normal(size=(37, n_features)).astype(np.float32)
    X[:3] = [[4], [4], [-4]]  # the largest dot products that there can be
    quantised, step = quantise(X)
    found = Scanner(Measure.SQUARED_QUANTISED).distances(quantised, pack_whole(quantised))
    np.testing.assert_array_equal(found[:, :37], cdist(np.rint(X / step), np.rint(X / step), "sqeuclidean"))
    assert np.isinf(found[:, 37:]).all()


def test_rounding_spares_a_small_tight_cluster():
    X = np.random.default_rng(0).normal(size=(12_000, 61)).astype(np.float32)
    X[:60] = X[0] + 1e-3 * X[:60]
    index = InvertedFile(Scanner(Measure.SQUARED), ScaledRows(X), np.arange(len(X)), 10)
    assert index.quantised is not None
    _, distances = index.search(np.arange(60), QueryTags.among(np.arange(60), np.arange(60)))
    np.testing.assert_allclose(index.points.step * np.sqrt(distances), true_distances(X[:60], 10), rtol=1e-4)


def test_approximate_search_does_not_depend_on_threads():
    X = torch.tensor(blobs(9000, 8)[0]).float().round()  # with many ties
    found = []
    for n_threads in (1, 2):
        with using_threads(n_threads):
            found.append(nearest_neighbours(X, 10).indices)
    np.testing.assert_array_equal(*found)


@pytest.mark.parametrize("n_columns", [3, 200])
def test_a_few_rows_find_their_exact_neighbours_however_the_threads_share_the_points(n_columns):
    X = np.random.default_rng(0).integers(4, size=(2500, n_columns)).astype(np.float32)  # with many ties
    found = []
    for n_threads in (1, 3, 16):
        with using_threads(n_threads):
            found.append(nearest_neighbours(torch.from_numpy(X), 300, rows=slice(20), exact=True))
        np.testing.assert_array_equal(found[-1], found[0])
    expected = np.sort(np.linalg.norm(X[:20, None] - X, axis=2))[:, 1:301]
    np.testing.assert_allclose(found[0].distances, expected, rtol=1e-6)


@pytest.mark.parametrize("metric", ["euclidean", "manhattan"])
def test_the_search_for_other_devices(metric, device):
    X = blobs(300)[0] + 1e6
    points, rows = torch.tensor(X, device=device), np.arange(300)
    _, distances = search_blocks(
        measure_rows(points, points, metric == "manhattan"), rows, QueryTags.among(rows, rows), 7
    )
    np.testing.assert_allclose(distances, true_distances(X, 7, metric), atol=1e-8)


@pytest.mark.parametrize("metric", list(SCIPY_NAMES))
def test_wide_sparse_rows(metric):
    X = sp.random_array((150, 20_000), density=0.004, format="csr", rng=0)
    _, distances = nearest_neighbours(X, 5, metric)
    np.testing.assert_allclose(distances, true_distances(X.toarray(), 5, metric), atol=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_texts_of_frequent_and_rare_words_across_tiles(seed, monkeypatch):
    monkeypatch.setattr("torchctsne.neighbours._DENSIFY_UP_TO", -(2**20))
    monkeypatch.setattr("torchctsne.neighbours.sparse._POINTS", 70)
    rng, metric = np.random.default_rng(seed), ["euclidean", "cosine", "jaccard", "correlation"][seed % 4]
    X = rng.poisson(6 / np.arange(1, 401), (260, 400)) * 10.0 ** rng.integers(-20, 20)
    X[:40], groups = X[40:80], rng.integers(3, size=200) if seed > 3 else np.arange(200)
    expected = cdist(*((X > 0, X[:200] > 0) if metric == "jaccard" else (X, X[:200])), metric)
    search = Search(sp.csr_array(X[:200]), metric, groups)
    own, new = search.for_own_rows(np.arange(200), 9), search.for_new_rows(sp.csr_array(X[200:]), 9)
    expected[:200][groups[:, None] == groups] = np.inf
    indices, distances = (np.vstack(parts) for parts in zip(own, new, strict=True))
    close = {"rtol": 1e-5, "atol": 1e-12 * distances.max()}
    np.testing.assert_allclose(distances, np.sort(expected)[:, :9], **close)
    np.testing.assert_allclose(distances, np.take_along_axis(expected, indices, axis=1), **close)


def test_a_row_of_zeros_is_at_right_angles_to_all():
    X = torch.tensor([[0.0, 0], [1, 0], [2, 0.1]])
    np.testing.assert_allclose(nearest_neighbours(X, 2, "cosine").distances[0], 1, atol=1e-6)


@pytest.mark.parametrize("n_features", [4, 40])
def test_the_index_for_new_rows_reaches_its_recall(n_features, monkeypatch):
    monkeypatch.setattr(dense, "_EXACT_FOR_NEW_UP_TO", 1000)
    X = np.random.default_rng(0).normal(size=(6400, n_features))
    search = Search(torch.tensor(X[400:]))
    _, distances = search.for_new_rows(torch.tensor(X[:400]), 30)
    assert search._compiled._indexes
    assert (distances <= np.sort(cdist(X[:400], X[400:]))[:, 29:30] + 1e-9).mean() >= 0.96


def test_a_far_new_row_still_gets_neighbours():
    X = torch.tensor(blobs(50)[0]).float()
    indices, distances = Search(X).for_new_rows(torch.full((1, 5), 1e30), 3)
    assert indices.min() >= 0
    assert np.isfinite(distances).all()


@pytest.mark.parametrize("form", ["dense", "indexed", "wide sparse", "precomputed", "graph"])
def test_ties_are_settled_by_lot(form):
    n_rows = 9000 if form == "indexed" else 600
    X = np.eye(2)[np.random.default_rng(0).integers(2, size=n_rows)]
    given, metric = torch.tensor(X), "precomputed" if form in ("precomputed", "graph") else "euclidean"
    if form == "wide sparse":
        given = sp.hstack([sp.csr_array(X), sp.csr_array((n_rows, 10**5))], "csr")
    elif metric == "precomputed":
        given = torch.tensor(cdist(X, X)) if form == "precomputed" else sp.csr_array(1 + cdist(X, X))
    indices, _ = nearest_neighbours(given, 20, metric)
    assert (X[indices] == X[:, None]).all()
    assert np.bincount(indices.ravel()).max() < 50  # no row is everybody's neighbour
    for kind in (np.arange(n_rows) * 3 // n_rows, np.arange(n_rows) % 3):
        assert (kind[indices] == kind[:, None]).mean() == pytest.approx(1 / 3, abs=0.02)


def test_search_within_groups():
    rng = np.random.default_rng(0)
    X, groups, rows = rng.normal(size=(200, 4)), np.r_[rng.integers(3, size=196), 3, 3, 3, 4], np.r_[199:0:-2]
    expected = np.where(groups[:, None] == groups, cdist(X, X), np.inf) + np.diag(np.full(200, np.inf))
    indices, distances = nearest_within(torch.tensor(X), 5, groups=groups, rows=rows)
    np.testing.assert_allclose(distances, np.sort(expected)[rows, :5])
    np.testing.assert_array_equal(indices, np.where(np.isinf(distances), -1, expected.argsort()[rows, :5]))
