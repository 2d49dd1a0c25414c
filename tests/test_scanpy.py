import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from torchctsne import Aligner, ConditionalTSNE, align_labels
from torchctsne.metrics import label_mixing, label_purity
from torchctsne.scanpy import ctsne

anndata = pytest.importorskip("anndata")
sc = pytest.importorskip("scanpy")

N = 120


@pytest.fixture
def adata():
    rng = np.random.default_rng(0)
    batch, kind = rng.integers(2, size=(2, N))
    X = (
        rng.normal(size=(N, 60))
        + np.outer(batch, rng.normal(size=60))
        + np.outer(3 * kind, rng.normal(size=60))
    )
    obs = {"batch": pd.Categorical(batch), "kind": np.where(kind, "B", "T"), "depth": rng.random(N)}
    return anndata.AnnData(sparse.csr_matrix(X), pd.DataFrame(obs, index=[f"cell {i}" for i in range(N)]))


@pytest.fixture
def fitted(monkeypatch):
    """Skip the fit, and record the matrix that it would have had."""
    matrices = []

    def fit_transform(self, X, y=None):
        matrices.append(X)
        self.alpha_, self.beta_, self.verdict_ = 1.0, 1.0, None
        return np.zeros((X.shape[0], 2))

    monkeypatch.setattr(ConditionalTSNE, "fit_transform", fit_transform)
    return matrices


def test_scanpy_can_plot_and_save_the_result(adata, tmp_path):
    sc.pp.pca(adata, n_comps=10)
    assert ctsne(adata, prior="batch", align=True, perplexity=20) is None
    Y = adata.obsm["X_ctsne"]
    assert label_mixing(Y, adata.obs["batch"]) > 0.8
    assert label_purity(Y, adata.obs["kind"]) > 0.95

    batch = adata.obs["batch"]
    assert (
        label_mixing(adata.obsm["X_ctsne_aligned"], batch)
        > 0.9
        > 0.5
        > label_mixing(adata.obsm["X_pca"], batch)
    )

    plt.switch_backend("agg")
    ax = sc.pl.embedding(adata, "ctsne", color="kind", show=False)
    np.testing.assert_allclose(np.sort(ax.collections[0].get_offsets(), axis=0), np.sort(Y, axis=0))
    plt.close("all")

    adata.write_h5ad(tmp_path / "cells.h5ad")
    params = anndata.read_h5ad(tmp_path / "cells.h5ad").uns["ctsne"]["params"]
    assert (list(params["prior"]), params["perplexity"]) == (["batch"], 20)


def test_a_copy_under_another_key_matches_the_estimator(adata):
    result = ctsne(adata, ["batch", "kind"], use_rep="X", key_added="mine", copy=True)
    expected = ConditionalTSNE(random_state=0).fit_transform(adata.X, adata.obs[["batch", "kind"]])
    np.testing.assert_array_equal(result.obsm["mine"], expected)
    assert "mine" in result.uns
    assert not adata.obsm
    assert not adata.uns


def test_the_representation_is_chosen_as_scanpy_does(adata, fitted):
    with pytest.warns(UserWarning, match="no 'X_pca'"):
        ctsne(adata, "batch")
    adata.obsm["X_pca"], adata.obsm["X_scvi"] = np.ones((N, 20)), np.ones((N, 7))
    ctsne(adata)
    ctsne(adata, n_pcs=5)
    ctsne(adata, n_pcs=0)
    ctsne(adata, use_rep="X_scvi")
    ctsne(adata[:, :30].copy())
    assert [X.shape[1] for X in fitted] == [50, 20, 5, 60, 7, 30]


def test_a_backed_file(adata, fitted, tmp_path):
    adata.write_h5ad(tmp_path / "cells.h5ad")
    backed = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    assert "X_ctsne" in ctsne(backed, "batch", use_rep="X", copy=True).obsm
    assert (fitted[0] != adata.X).nnz == 0


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"prior": "donor"}, KeyError, "'donor'.*'batch', 'kind'"),
        ({"prior": "depth"}, ValueError, "looks continuous"),
        ({"prior": ["a"] * N}, TypeError, "not labels"),
        ({"use_rep": "X_scvi"}, KeyError, "X_scvi"),
        ({"method": "pca"}, ValueError, "tsne"),
        ({"perplexty": 5}, TypeError, "perplexty"),
    ],
)
def test_bad_input_is_named(adata, options, error, message):
    with pytest.raises(error, match=message):
        ctsne(adata, **options)


def test_covariates_and_unknown_labels(adata):
    adata.obs.loc[adata.obs.index[:9], "batch"] = np.nan
    ctsne(adata, ["batch", "kind"], covariate="depth", separately=True, use_rep="X", max_iter=2)
    assert list(adata.uns["ctsne"]["verdict"].index) == ["batch", "kind", "depth"]


def test_a_slice_of_a_backed_file_works_or_is_refused_at_once(adata, fitted, tmp_path):
    adata.write_h5ad(tmp_path / "cells.h5ad")
    part = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")[:50]
    with pytest.raises(ValueError, match="copy=True"):
        ctsne(part, use_rep="X")
    assert not fitted
    assert ctsne(part, use_rep="X", copy=True).obsm["X_ctsne"].shape == (50, 2)


@pytest.mark.parametrize(
    "options", [{"align": True, "reference": 1}, {"align": Aligner(reference=1)}], ids=str
)
def test_keep_and_reference(adata, options, tmp_path):
    ctsne(adata, "batch", keep="kind", use_rep="X", **options)
    expected = align_labels(adata.X, adata.obs["batch"], keep=adata.obs["kind"], reference=1)
    np.testing.assert_array_equal(adata.obsm["X_ctsne_aligned"], expected)
    adata.write_h5ad(tmp_path / "cells.h5ad")
    assert list(anndata.read_h5ad(tmp_path / "cells.h5ad").uns["ctsne"]["params"]["keep"]) == ["kind"]
