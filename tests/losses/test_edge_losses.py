import copy

import numpy as np
import pytest
import torch

import torchctsne as ct
from torchctsne._compiled import using_threads
from torchctsne.losses import edge_sums

N = 40
LABELS = {
    "none": None,
    "three": np.arange(N) % 3,
    "uneven": np.array([0] * 30 + [1] * 4 + [2, 2, 3, 3, 4, 5]),
    "pairs": np.arange(N) // 2,
}
both_losses = pytest.mark.parametrize("kind", [ct.LargeVisLoss, ct.UMAPLoss])


def random_graph(n=N):
    """Neither symmetric nor normalised."""
    rng = np.random.default_rng(0)
    return torch.from_numpy(rng.random((n, n)) * (rng.random((n, n)) < 0.2)).fill_diagonal_(0)


def random_map(n=N, n_axes=2):
    return torch.from_numpy(np.random.default_rng(1).normal(size=(n, n_axes)))


def make(kind, labels="three", device="cpu", **settings):
    prior = None if LABELS[labels] is None else ct.LabelPrior(LABELS[labels], beta=0.1)
    return kind(random_graph().to(device), prior, **settings)


def formula(loss, y, exaggeration=1.0):
    """The negative log-likelihood, written from the probability of an edge."""
    i, j = (~torch.eye(N, dtype=torch.bool)).nonzero().T.to(y.device)
    p = (random_graph() / random_graph().sum()).to(y.device)[i, j]
    d2 = (y[i] - y[j]).square().sum(dim=1) + loss.eps
    w = 1.0 if loss.prior is None else loss.prior(i, j, torch.float64)
    if isinstance(loss, ct.LargeVisLoss):
        edge, push = w / (w + d2), 1.0
    else:
        edge, push = 1 / (1 + loss.a * d2**loss.b), w
    return -exaggeration * (p * edge.log()).sum() - loss.gamma * (push * (1 - edge).log()).mean()


def value_and_gradient(function, y):
    y = y.clone().requires_grad_()
    value = function(y)
    return value.detach(), torch.autograd.grad(value, y)[0]


def assert_same(function, other, y, tolerance=1e-9):
    found, expected = value_and_gradient(function, y), value_and_gradient(other, y)
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance / 100)


@both_losses
@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize("n_axes", [2, 50])
def test_exact_mode_is_the_formula(kind, labels, n_axes, device):
    loss = make(kind, labels, device, n_negatives="all")
    assert_same(lambda y: loss(y, 3.0), lambda y: formula(loss, y, 3.0), random_map(N, n_axes).to(device))


def test_keops_is_the_formula(device):
    """The gradient is KeOps's own derivative of this formula, and would triple the time to compile."""
    loss = make(ct.UMAPLoss, device=device, n_negatives="all", backend="keops")
    y = random_map().to(device)
    torch.testing.assert_close(loss(y), formula(loss, y), rtol=1e-9, atol=0)


def test_umaps_weights_are_independent():
    prior = ct.LabelPrior(LABELS["three"], alpha=7.0, beta=0.5)
    loss = ct.UMAPLoss(random_graph(), prior, min_dist=0.5, spread=2.0, gamma=1.0, n_negatives="all")
    assert_same(loss, lambda y: formula(loss, y), random_map())


@both_losses
@pytest.mark.parametrize("labels", ["none", "uneven"])
def test_the_mean_of_samples_converges(kind, labels, device):
    loss, y = make(kind, labels, device, n_negatives=2, eps=0.1, random_state=0), random_map().to(device)
    values, gradients = map(torch.stack, zip(*(value_and_gradient(loss, y) for _ in range(200)), strict=True))
    value, gradient = value_and_gradient(lambda y: formula(loss, y), y)
    assert abs(values.mean() - value) < 4 * values.std() / 200**0.5 < 0.04 * value
    assert (gradients.mean(dim=0) - gradient).norm() < 1.5 * gradients.std(dim=0).norm() / 200**0.5


@both_losses
def test_a_sample_of_every_pair_is_exact(kind):
    loss = make(kind, "uneven", n_negatives=N)
    assert_same(loss, lambda y: formula(loss, y), random_map())


def test_rare_same_label_pairs_are_never_missed():
    prior = ct.LabelPrior(LABELS["pairs"], alpha=1e3, beta=1e-9)
    loss = ct.UMAPLoss(random_graph(), prior, n_negatives=1)
    assert_same(loss, lambda y: formula(loss, y), random_map(), tolerance=1e-5)


@both_losses
@pytest.mark.parametrize("n_axes", [1, 2, 5])
def test_the_compiled_loop_is_the_torch_path(kind, n_axes, monkeypatch):
    loss, y = make(kind, "uneven"), random_map(N, n_axes)
    compiled = value_and_gradient(lambda y: loss(y, random_state=0), y)
    monkeypatch.setattr(edge_sums, "COMPILED_UP_TO", 0)
    plain = value_and_gradient(lambda y: loss(y, random_state=0), y)
    torch.testing.assert_close(compiled, plain, rtol=1e-9, atol=1e-12)


@both_losses
def test_first_and_second_derivatives_of_one_sample(kind):
    loss, y = make(kind), random_map().requires_grad_()
    assert torch.autograd.gradcheck(lambda y: loss(y, random_state=0), y, fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda y: loss(y, random_state=0), y, fast_mode=True)


@both_losses
@pytest.mark.parametrize("n_negatives", [N, "all"])
def test_coincident_points_in_float32(kind, n_negatives, device):
    loss, y = make(kind, device=device, n_negatives=n_negatives), random_map().to(device)
    y[:20], y[-1] = 0, 1e4
    found = value_and_gradient(copy.deepcopy(loss).float(), y.float())
    expected = value_and_gradient(lambda y: formula(loss, y), y)
    assert found[0].dtype == torch.float32
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-6, check_dtype=False)


@both_losses
def test_seeds(kind):
    y, state = random_map(), torch.get_rng_state()
    first, again, other = (make(kind, random_state=seed) for seed in (0, 0, 1))
    values = [first(y).item() for _ in range(3)]
    assert values == [again(y).item() for _ in range(3)]
    assert len({*values, other(y).item()}) == 4
    assert first(y, random_state=5) == other(y, random_state=5)
    assert torch.equal(state, torch.get_rng_state())


def test_threads_do_not_change_the_result():
    y = random_map(2000).float()
    loss = ct.UMAPLoss(ct.fuzzy_affinities(y), ct.LabelPrior(np.arange(2000) % 7))
    results = []
    for n_jobs in (1, 2):
        with using_threads(n_jobs):
            results.append(value_and_gradient(lambda y: loss(y, random_state=0), y))
    torch.testing.assert_close(*results, rtol=0, atol=0)


@both_losses
def test_state_dict_carries_graph_and_prior(kind):
    saved, other = make(kind, "uneven"), kind(torch.ones(N, N).double(), ct.LabelPrior(LABELS["pairs"]))
    other.load_state_dict(saved.state_dict())
    assert other(random_map(), random_state=0) == saved(random_map(), random_state=0)


@both_losses
@pytest.mark.parametrize("labels", [np.zeros(N), np.arange(N)])
def test_labels_that_say_nothing_give_the_plain_loss(kind, labels):
    with pytest.warns(UserWarning, match="nothing to factor out"):
        loss = kind(random_graph(), ct.LabelPrior(labels), random_state=0)
    assert_same(loss, make(kind, "none", random_state=0), random_map())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_negatives": 0}, "n_negatives"),
        ({"gamma": -1}, "gamma"),
        ({"eps": 0}, "eps"),
        ({"min_dist": 2}, "may not exceed spread"),
        ({"backend": "keops"}, "n_negatives='all'"),
        ({"backend": "fft", "n_negatives": "all"}, "exact back end"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        make(ct.UMAPLoss, **settings)


@both_losses
def test_bad_maps_and_priors_are_refused(kind):
    y = random_map()
    with pytest.raises(ValueError, match="has shape"):
        make(kind)(y[1:])
    y[3, 1] = torch.nan
    with pytest.raises(ValueError, match="NaN in row 3"):
        make(kind)(y)
    with pytest.raises(ValueError, match="4 labels"):
        kind(random_graph(), ct.LabelPrior([0, 0, 1, 1]))
