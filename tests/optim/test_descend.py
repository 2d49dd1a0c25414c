"""The public descent, and losses that are written from public parts."""

import numpy as np
import pytest
import torch
from reference import hidden_blobs

import torchctsne as ct
from torchctsne.metrics import label_mixing, label_purity
from torchctsne.optim import descend, levels

X, KNOWN, HIDDEN = ct.datasets.make_synthetic(random_state=0)
P, START = ct.perplexity_affinities(X), ct.initial_embedding(X)
NUMBER = np.exp(KNOWN)


class OwnLoss:
    def __init__(self, P, prior):
        self.P, self.prior, self.edges = P, prior, P.edges()

    def __call__(self, y, exaggeration):
        i, j, p = self.edges
        squares = (y.index_select(0, i) - y.index_select(0, j)).square().sum(dim=1)
        return exaggeration * (p * squares.log1p()).sum() / p.sum() + ct.pair_sum(y, self.prior).log()

    def coarsened(self, P, rows):
        return OwnLoss(P, self.prior.subset(rows))


@pytest.mark.parametrize(
    "prior",
    [ct.LabelPrior(KNOWN), ct.ContinuousPrior(NUMBER), ct.LabelPrior(KNOWN) + ct.ContinuousPrior(NUMBER)],
    ids=["labels", "numbers", "sum"],
)
def test_a_loss_of_ones_own_discounts_any_prior(prior):
    Y = descend(OwnLoss(P, prior), START)
    assert label_mixing(Y, KNOWN, within=HIDDEN) > 0.9 and label_purity(Y, HIDDEN) > 0.9


def test_a_loss_of_ones_own_gets_the_levels(monkeypatch):
    monkeypatch.setattr(levels, "LARGE", 500)
    places = []
    Y = descend(OwnLoss(P, ct.LabelPrior(KNOWN)), START, callbacks=lambda *seen: places.append(seen[2]))
    assert len(places[50].unique(dim=0)) < 200 and label_purity(Y, HIDDEN) > 0.9


@pytest.mark.parametrize(
    ("estimator", "loss"),
    [
        (ct.ConditionalTSNE, ct.CTSNELoss),
        (ct.ConditionalLargeVis, ct.LargeVisLoss),
        (ct.ConditionalUMAP, ct.UMAPLoss),
    ],
)
def test_an_estimator_is_its_public_parts(estimator, loss):
    rows, labels, start = X[:300], KNOWN[:300], ct.initial_embedding(X[:300], scale=0.1)
    model = estimator(init=start, max_iter=40, random_state=0)
    Y = descend(loss(model.make_affinities(rows), ct.LabelPrior(labels)), start, max_iter=40)
    np.testing.assert_array_equal(Y, model.fit_transform(rows, labels))


@pytest.mark.parametrize("optimizer", ["gains", "adam"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_map_comes_back_like_the_start_which_is_left_alone(optimizer, dtype, device):
    rows, blob = hidden_blobs(120)
    rows = torch.tensor(rows, dtype=dtype, device=device)
    start = ct.initial_embedding(rows)
    before, loss = start.clone(), ct.CTSNELoss(ct.perplexity_affinities(rows, 10))
    with torch.no_grad():
        Y = descend(loss, start, optimizer=optimizer, max_iter=150)
    assert (Y.dtype, Y.device, Y.requires_grad) == (dtype, start.device, False)
    assert torch.equal(start, before) and label_purity(Y, blob, k=5) > 0.95


def test_a_losss_own_parameters_get_no_gradient():
    weight = torch.ones((), requires_grad=True)
    Y = descend(lambda y, _: weight * (y - 3).square().sum(), [[0.0, 1], [1, 0]], optimizer="adam")
    assert weight.grad is None and (Y - 3).abs().max() < 0.05


@pytest.mark.parametrize(
    ("loss", "start", "options", "error", "message"),
    [
        (ct.CTSNELoss, START, {}, TypeError, "must be a function"),
        (lambda y, _: y.square(), START, {}, TypeError, "one number"),
        (lambda y, _: y.detach().sum(), START, {}, TypeError, "differentiable"),
        (lambda y, _: (-y.square()).sqrt().sum(), START, {"max_iter": 3}, ValueError, "not finite"),
        (ct.CTSNELoss(P), START[1:], {}, ValueError, "P has 1000 rows"),
        (ct.CTSNELoss(P), 0 * START, {}, ValueError, "one place"),
        (ct.CTSNELoss(P), START, {"optimizer": "sgd"}, ValueError, "optimizer must be one of"),
        (ct.CTSNELoss(P), START, {"max_iter": 0}, ValueError, "max_iter"),
    ],
)
def test_refusals(loss, start, options, error, message):
    with pytest.raises(error, match=message):
        descend(loss, start, **options)
