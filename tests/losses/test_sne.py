import numpy as np
import pytest
import torch

import torchctsne as ct

N = 40
LABELS = np.array([0] * 20 + [1] * 17 + [2, 2, 3])


@pytest.fixture(scope="module")
def P():
    return ct.perplexity_affinities(np.random.default_rng(0).normal(size=(N, 4)), 5, symmetric=False)


@pytest.fixture
def y(device):
    """With two points in one place, and one so far away that its Gaussians underflow."""
    y = torch.from_numpy(np.random.default_rng(1).normal(size=(N, 2)))
    y[1], y[-2] = y[0], 40
    return y.to(device).requires_grad_()


def formula(P, prior, y, log_kernel=torch.neg):
    total = 0
    for i, row in enumerate(P.to(y.device) / P.sum()):
        others = torch.arange(N, device=y.device)[torch.arange(N) != i]
        scores = log_kernel((y[i] - y[others]).square().sum(dim=1))
        if prior is not None:
            scores = scores + prior(torch.tensor(i), others, torch.float64).log()
        p = row[others] / row.sum()
        total = total + row.sum() * (p.xlogy(p) - p * scores.log_softmax(dim=0)).sum()
    return total


def assert_same(found, expected, y):
    pairs = [(value, *torch.autograd.grad(value, y)) for value in (found, expected)]
    torch.testing.assert_close(*pairs, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("labels", [None, LABELS])
def test_the_loss_is_the_mean_divergence_of_the_rows(P, y, labels):
    loss = ct.SNELoss(P.to(y.device), None if labels is None else ct.LabelPrior(labels))
    assert_same(loss(y), formula(P.to_dense(), loss.prior, y), y)


def test_keops_gives_the_same_value(P, y):
    """The gradient is KeOps's own derivative of this formula, and would triple the time to compile."""
    loss = ct.SNELoss(P.to(y.device), ct.LabelPrior(LABELS), backend="keops")
    torch.testing.assert_close(loss(y), formula(P.to_dense(), loss.prior, y), rtol=1e-9, atol=0)


def test_rows_count_by_their_sums_with_any_kernel(P, y):
    uneven = P.to_dense() * torch.arange(1, N + 1)[:, None]
    loss = ct.SNELoss(uneven.to(y.device), ct.LabelPrior(LABELS), kernel=lambda d2: 1 / (1 + d2))
    assert_same(loss(y), formula(uneven, loss.prior, y, lambda d2: -d2.log1p()), y)


def test_exaggeration_multiplies_the_attraction(P, y):
    loss = ct.SNELoss(P.to(y.device))
    attraction = (P.to_dense().to(y.device) * (y[:, None] - y).square().sum(dim=-1)).sum()
    assert_same(loss(y, 3.0) - loss(y), 2 * attraction, y)


def test_second_derivatives(P, y):
    loss = ct.SNELoss(P.to(y.device), ct.LabelPrior(LABELS))
    # A GPU adds the edges' terms in any order, so two backward passes differ in their last digits.
    assert torch.autograd.gradgradcheck(loss, y, fast_mode=True, nondet_tol=1e-12)


def test_state_dict_and_float32(P, y):
    saved, other = (
        ct.SNELoss(P, ct.LabelPrior(LABELS)),
        ct.SNELoss(np.ones((N, N)), ct.LabelPrior(LABELS > 0)),
    )
    other.load_state_dict(saved.state_dict())
    value = other.to(y.device, torch.float32)(y.float())
    assert value.dtype == torch.float32
    assert value.item() == pytest.approx(saved(y.cpu()).item(), rel=1e-5)


def test_approximate_back_ends_are_refused(P):
    with pytest.raises(ValueError, match="exact back end"):
        ct.SNELoss(P, backend="barnes_hut")
