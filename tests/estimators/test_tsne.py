"""What is particular to ConditionalTSNE: the quality of its maps, its schedule and its back ends."""

import numpy as np
import pytest
import torch
from reference import conditional_kl, hidden_blobs, pair_weights
from sklearn.manifold import TSNE
from sklearn.metrics import pairwise_distances

import torchctsne as ct
from torchctsne.datasets import make_synthetic
from torchctsne.metrics import label_mixing, label_purity

X, BLOB = hidden_blobs(150)
BATCH = np.arange(150) % 3


@pytest.mark.parametrize("seed", range(5))
def test_the_hidden_clusters_appear(seed):
    X, five, four = make_synthetic(random_state=seed)
    Y = ct.ConditionalTSNE(random_state=seed).fit_transform(X, five)
    assert label_mixing(Y, five, within=four) >= 0.95
    assert label_purity(Y, four) >= 0.95
    assert label_mixing(ct.ConditionalTSNE(random_state=seed).fit_transform(X), five, within=four) < 0.05


def test_it_reaches_the_authors_objective_on_real_data(data_file):
    data = np.load(data_file("ifnb.npz"))
    assert ct.ConditionalTSNE(random_state=0).fit(data["X"], data["prior"]).kl_divergence_ <= 1.35


def test_without_labels_it_is_as_good_as_scikit_learn():
    ours = ct.ConditionalTSNE(perplexity=10, random_state=0).fit(X)
    assert ours.kl_divergence_ < 1.05 * TSNE(perplexity=10, random_state=0).fit(X).kl_divergence_


def test_fitted_attributes_match_their_definitions():
    model = ct.ConditionalTSNE(beta=0.2, random_state=0).fit(X, BATCH)
    P, w = ct.perplexity_affinities(X).to_dense().numpy(), pair_weights(BATCH, 0.2)
    assert model.kl_divergence_ == pytest.approx(conditional_kl(P, model.embedding_, w)[0], rel=1e-4)
    assert (model.alpha_, model.beta_) == pytest.approx((w.max(), 0.2))
    assert model.cross_label_share_ == pytest.approx(P[BATCH[:, None] != BATCH].sum(), rel=1e-5)
    assert model.backend_ == ct.backends.BarnesHut(theta=0)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("early_iter", ["auto", 300])
def test_structureless_points_do_not_collapse(seed, early_iter):
    noise = np.random.default_rng(seed).normal(size=(100, 20))
    Y = ct.ConditionalTSNE(early_iter=early_iter, random_state=seed).fit_transform(noise)
    narrow, wide = np.sqrt(np.linalg.eigvalsh(np.cov(Y.T)))
    assert narrow > max(0.5, 0.4 * wide)


@pytest.mark.parametrize(
    "options",
    [
        {"n_components": 1},
        {"n_components": 50},
        {"kernel": ct.Gaussian()},
        {"kernel": ct.StudentT(0.5)},
        {"backend": "dense"},
        {"backend": ct.backends.BarnesHut(summary="histogram")},
        {"perplexity": [5, 25]},
        {"same_label_weight": 1e-2, "beta": 1},
        {"early_iter": 0, "learning_rate": 50},
    ],
    ids=str,
)
def test_options_keep_the_clusters(options, device):
    Y = ct.ConditionalTSNE(max_iter=150, device=device, random_state=0, **options).fit_transform(X, BATCH)
    assert Y.shape == (150, options.get("n_components", 2))
    assert label_purity(Y, BLOB, k=10) > (0.8 if Y.shape[1] == 1 else 0.95)
    assert Y.std() > 0.1  # with as many axes as X has, the first map is as pure


def test_final_exaggeration_tightens_clusters():
    def width(exaggeration):
        model = ct.ConditionalTSNE(perplexity=10, exaggeration=exaggeration, random_state=0)
        return np.linalg.norm(model.fit_transform(X)[BLOB == 0].std(axis=0))

    assert width(3) < 0.5 * width(1)


def test_a_collapsed_map_comes_with_a_warning():
    with pytest.warns(UserWarning, match="shrunk to a speck"):
        ct.ConditionalTSNE(exaggeration=8).fit(np.random.default_rng(0).normal(size=(100, 20)))


def test_the_divergence_is_that_of_the_returned_map_when_rows_repeat():
    rng = np.random.default_rng(0)
    rows, labels = rng.integers(4, size=(200, 2)).astype(float), rng.integers(5, size=200)
    model = ct.ConditionalTSNE(max_iter=90, random_state=0).fit(rows, labels)
    P = ct.perplexity_affinities(rows).to_dense().numpy()
    assert model.kl_divergence_ == pytest.approx(
        conditional_kl(P, model.embedding_, pair_weights(labels, 0.01))[0], rel=1e-3
    )


def test_the_best_restart_wins():
    maps = []

    def keep_last(step, loss, embedding):
        if step == 60:
            maps.append(embedding)

    model = ct.ConditionalTSNE(n_init=4, max_iter=60, callbacks=keep_last, random_state=0).fit(X)
    objectives = [ct.CTSNELoss(ct.perplexity_affinities(X))(y).item() for y in maps]
    assert len(set(objectives)) == 4
    np.testing.assert_array_equal(model.embedding_, maps[np.argmin(objectives)])


def test_precomputed_distances_give_an_equally_good_map():
    by_distances = ct.ConditionalTSNE(metric="precomputed", random_state=0).fit(pairwise_distances(X))
    assert by_distances.kl_divergence_ < 1.1 * ct.ConditionalTSNE(random_state=0).fit(X).kl_divergence_


def test_the_revised_method_joins_far_labels_without_a_warning(recwarn):
    model = ct.ConditionalTSNE(same_label_weight=1e-4, max_iter=5).fit(X + 3 * np.eye(8)[BATCH], BATCH)
    assert model.cross_label_share_ > 0.9
    assert not recwarn


@pytest.mark.parametrize(
    ("options", "n_rows", "error", "message"),
    [
        ({"backend": "barnes_hut", "n_components": 17}, 100, ValueError, "1 to 16 dimensions"),
        ({"backend": "fft", "kernel": ct.Gaussian()}, 100, ValueError, "StudentT"),
        ({"backend": "dense"}, 10**6, MemoryError, "GB"),
        ({"early_iter": 250, "max_iter": 120}, 100, ValueError, "includes early_iter"),
        ({"learning_rate": "fast"}, 100, ValueError, "learning_rate"),
        ({"early_exaggeration": 0}, 100, ValueError, "early_exaggeration"),
        ({"process_group": "world"}, 100, TypeError, "init_process_group"),
    ],
)
def test_refusals_come_before_the_search(options, n_rows, error, message, monkeypatch):
    monkeypatch.delattr("torchctsne.estimators.tsne.perplexity_affinities")
    with pytest.raises(error, match=message):
        ct.ConditionalTSNE(**options).fit(torch.arange(n_rows)[:, None])


def test_a_large_map_of_five_dimensions_takes_the_trees_and_its_loss_keeps_second_derivatives():
    X, known, _ = ct.datasets.make_synthetic(2100, random_state=0)
    model = ct.ConditionalTSNE(5, max_iter=60, beta=0.1, random_state=0).fit(X, known)
    P, Y = ct.perplexity_affinities(X), torch.from_numpy(model.embedding_)
    assert isinstance(model.backend_, ct.backends.BarnesHut)
    assert ct.CTSNELoss(P).backend_for(Y).twice_differentiable
    exact = ct.CTSNELoss(P, ct.LabelPrior(known, beta=0.1), backend="dense")(Y)
    assert model.kl_divergence_ == pytest.approx(exact.item(), abs=0.005)


def test_a_small_map_of_five_dimensions_takes_the_trees_too():
    assert isinstance(ct.ConditionalTSNE(5, max_iter=2).fit(X).backend_, ct.backends.BarnesHut)
