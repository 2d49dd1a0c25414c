import copy
import io

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from reference import blobs, conditional_kl, pair_weights, random_affinities, relative_error
from scipy.spatial.distance import squareform
from sklearn.manifold._t_sne import _kl_divergence

import torchctsne as ct
from torchctsne.backends import Backend, BarnesHut, Dense, KeOps
from torchctsne.losses import edges

N = 90
P = random_affinities(N)
LABELS = np.r_[7, 8, 8, np.random.default_rng(1).integers(3, size=N - 3)]  # one alone, and one pair
EXACT = [Dense(), KeOps(), BarnesHut(theta=0), BarnesHut(theta=0, summary="histogram")]


def random_map(n_axes=2, n_points=N):
    return 3 * np.random.default_rng(2).normal(size=(n_points, n_axes))


def evaluate(loss, y, device="cpu", dtype=torch.float64, **options):
    y = torch.nn.Parameter(torch.tensor(y, device=device, dtype=dtype))
    value = loss.to(device)(y, **options)
    value.backward()
    assert value.dtype == y.grad.dtype == dtype
    return value.item(), y.grad


def assert_matches(found, expected, tolerance=1e-9):
    assert found[0] == pytest.approx(expected[0], rel=tolerance)
    assert relative_error(found[1], expected[1]) < tolerance


@pytest.mark.parametrize("backend", EXACT, ids=repr)
@pytest.mark.parametrize("exaggeration", [1, 12])
def test_value_and_gradient_match_the_definition(backend, exaggeration, device):
    loss = ct.CTSNELoss(P, ct.LabelPrior(LABELS, beta=0.05), backend=backend)
    expected = conditional_kl(P, random_map(), pair_weights(LABELS, 0.05), exaggeration=exaggeration)
    assert_matches(evaluate(loss, random_map(), device, exaggeration=exaggeration), expected)


@pytest.mark.parametrize(
    ("backend", "n_axes", "tail"),
    [
        *[(BarnesHut(theta=0), n_axes, tail) for n_axes, tail in [(1, 1), (3, 0.3), (3, 50)]],
        (BarnesHut(theta=0, summary="histogram"), 2, 0.5),
        (Dense(), 50, 0.5),
    ],
    ids=repr,
)
def test_other_dimensions_and_tails(backend, n_axes, tail):
    loss = ct.CTSNELoss(P, ct.LabelPrior(LABELS), kernel=ct.StudentT(tail), backend=backend)
    expected = conditional_kl(P, random_map(n_axes), pair_weights(LABELS, 0.01), tail)
    assert_matches(evaluate(loss, random_map(n_axes)), expected)


@pytest.mark.parametrize("backend", EXACT, ids=repr)
def test_coincident_points(backend):
    y = np.repeat(random_map()[:3], [70, 19, 1], axis=0)
    loss = ct.CTSNELoss(P, ct.LabelPrior(LABELS), backend=backend)
    assert_matches(evaluate(loss, y), conditional_kl(P, y, pair_weights(LABELS, 0.01)))


@pytest.mark.parametrize("backend", ["dense", "auto"])
@pytest.mark.parametrize("prior", [None, ct.LabelPrior(LABELS, beta=1)])
def test_without_a_prior_it_is_scikit_learns_tsne(backend, prior):
    value, gradient = _kl_divergence(random_map().ravel(), squareform(P), 1, N, 2)
    found = evaluate(ct.CTSNELoss(P, prior, backend=backend), random_map())
    assert_matches(found, (value, gradient.reshape(N, 2)))


@pytest.mark.parametrize("backend", EXACT, ids=repr)
def test_gradcheck(backend):
    loss = ct.CTSNELoss(random_affinities(12), ct.LabelPrior(LABELS[:12]), backend=backend)
    y = torch.tensor(random_map(n_points=12), requires_grad=True)
    assert torch.autograd.gradcheck(loss, y)
    if backend.twice_differentiable:
        assert torch.autograd.gradgradcheck(loss, y, fast_mode=True)
    else:
        with pytest.raises(RuntimeError, match="no second derivative"):
            torch.autograd.grad(loss(y), y, create_graph=True)


def rooted(squared_distance):
    """A user's kernel, with an infinite slope at 0."""
    return ct.StudentT(0.3)(squared_distance.sqrt())


@pytest.mark.parametrize(
    ("kernel", "formula", "backend", "n_axes"),
    [
        (ct.Gaussian(), lambda d2: np.exp(-d2), "auto", 2),
        (rooted, lambda d2: (1 + np.sqrt(d2) / 0.3) ** -0.3, "dense", 2),
        (rooted, lambda d2: (1 + np.sqrt(d2) / 0.3) ** -0.3, "keops", 50),
    ],
)
def test_other_kernels(kernel, formula, backend, n_axes):
    y = random_map(n_axes) / 2
    r = pair_weights(LABELS, 0.01) * formula(np.square(y[:, None] - y).sum(axis=-1)) * (1 - np.eye(N))
    expected = (P[P > 0] * np.log(P[P > 0] / (r / r.sum())[P > 0])).sum()
    loss = ct.CTSNELoss(P, ct.LabelPrior(LABELS), kernel=kernel, backend=backend)
    assert loss(torch.tensor(y)).item() == pytest.approx(expected, rel=1e-9)
    assert torch.autograd.gradcheck(loss, torch.tensor(y, requires_grad=True), fast_mode=True)


def test_terms_are_those_of_equation_5():
    y, w = random_map(), pair_weights(LABELS, 0.01)
    loss = ct.CTSNELoss(P, ct.LabelPrior(LABELS))
    kl, log_o, constant = (term.item() for term in loss.terms(torch.tensor(y)))
    assert kl == pytest.approx(conditional_kl(P, y)[0])
    assert constant == pytest.approx(-(P * np.log(w)).sum())
    assert kl + log_o + constant == pytest.approx(conditional_kl(P, y, w)[0])


@pytest.mark.parametrize(
    "form",
    [
        torch.tensor,
        sp.coo_matrix,
        ct.Affinities,
        lambda P: torch.tensor(P).to_sparse(),
        lambda P: 7 * P + np.eye(N),
    ],
)
def test_p_in_any_form(form):
    assert_matches(evaluate(ct.CTSNELoss(form(P)), random_map()), conditional_kl(P, random_map()))


def test_an_asymmetric_p():
    upper = 2 * np.triu(P)
    expected = conditional_kl(upper, random_map())[0], conditional_kl(P, random_map())[1]
    assert_matches(evaluate(ct.CTSNELoss(upper), random_map()), expected)


@pytest.mark.parametrize("backend", ["dense", "auto"])
@pytest.mark.parametrize("loss_type", [torch.float32, torch.float64])
def test_float32(backend, loss_type):
    loss = ct.CTSNELoss(P, ct.LabelPrior(LABELS), backend=backend).to(loss_type)
    expected = conditional_kl(P, random_map(), pair_weights(LABELS, 0.01))
    assert_matches(evaluate(loss, random_map(), dtype=torch.float32), expected, 1e-5)


def test_a_large_graph_is_renumbered_without_a_trace():
    n, rng = 12_000, np.random.default_rng(0)
    half, y = sp.random_array((n, n), density=5 / n, random_state=rng), rng.normal(size=(n, 2))
    entries = sp.coo_array(sp.triu(half, 1) + sp.triu(half, 1).T)
    p, offsets = entries.data / entries.sum(), y[entries.row] - y[entries.col]
    base, gradient = 1 + np.square(offsets).sum(axis=1), np.zeros_like(y)
    np.add.at(gradient, entries.row, 4 * (p / base)[:, None] * offsets)

    def no_repulsion(y, codes, kernel):
        return y.new_ones(()), y.new_ones(())

    for first_order in (True, False):
        members = {"__call__": staticmethod(no_repulsion), "twice_differentiable": not first_order}
        loss = ct.CTSNELoss(entries, backend=type("None", (Backend,), members)())
        assert_matches(evaluate(loss, y), ((p * np.log(p * base)).sum(), gradient))


def test_a_strided_map():
    y = torch.tensor(random_map().T.copy(), requires_grad=True)
    ct.CTSNELoss(P)(y.T).backward()
    assert relative_error(y.grad.T, conditional_kl(P, random_map())[1]) < 1e-9


def test_state_dict_carries_the_whole_loss():
    loss, y = ct.CTSNELoss(P, ct.LabelPrior(LABELS)), torch.tensor(random_map())
    other = ct.CTSNELoss(random_affinities(N, seed=5), ct.LabelPrior(np.arange(N) % 2, beta=0.5))
    torch.save(loss.state_dict(), file := io.BytesIO())
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert other(y) == loss(y) == copy.deepcopy(loss)(y)
    with pytest.raises(RuntimeError, match="this loss's 12"):
        ct.CTSNELoss(random_affinities(12)).load_state_dict(ct.CTSNELoss(P).state_dict())


@pytest.mark.parametrize("name", ["CTSNELoss", "SNELoss", "LargeVisLoss", "UMAPLoss"])
def test_a_loss_owns_its_prior(name):
    make, prior = getattr(ct, name), ct.LabelPrior(LABELS, beta=0.5)
    codes, loss = prior.codes.clone(), make(P, prior)
    loss.load_state_dict(make(P, ct.LabelPrior(np.arange(N) % 2)).state_dict())
    assert (prior.beta, loss.prior.beta) == (0.5, 0.01)
    assert torch.equal(prior.codes, codes)
    for owner in (loss, make(P)):
        with pytest.raises(AttributeError, match="build a new loss"):
            owner.prior = prior
    with pytest.raises(ValueError, match="exaggeration"):
        loss(torch.tensor(random_map()), float("nan"))


@pytest.mark.parametrize("backend", ["dense", "barnes_hut"])
def test_a_very_light_tail_is_the_gaussian_even_in_float32(backend):
    y = torch.tensor(random_map() / 3).float()
    light = ct.CTSNELoss(P, kernel=ct.StudentT(1e8), backend=backend)(y)
    assert light.item() == pytest.approx(ct.CTSNELoss(P, kernel=ct.Gaussian())(y).item(), rel=1e-4)


@pytest.mark.parametrize("as_class", [False, True])
def test_a_users_own_back_end(as_class):
    def sums(y, codes, kernel):
        i, j = torch.triu_indices(len(y), len(y), 1)
        k = kernel(torch.pdist(y) ** 2)
        return 2 * k.sum(), 2 * k[codes[i] == codes[j]].sum()

    backend = type("Mine", (Backend,), {"__call__": staticmethod(sums)})() if as_class else sums
    loss = ct.CTSNELoss(P, ct.LabelPrior(LABELS), backend=backend)
    assert_matches(evaluate(loss, random_map()), conditional_kl(P, random_map(), pair_weights(LABELS, 0.01)))


@pytest.mark.parametrize("optimiser", ["Adam", "LBFGS", "GainsSGD", "network"])
def test_any_optimiser_trains_it(optimiser):
    X, blob = blobs(150)
    X = torch.tensor(X).float()
    loss = ct.CTSNELoss(ct.perplexity_affinities(X, 10))
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        network = torch.nn.Sequential(torch.nn.Linear(5, 32), torch.nn.Tanh(), torch.nn.Linear(32, 2))
    y = torch.nn.Parameter(ct.initial_embedding(X, scale=1.0))
    make_map = (lambda: network(X)) if optimiser == "network" else lambda: y
    optimizer = {
        "Adam": torch.optim.Adam([y], lr=0.5),
        "LBFGS": torch.optim.LBFGS([y], max_iter=2, line_search_fn="strong_wolfe"),
        "GainsSGD": ct.optim.GainsSGD([y], lr=40),
        "network": torch.optim.Adam(network.parameters(), lr=0.05),
    }[optimiser]

    def closure():
        optimizer.zero_grad()
        value = loss(make_map())
        value.backward()
        return value

    values = [optimizer.step(closure).item() for _ in range(100)]
    assert values[-1] < 0.6 * values[0]
    assert ct.metrics.label_purity(make_map().detach(), blob, k=10) > 0.95


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: ct.CTSNELoss(P, ct.LabelPrior(LABELS[1:])), ValueError, "89 labels, but P has 90"),
        (lambda: ct.CTSNELoss(P, LABELS), TypeError, "LabelPrior"),
        (lambda: ct.CTSNELoss(P[1:]), ValueError, "square"),
        (lambda: ct.CTSNELoss(-P), ValueError, "negative"),
        (lambda: ct.CTSNELoss(np.eye(4)), ValueError, "zero off its diagonal"),
        (lambda: ct.CTSNELoss(P, backend="tree"), ValueError, "backend must be one of"),
        (lambda: ct.CTSNELoss(P, kernel=ct.StudentT), TypeError, "kernel"),
        (lambda: ct.StudentT(0), ValueError, "tail"),
        (lambda: ct.CTSNELoss(P)(torch.zeros(N - 1, 2)), ValueError, "P has 90 rows"),
        (lambda: ct.CTSNELoss(P)(random_map()), TypeError, "float tensor"),
        (lambda: ct.CTSNELoss(P)(torch.eye(N, 2).log()), ValueError, "infinity in row 0, column 1"),
        (lambda: ct.CTSNELoss(P)(1e20 * torch.eye(N, 2)), ValueError, "wide"),
        (lambda: ct.CTSNELoss(P, kernel=ct.Gaussian())(100 * torch.eye(N)), ValueError, "too far apart"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_another_ranks_points_are_laid_out_beside_their_neighbours():
    """The last rank's rows form a chain, and each is tied to one of the first rank's."""
    n = 6000
    own, foreign = n + np.arange(n), np.random.default_rng(0).permutation(n)
    ends = np.r_[own[:-1], own], np.r_[own[1:], foreign]
    order = edges._neighbours_together(sp.csr_array((np.ones(2 * n - 1), ends), (2 * n, 2 * n)))
    np.testing.assert_array_equal(order, np.r_[own, foreign])
