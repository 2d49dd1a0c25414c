"""Fitting a graph whose nodes have no features, and graphs that are not what they should be."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from reference import blobs
from sklearn.metrics import pairwise_distances
from sklearn.metrics.pairwise import cosine_similarity, rbf_kernel

import torchctsne as ct
from torchctsne.metrics import label_mixing, label_purity

RNG = np.random.default_rng(0)
KNOWN, HIDDEN = RNG.integers(2, size=(2, 300))
SAME_KNOWN, SAME_HIDDEN = np.equal.outer(KNOWN, KNOWN), np.equal.outer(HIDDEN, HIDDEN)
UPPER = np.triu(RNG.random((300, 300)) < (0.04 + 0.3 * SAME_KNOWN) * (0.05 + SAME_HIDDEN), 1)
GRAPH = sp.csr_array((UPPER | UPPER.T) * 1.0)


@pytest.mark.parametrize("kind", [ct.ConditionalTSNE, ct.ConditionalUMAP])
@pytest.mark.parametrize("X", [None, np.zeros((300, 1))], ids=["None", "placeholder"])
def test_a_graph_alone_is_embedded_with_its_prior_and_a_verdict(kind, X):
    model = kind(random_state=0).fit(X, prior=KNOWN, affinities=GRAPH)
    assert label_mixing(model.embedding_, KNOWN) > 0.8 and label_purity(model.embedding_, HIDDEN) > 0.9
    assert model.verdict_.iloc[0]["mixing_before"] < 0.5 and model.metric == "euclidean"
    assert label_mixing(kind(random_state=0, layout=1).fit_transform(X, affinities=GRAPH), KNOWN) < 0.3


def test_such_a_model_is_saved_but_places_no_new_rows(tmp_path):
    with_isolated_node = sp.block_diag([GRAPH, sp.csr_array((1, 1))])
    model = ct.ConditionalTSNE(max_iter=5).fit(blobs(50)[0]).fit(None, affinities=with_isolated_node)
    model.save(tmp_path / "model.npz")
    loaded = ct.load(tmp_path / "model.npz")
    np.testing.assert_array_equal(loaded.embedding_, model.embedding_)
    with pytest.raises(ValueError, match="graph without features"):
        loaded.transform(blobs(50)[0])


def test_refusals():
    with pytest.raises(ValueError, match="X is None"):
        ct.ConditionalTSNE().fit(None)
    with pytest.raises(ValueError, match="align=True needs the samples' features"):
        ct.ConditionalTSNE(align=True).fit(None, prior=KNOWN, affinities=GRAPH)


@pytest.mark.parametrize(
    "X",
    [blobs(150, 20)[0], RNG.random((150, 2)), RNG.lognormal(size=(150, 30))],
    ids=["blobs", "square", "skewed"],
)
def test_distances_draw_a_warning_and_similarities_do_not(X):
    model = ct.ConditionalTSNE(max_iter=1)
    for metric in ("euclidean", "sqeuclidean", "cosine"):
        with pytest.warns(UserWarning, match="seems to hold distances"):
            model.fit(X, affinities=pairwise_distances(X, metric=metric))
    with warnings.catch_warnings(action="error"):
        for similarities in (
            rbf_kernel(X),
            1 + cosine_similarity(X),
            np.ones((150, 150)),
            RNG.random((150, 150)),
        ):
            model.fit(X, affinities=similarities)
