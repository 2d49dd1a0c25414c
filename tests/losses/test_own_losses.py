"""What a loss of one's own is built from, against sums over all pairs."""

import numpy as np
import pytest
import torch
from reference import pair_weights, random_affinities, relative_error, repulsion, student

import torchctsne as ct

N, RNG = 90, np.random.default_rng(0)
LABELS, Y, P = np.arange(N) % 4, 2 * RNG.normal(size=(N, 2)), random_affinities(N)
NUMBERS = ct.ContinuousPrior(RNG.normal(size=N), n_knots=4)
PRIORS = {
    "labels": ct.LabelPrior(LABELS, beta=0.2),
    "numbers": NUMBERS,
    "sum": ct.LabelPrior(LABELS) + 2 * NUMBERS,
    "rare labels": ct.LabelPrior(np.arange(N) // 2),
}


def weights(prior):
    M = prior.memberships.toarray()
    return prior.mean_weight(M @ M.T)


def test_memberships_give_the_weights():
    np.testing.assert_array_equal(PRIORS["labels"].memberships.toarray(), np.eye(4)[LABELS])
    np.testing.assert_allclose(weights(PRIORS["labels"]), pair_weights(LABELS, 0.2))
    NUMBERS.memberships.data[:] = 0
    np.testing.assert_allclose(NUMBERS.memberships.sum(axis=1), 1)


def test_a_subclass_may_still_have_memberships_of_its_own():
    class Tags(ct.Prior):
        def __init__(self, tags):
            super().__init__(tags)
            self.memberships = "mine"

    assert Tags(np.eye(4)[LABELS]).memberships == "mine"


@pytest.mark.parametrize("kind", [None, *PRIORS])
@pytest.mark.parametrize(("backend", "tolerance"), [("dense", 1e-9), ("barnes_hut", 0.02), ("fft", 0.02)])
def test_pair_sum_and_its_gradient(kind, backend, tolerance, device):
    prior = kind and PRIORS[kind].subset(slice(None))
    w, y = 1.0 if prior is None else weights(prior), torch.tensor(Y, device=device, requires_grad=True)
    total = ct.pair_sum(y, prior and prior.to(device), ct.StudentT(0.7), backend)
    assert total.item() == pytest.approx((w * student(Y, 0.7)[1]).sum(), rel=tolerance)
    assert relative_error(torch.autograd.grad(total.log(), y)[0], repulsion(Y, w, 0.7)) < tolerance


def test_pair_sum_refuses_a_prior_of_other_rows():
    with pytest.raises(ValueError, match="prior has 90 rows and the map has 89"):
        ct.pair_sum(torch.tensor(Y[1:]), NUMBERS)
    with pytest.raises(TypeError, match="LabelPrior"):
        ct.pair_sum(torch.tensor(Y), LABELS)


@pytest.mark.parametrize("kind", PRIORS)
def test_the_pairs_of_batches_estimate_the_sums(kind):
    sampler, y = ct.EdgeSampler(P, PRIORS[kind], random_state=0), torch.tensor(Y)
    estimates = [
        [
            (part.factor * part.weight / (1 + part.squared_distance)).sum()
            for part in sampler.pairs(y[batch.rows], batch)
        ]
        for _ in range(100)
        for batch in sampler.batches(30)
    ]
    wk, errors = weights(PRIORS[kind]) * student(Y)[1], np.std(estimates, axis=0) / len(estimates) ** 0.5
    expected = np.array([(P * wk).sum(), wk.sum()])
    assert (abs(np.mean(estimates, axis=0) - expected) < 4 * errors).all() and (
        errors < 0.15 * expected
    ).all()
