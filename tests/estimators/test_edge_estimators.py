import numpy as np
import pytest
import torch
from scipy.spatial import KDTree

import torchctsne as ct
from torchctsne.datasets import make_synthetic
from torchctsne.metrics import label_mixing, label_purity

both_estimators = pytest.mark.parametrize("kind", [ct.ConditionalLargeVis, ct.ConditionalUMAP])
X, FIVE, FOUR = make_synthetic(200, random_state=0)


@both_estimators
@pytest.mark.parametrize("seed", range(2))
def test_the_hidden_clusters_appear(kind, seed):
    X, five, four = make_synthetic(random_state=seed)
    Y = kind(random_state=seed).fit_transform(X, five)
    assert label_mixing(Y, five, within=four) >= 0.85
    assert label_purity(Y, four) >= 0.90


@both_estimators
def test_without_labels_the_known_clusters_stay_apart(kind):
    X, five, four = make_synthetic(random_state=0)
    model = kind(random_state=0).fit(X)
    assert label_mixing(model.embedding_, five, within=four) < 0.1
    assert (model.alpha_, model.beta_, model.cross_label_share_) == (1, 1, None)


@both_estimators
def test_batches_of_real_cells_mix(kind, data_file):
    cells = np.load(data_file("pbmc_10x.npz"))
    Y = kind(random_state=0).fit_transform(cells["X"], cells["prior"])
    assert label_mixing(Y, cells["prior"], within=cells["target"]) >= 0.85
    assert label_purity(Y, cells["target"]) >= 0.80


@pytest.mark.parametrize(
    ("kind", "loss", "affinities"),
    [
        (ct.ConditionalLargeVis, ct.LargeVisLoss, ct.perplexity_affinities),
        (ct.ConditionalUMAP, ct.UMAPLoss, ct.fuzzy_affinities),
    ],
)
def test_the_objective_is_the_public_loss(kind, loss, affinities, device):
    rows = torch.from_numpy(X).to(device)
    model = kind(n_negatives="all", gamma=4.0, beta=0.1, max_iter=20, random_state=0).fit(rows, FIVE)
    public = loss(affinities(rows), ct.LabelPrior(FIVE, beta=0.1), n_negatives="all", gamma=4.0)
    assert model.loss_ == pytest.approx(public(model.embedding_).item(), rel=1e-5)


@both_estimators
def test_a_seed_gives_one_map_on_any_number_of_threads(kind):
    X, five, _ = make_synthetic(2500, random_state=0)
    one, two, other = (
        kind(max_iter=10, n_jobs=n_jobs, random_state=seed).fit_transform(X, five)
        for n_jobs, seed in [(1, 0), (2, 0), (1, 1)]
    )
    assert np.array_equal(one, two)
    assert not np.array_equal(one, other)


@both_estimators
def test_beta_one_is_the_plain_method(kind):
    plain, unit = (kind(beta=1, max_iter=5, random_state=0).fit_transform(X, y) for y in (None, FIVE))
    np.testing.assert_allclose(unit, plain, atol=1e-2)


@both_estimators
def test_restarts_keep_the_best(kind):
    maps = []
    options = {"gamma": 4.0, "n_negatives": "all"}
    model = kind(max_iter=20, n_init=3, random_state=0, **options)
    model.set_params(callbacks=lambda step, _, y: maps.append(y) if step == 20 else None).fit(X)
    loss = (ct.UMAPLoss if kind is ct.ConditionalUMAP else ct.LargeVisLoss)(
        model.make_affinities(X), **options
    )
    values = [loss(y).item() for y in maps]
    assert len(set(values)) == 3 and model.loss_ == pytest.approx(min(values))
    np.testing.assert_array_equal(model.embedding_, maps[np.argmin(values)])


def test_umaps_alpha_is_free_or_follows_from_beta():
    free = ct.ConditionalUMAP(alpha=3.0, beta=0.5, max_iter=1).fit(X, FIVE)
    assert (free.alpha_, free.beta_) == (3.0, 0.5)
    assert ct.ConditionalUMAP(beta=0.5, max_iter=1).fit(X, FIVE).alpha_ == ct.LabelPrior(FIVE, 0.5).alpha


def test_min_dist_and_spread_set_the_gaps():
    def gap(**settings):
        Y = ct.ConditionalUMAP(max_iter=150, random_state=0, **settings).fit_transform(X)
        return np.median(KDTree(Y).query(Y, 2)[0][:, 1])

    usual = gap()
    assert gap(min_dist=0.8) > 1.5 * usual
    assert gap(min_dist=1.0, spread=10.0) == pytest.approx(10 * usual, rel=0.3)


@pytest.mark.parametrize(
    "settings",
    [
        {"alpha": 0.5},
        {"n_neighbors": 1},
        {"min_dist": 3},
        {"gamma": 0},
        {"n_negatives": 0},
        {"learning_rate": 0},
    ],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        ct.ConditionalUMAP(**settings).fit(X, FIVE)
