"""The smaller stand-ins for a large graph, and the loops that build one."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch

import torchctsne as ct
from torchctsne._compiled import using_threads
from torchctsne.affinity import sparse
from torchctsne.affinity.graph import stored
from torchctsne.affinity.neighbourhoods import coarser

X = ct.datasets.make_synthetic(1500, random_state=0)[0]
P = ct.perplexity_affinities(X)


def test_thinning_keeps_strong_edges_symmetry_and_every_expected_sum():
    whole, thin = P.to_dense().numpy(), P.thinned().to_dense().numpy()
    floor = thin[thin > 0].min()
    np.testing.assert_array_equal(thin, thin.T)
    np.testing.assert_array_equal(thin[whole >= floor], whole[whole >= floor])
    assert set(np.unique(thin[whole < floor])) == {0, floor} and not thin[whole == 0].any()
    assert 0.25 < (thin > 0).sum() / (whole > 0).sum() < 0.45
    for low, high in [(0, 0.1), (0.1, 0.5), (0.5, 1)]:  # however weak, edges keep their mass
        band = (whole > low * floor) & (whole <= high * floor)
        assert thin[band].sum() == pytest.approx(whole[band].sum(), rel=0.08)
    Y = torch.tensor(X[:, :2], requires_grad=True)
    ours, exact = (torch.autograd.grad(ct.CTSNELoss(graph)(Y), Y)[0] for graph in (P.thinned(), P))
    assert (ours - exact).norm() < 0.2 * exact.norm()


def test_a_coarser_graph_is_the_formulas():
    coarse, (representatives, groups) = coarser(P, 8)
    whole, members = P.to_dense().numpy(), np.eye(len(representatives))[groups]
    assert 0.1 < len(representatives) / len(X) < 0.15
    np.testing.assert_array_equal(groups[representatives], np.arange(len(representatives)))
    led = np.setdiff1d(np.arange(len(X)), representatives)
    assert (whole[led, representatives[groups[led]]] > 0).all()
    per_member = members.T @ whole @ members / members.sum(axis=0)
    expected = (per_member + per_member.T) / 2 * (1 - np.eye(len(representatives)))
    np.testing.assert_allclose(coarse.to_dense(), expected, rtol=1e-5)


def test_separate_pairs_have_no_coarser_graph():
    assert coarser(ct.Affinities(sp.kron(sp.eye(200), [[0, 1], [1, 0]])), 8) is None


@pytest.mark.parametrize("seed", range(6))
def test_the_compiled_sum_with_the_transpose_is_scipys(seed, monkeypatch):
    monkeypatch.setattr(sparse, "_WORTH_COMPILING", 0)
    monkeypatch.setattr(sparse, "_FLIPPED_AT_ONCE", 7)
    rng = np.random.default_rng(seed)
    n_rows = rng.integers(2, 60)
    dense = (
        rng.random((n_rows, n_rows)) * (rng.random((n_rows, n_rows)) < rng.random((n_rows, 1)) ** 3)
    ).astype(np.float32)
    with using_threads(1 + seed % 3):
        found, upper = (sparse.plus_transpose(sp.csr_array(dense), upper=half) for half in (False, True))
    np.testing.assert_array_equal(upper.toarray(), np.triu(dense + dense.T, 1))
    np.testing.assert_array_equal(found.toarray(), dense + dense.T)
    assert found.has_canonical_format and found.nnz == np.count_nonzero(dense + dense.T)


@pytest.mark.parametrize("is_compiled", [False, True])
def test_a_fit_needs_only_the_upper_half_of_p_and_others_get_the_whole(is_compiled, monkeypatch):
    monkeypatch.setattr(sparse, "_WORTH_COMPILING", 0 if is_compiled else 2**30)
    monkeypatch.setattr("torchctsne.optim.levels.LARGE", 300)
    X, labels, _ = ct.datasets.make_synthetic(600, random_state=0)
    model, whole = ct.ConditionalTSNE(random_state=0), ct.perplexity_affinities(X)
    expected, kl = model.fit_transform(X, labels), model.kl_divergence_
    monkeypatch.setattr("torchctsne.affinity.perplexity._HALVED_FROM", 600)
    half = ct.perplexity_affinities(X)
    assert repr(half) == repr(whole) and 2 * stored(half)[0].matrix.nnz == whole.to_scipy().nnz
    assert (half.to(torch.float64).to_scipy() != whole.to_scipy()).nnz == 0

    monkeypatch.setattr("torchctsne.estimators.tsne.perplexity_affinities", lambda *_, **__: half)
    np.testing.assert_array_equal(model.fit_transform(X, labels), expected)
    assert model.kl_divergence_ == pytest.approx(kl, rel=1e-6) and stored(half)[0].times == 2
