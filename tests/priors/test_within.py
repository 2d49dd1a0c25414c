"""A prior within kept classes, against sums over all pairs."""

import numpy as np
import pytest
import torch
from reference import conditional_kl, pair_weights, random_affinities, relative_error

import torchctsne as ct
from torchctsne.priors.within import PriorWithin

N = 72
LABELS, CLASSES = np.arange(N) % 3, np.arange(N) // 3 % 4
P, Y = random_affinities(N), 2 * np.random.default_rng(1).normal(size=(N, 2))
SAME_CLASS, OTHERS = np.equal.outer(CLASSES, CLASSES), ~np.eye(N, dtype=bool)
PRIORS = {
    "labels": ct.LabelPrior(LABELS, beta=0.2),
    "numbers": ct.ContinuousPrior(np.random.default_rng(0).normal(size=N), n_knots=4),
}


def weights(prior):
    index = torch.arange(N)
    return prior(index[:, None], index, torch.float64).numpy()


def test_pairs_of_two_classes_weigh_one_and_the_others_as_before():
    expected = np.where(SAME_CLASS, pair_weights(LABELS, 0.2), 1)
    np.testing.assert_allclose(weights(PriorWithin(PRIORS["labels"], CLASSES)), expected)


def test_a_class_of_one_label_is_not_discounted():
    np.testing.assert_allclose(weights(PriorWithin(PRIORS["labels"], LABELS)), 1)


@pytest.mark.parametrize("kind", PRIORS)
@pytest.mark.parametrize(("backend", "tolerance"), [("dense", 1e-9), ("barnes_hut", 0.02)])
def test_the_kl_and_its_gradient(kind, backend, tolerance, device):
    prior = PriorWithin(PRIORS[kind], CLASSES)
    expected, gradient = conditional_kl(P, Y, weights(prior))
    y = torch.tensor(Y, device=device, requires_grad=True)
    value = ct.CTSNELoss(P, prior, backend=backend).to(device)(y)
    assert value.item() == pytest.approx(expected, rel=tolerance)
    assert relative_error(torch.autograd.grad(value, y)[0], gradient) < tolerance


@pytest.mark.parametrize("kind", PRIORS)
@pytest.mark.parametrize("n_negatives", [N, "all"])
def test_the_loss_of_largevis(kind, n_negatives):
    prior = PriorWithin(PRIORS[kind], CLASSES)
    w, squares = weights(prior), np.square(Y[:, None] - Y).sum(axis=2) + 1e-3
    expected = (P * np.log1p(squares / w)).sum() + 7 * np.log1p(w / squares)[OTHERS].mean()
    loss = ct.LargeVisLoss(P, prior, n_negatives=n_negatives, random_state=0)
    assert loss(torch.tensor(Y)).item() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("kind", ["CTSNELoss", "LargeVisLoss"])
def test_beta_for_one_call_has_the_value_and_the_slope_of_a_prior_built_with_it(kind):
    def loss_at(beta):
        prior = PriorWithin(ct.LabelPrior(LABELS, beta=beta), CLASSES)
        return getattr(ct, kind)(P, prior, **{"n_negatives": "all"} if kind == "LargeVisLoss" else {})

    y, beta = torch.tensor(Y), torch.tensor(0.6, dtype=torch.float64, requires_grad=True)
    value = loss_at(0.2)(y, beta=beta)
    slope = (loss_at(0.61)(y) - loss_at(0.59)(y)) / 0.02
    assert value.item() == pytest.approx(loss_at(0.6)(y).item(), rel=1e-5)
    assert torch.autograd.grad(value, beta)[0].item() == pytest.approx(slope.item(), rel=1e-2)
