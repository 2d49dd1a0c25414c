"""A user's costs on every path, against a dense float64 formula."""

import copy
from functools import partial

import numpy as np
import pytest
import torch
from reference import blobs, random_affinities
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchctsne as ct
from torchctsne.losses import edge_sums, pairs
from torchctsne.priors.within import PriorWithin

N = 60
P, Y = random_affinities(N), torch.tensor(2 * np.random.default_rng(0).normal(size=(N, 2)))
LABELS = ct.LabelPrior(np.arange(N) % 3, beta=0.2)
EVERY_PAIR = 40 * N  # So many negatives are all the pairs, with any of these priors.


def loss_class(attraction, repulsion, **members):
    costs = {"attraction": staticmethod(attraction), "repulsion": staticmethod(repulsion)}
    return type("Mine", (ct.PairLoss,), costs | members)


PaCMAP = loss_class(lambda d2, w: (1 + d2) / (11 + d2), lambda d2, w: w / (2 + d2))


def formula(loss, P, y, exaggeration=1.0, w=None):
    i, j = (~torch.eye(len(y), dtype=torch.bool)).nonzero().T
    d2, p = (y.double()[i] - y.double()[j]).square().sum(dim=1), torch.tensor(P / P.sum())[i, j]
    if w is None:
        w = torch.ones_like(d2) if loss.prior is None else loss.prior(i, j, torch.float64)
    else:
        w = w[i, j]
    return loss.combine(exaggeration * (p * loss.attraction(d2, w)).sum(), loss.repulsion(d2, w).mean())


def derivatives(function, y, *others):
    y = y.clone().requires_grad_()
    value = function(y)
    return [value.detach(), *torch.autograd.grad(value, [y, *others])]


def assert_close(found, expected, tolerance):
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours.cpu().double() - theirs).norm() <= tolerance * theirs.norm()


def random_prior(rng, n):
    labels = ct.LabelPrior(rng.integers(rng.integers(2, 6), size=n), beta=rng.uniform(0.01, 0.9))
    numbers = ct.ContinuousPrior(rng.normal(size=n), rng.uniform(0.01, 0.9), n_knots=4)
    tags = ct.MembershipPrior(rng.random((n, 4)) * (rng.random((n, 4)) < 0.4))
    kept = PriorWithin(labels, rng.integers(3, size=n))
    return [None, labels, labels, numbers, tags, labels + 2 * numbers, kept][rng.integers(7)]


def random_cost(rng, is_linear):
    """A smooth cost that falls with distance, and the tensor of its two parameters."""
    theta = torch.tensor([10 ** rng.uniform(-0.5, 1), rng.uniform(0.4, 2)])
    shape = [
        lambda x: (1 + x) ** -theta[1],
        lambda x: torch.log1p(theta[1] / (x + 0.01)),
        lambda x: theta[1] * torch.exp(-x),
        lambda x: torch.exp(-theta[1] * (x + 0.1).sqrt()),
        lambda x: torch.sigmoid(theta[1] - x),
    ][rng.integers(5)]
    if is_linear:
        return (lambda d2, w: (w + 0.3) * shape(d2 / theta[0])), theta
    return (lambda d2, w: torch.log1p(w * shape(d2 / theta[0]))), theta


def count_calls(monkeypatch, module, name):
    """Return a list that gets the result of each call."""
    results, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given: results.append(function(*given)) or results[-1])
    return results


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.parametrize("path", ["loops", "trees"])
def test_random_costs_and_priors_match_the_dense_formula(path, seed, monkeypatch):
    rng, n = np.random.default_rng(seed), N if path == "loops" else 500
    prior, P = random_prior(rng, n), random_affinities(n)
    # Tables serve any cost under labels, and costs that are linear in w under any prior.
    is_of_labels = prior is None or isinstance(prior, ct.LabelPrior)
    (pull, first), (push, second) = (random_cost(rng, not is_of_labels or rng.random() < 0.3) for _ in "ab")
    learned = [first.requires_grad_(), second.requires_grad_()] if is_of_labels and seed % 2 else []
    options = {"n_negatives": EVERY_PAIR} if path == "loops" else {"backend": "barnes_hut"}
    loss = loss_class(lambda d2, w: -pull(d2, w), push)(P, prior, gamma=rng.uniform(1, 9), **options)
    y = torch.tensor(blobs(n, 2, seed=seed)[0] * rng.uniform(0.2, 3), dtype=torch.float32)

    in_loops, in_trees = (
        count_calls(monkeypatch, edge_sums, "sum_table"),
        count_calls(monkeypatch, pairs, "sum_by_trees"),
    )
    for exaggeration in (0.0, 3.0):  # With 0, the repulsion is compared on its own.
        found = derivatives(lambda y: loss(y, exaggeration), y, *learned)  # noqa: B023
        expected = derivatives(lambda y: formula(loss, P, y, exaggeration), y.double(), *learned)  # noqa: B023
        assert_close(found, expected, 1e-4 if path == "loops" else 0.02)
    assert in_loops and (path == "loops" or (in_trees and None not in in_trees))


AWKWARD = {
    "hinge": lambda d2, w: w * (3 - d2.sqrt()).relu(),
    "jump": lambda d2, w: torch.where(d2 < 2, 1 / (1 + d2), 0.1 * w / (1 + d2)),
    "pole": lambda d2, w: w / d2,
    "stopped gradient": lambda d2, w: (1 / (1 + d2)).detach() * torch.exp(-d2),
    "oscillation": lambda d2, w: torch.cos(30 * d2) / (1 + d2),
    "far tail": lambda d2, w: torch.exp(-50 * d2),
    "overflow beyond the embedding": lambda d2, w: torch.exp(d2 / 8),
    "threshold on w": lambda d2, w: (w > 1) / (1 + d2),
    "no distance": lambda d2, w: 2 * w,
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize(
    "options", [{"n_negatives": EVERY_PAIR}, {"backend": "barnes_hut"}], ids=["loops", "trees"]
)
@pytest.mark.parametrize("prior", [LABELS, ct.ContinuousPrior(Y[:, 0], n_knots=3)], ids=["labels", "numbers"])
def test_what_a_table_cannot_represent_is_still_right(name, options, prior):
    loss = loss_class(lambda d2, w: d2.log1p() + AWKWARD[name](d2, w), AWKWARD[name])(P, prior, **options)
    assert_close(derivatives(loss, Y), derivatives(lambda y: formula(loss, P, y), Y), 1e-4)


def test_only_the_pairs_at_a_kink_leave_the_compiled_loop(monkeypatch):
    results = count_calls(monkeypatch, edge_sums, "sum_table")
    loss_class(lambda d2, w: d2, AWKWARD["hinge"])(P, n_negatives=N)(Y)
    assert 0 < len(results[1].left_out) < 0.02 * N * N


def test_a_sum_of_nothing_but_a_far_tail_keeps_its_relative_accuracy():
    grid = 5.0 * torch.cartesian_prod(torch.arange(10.0), torch.arange(6.0)).double() + 0.05 * Y
    loss = loss_class(lambda d2, w: 0 * d2, lambda d2, w: torch.exp(-3 * d2))(P, n_negatives=N)
    assert_close(derivatives(loss, grid), derivatives(lambda y: formula(loss, P, y), grid), 1e-4)


@pytest.mark.parametrize(
    "options", [{"n_negatives": N}, {"backend": "dense"}, {"backend": "barnes_hut"}], ids=str
)
def test_coincident_points_get_no_gradient_from_each_other(options):
    y = torch.cat([Y[:1].expand(20, 2), Y[20:]])
    loss = loss_class(lambda d2, w: d2.sqrt(), AWKWARD["hinge"])(P, **options)
    smoothed = loss_class(lambda d2, w: (d2 + 1e-30).sqrt(), lambda d2, w: AWKWARD["hinge"](d2 + 1e-30, w))(P)
    assert_close(derivatives(loss, y), derivatives(lambda y: formula(smoothed, P, y), y), 1e-4)


class Learned(ct.PairLoss):
    def __init__(self, P, prior=None, **options):
        super().__init__(P, prior, **options)
        self.scale = nn.Parameter(torch.tensor(1.7, dtype=torch.float64))

    def attraction(self, d2, w):
        return torch.log1p(d2 / (self.scale * w))

    def repulsion(self, d2, w):
        return torch.log1p(w / (self.scale + d2))


@pytest.mark.parametrize(
    "options", [{"n_negatives": EVERY_PAIR}, {"n_negatives": "all"}, {"backend": "barnes_hut"}], ids=str
)
def test_beta_and_parameters_get_their_gradients(options, device):
    loss, beta = Learned(P, LABELS, **options), torch.tensor(0.4, dtype=torch.float64, requires_grad=True)
    same = torch.eq(LABELS.codes[:, None], LABELS.codes).double()
    w = beta + (1 - beta) * same / ((same.sum() - N) / (N * (N - 1)))
    expected = derivatives(lambda y: formula(loss, P, y, w=w), Y, loss.scale, beta)
    loss.to(device)
    assert_close(derivatives(lambda y: loss(y, beta=beta), Y.to(device), loss.scale, beta), expected, 1e-4)


def test_second_derivatives_include_the_mixed_ones():
    loss = Learned(P, LABELS, n_negatives=EVERY_PAIR)

    def size_of_gradients(function, y):
        of_y, of_scale = torch.autograd.grad(function(y), [y, loss.scale], create_graph=True)
        return 100 * of_y.square().sum() + of_scale.square()

    found = derivatives(lambda y: size_of_gradients(loss, y), Y, loss.scale)
    expected = derivatives(lambda y: size_of_gradients(lambda y: formula(loss, P, y), y), Y, loss.scale)
    assert_close(found, expected, 1e-3)


def test_a_parameter_that_is_linear_only_at_its_present_value():
    power = torch.ones((), dtype=torch.float64, requires_grad=True)
    kind = loss_class(lambda d2, w: d2.log1p(), lambda d2, w: w**power / (1 + d2))
    loss = kind(P, ct.ContinuousPrior(Y[:, 0], n_knots=3), n_negatives=EVERY_PAIR)
    assert_close(derivatives(loss, Y, power), derivatives(lambda y: formula(loss, P, y), Y, power), 1e-4)


def test_a_cost_may_be_a_float32_network():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        network = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1))
    kind = loss_class(
        lambda d2, w: d2.log1p(), lambda d2, w: network(torch.stack([d2.log1p(), w], -1))[..., 0]
    )
    losses = kind(P, LABELS, n_negatives=EVERY_PAIR), kind(P, LABELS, backend="dense")
    assert_close(*(derivatives(loss, Y.float(), network[0].weight) for loss in losses), 1e-4)


def test_a_changed_cost_takes_effect_at_once():
    temperature = [1.0]
    loss = loss_class(lambda d2, w: (d2 / temperature[0]).log1p(), PaCMAP.repulsion)(P, n_negatives=N)
    loss(Y)
    temperature[0] = 5.0
    assert loss(Y).item() == pytest.approx(formula(loss, P, Y).item(), rel=1e-6)


@pytest.mark.parametrize("kind", [ct.CTSNELoss, ct.LargeVisLoss, ct.UMAPLoss])
def test_a_built_in_loss_is_its_two_costs_and_a_subclass_can_replace_one(kind):
    class Changed(kind):
        def attraction(self, d2, w):
            return d2 / w

    options = {} if kind is ct.CTSNELoss else {"n_negatives": EVERY_PAIR}
    for loss in (kind(P, LABELS, **options), Changed(P, LABELS, **options)):
        assert_close(derivatives(loss, Y)[1:], derivatives(lambda y: formula(loss, P, y), Y)[1:], 1e-6)  # noqa: B023


@pytest.mark.parametrize("kind", [ct.LargeVisLoss, ct.UMAPLoss])
def test_the_trees_serve_largevis_and_umap(kind, monkeypatch):
    y, prior = torch.tensor(blobs(900, 2)[0]).float(), ct.LabelPrior(np.arange(900) % 4)
    trees, exact = (
        kind(random_affinities(900), prior, n_negatives="all", backend=name)
        for name in ("barnes_hut", "dense")
    )
    results = count_calls(monkeypatch, pairs, "sum_by_trees")
    assert_close(*(derivatives(lambda y: loss(y, 0.0), y) for loss in (trees, exact)), 0.02)  # noqa: B023
    assert len(results) == 2 and None not in results


@pytest.mark.parametrize(
    "kernel", [ct.Gaussian(), lambda d2: (-(d2 + 0.1).sqrt()).exp(), lambda d2: (4 - d2).relu()]
)
@pytest.mark.parametrize("n_axes", [1, 2, 3])
def test_the_trees_serve_other_kernels(kernel, n_axes):
    y, prior = torch.tensor(blobs(900, n_axes)[0]).float(), ct.ContinuousPrior(np.arange(900) % 50)
    sums = (
        partial(ct.pair_sum, prior=prior, kernel=kernel, backend=name) for name in ("barnes_hut", "dense")
    )
    assert_close(*(derivatives(function, y) for function in sums), 0.02)


def test_a_large_sum_that_the_trees_cannot_do_warns_and_runs_in_blocks():
    y = torch.tensor(blobs(3100, 2)[0])
    with pytest.warns(UserWarning, match="summed exactly, in time n²"):
        found = derivatives(lambda y: ct.pair_sum(y, None, lambda d2: (4 - d2).relu(), "barnes_hut"), y)
    assert_close(found, derivatives(lambda y: 2 * (4 - torch.pdist(y) ** 2).relu().sum(), y), 1e-9)


def test_keops_takes_torch_functions_or_names_the_cost(device):
    loss = Learned(P, LABELS, backend="keops")
    expected = formula(loss, P, Y).item()
    assert loss.to(device)(Y.to(device)).item() == pytest.approx(expected, rel=1e-9)
    with pytest.raises(ValueError, match=r"KeOps cannot express Mine\.repulsion"):
        loss_class(PaCMAP.attraction, lambda d2, w: torch.erf(d2))(P, backend="keops")(Y)


def test_batches_estimate_a_loss_with_its_own_combine_and_kept_classes():
    kind = loss_class(PaCMAP.attraction, PaCMAP.repulsion, combine=lambda self, A, R: A + R.log())
    loss, y = kind(P, PriorWithin(LABELS, np.arange(N) % 2)), Y.clone().requires_grad_()
    batches = (batch for epoch in range(200) for batch in loss.batches(30, random_state=epoch))
    torch.stack([loss(y[batch.rows], batch=batch) for batch in batches]).mean().backward()
    assert_close([y.grad], derivatives(lambda y: formula(loss, P, y), Y)[1:], 0.1)


def test_seeds_states_and_coarse_levels():
    loss, other = Learned(P, LABELS, random_state=0), Learned(1 - np.eye(N), ct.LabelPrior(np.arange(N) % 2))
    assert loss(Y) != loss(Y) and loss(Y, random_state=1) == loss(Y, random_state=1)
    loss.scale.data += 1
    other.load_state_dict(copy.deepcopy(loss.state_dict()))
    assert other(Y) == loss(Y)

    rows = np.arange(0, N, 2)
    coarse = loss.coarsened(ct.Affinities(P[rows][:, rows]), rows)
    fresh = Learned(P[rows][:, rows], LABELS.subset(rows))
    fresh.scale = loss.scale
    assert coarse.scale is loss.scale and coarse(Y[rows], random_state=1) == fresh(Y[rows], random_state=1)
    assert other(Y) == loss(Y)


def test_torchs_modes_and_transforms_give_the_same_result():
    loss = PaCMAP(P, LABELS + ct.ContinuousPrior(Y[:, 0], n_knots=3), n_negatives=EVERY_PAIR)
    value, gradient = expected = derivatives(loss, Y)
    torch.compiler.reset()
    for wrapped in (
        torch.compile(loss, fullgraph=True, backend="aot_eager"),
        lambda y: checkpoint(loss, y, use_reentrant=False),
    ):
        assert_close(derivatives(wrapped, Y), expected, 1e-6)
    assert_close([torch.vmap(torch.func.grad(loss))(Y[None])[0]], [gradient], 1e-6)
    with torch.inference_mode():
        assert_close([loss(Y.clone())], [value], 1e-12)


@pytest.mark.parametrize("options", [{}, {"backend": "dense"}, {"backend": "barnes_hut"}], ids=str)
@pytest.mark.parametrize("method", ["attraction", "repulsion"])
@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda d2, w: (d2 - 3).log(), "Mine.{} returned NaN"),
        (lambda d2, w: 1 / (0 * d2), "Mine.{} returned infinity"),
        (lambda d2, w: d2.sum(), r"Mine.{} must return a float tensor.*shape \(\)"),
        (lambda d2, w: d2[..., None], "Mine.{} must return a float tensor"),
        (lambda d2, w: 1.0, "Mine.{} must return a float tensor.*a float"),
        (lambda d2, w: torch.where(d2 > 3, (d2 - 3).sqrt(), 0), "derivative of Mine.{} is NaN"),
    ],
)
def test_a_bad_cost_is_named(cost, message, method, options):
    costs = {"attraction": PaCMAP.attraction, "repulsion": PaCMAP.repulsion, method: cost}
    with pytest.raises(ValueError, match=message.format(method)):
        derivatives(loss_class(**costs)(P, LABELS, **options), Y)


def test_other_refusals():
    with pytest.raises(ValueError, match=r"Mine\.attraction must treat each pair on its own"):
        loss_class(lambda d2, w: d2 / d2.max(), PaCMAP.repulsion)(P)(Y)
    with pytest.raises(ValueError, match=r"Mine\.combine returned NaN"):
        loss_class(PaCMAP.attraction, PaCMAP.repulsion, combine=lambda self, A, R: (-R).log())(P)(Y)
    with pytest.raises(TypeError, match=r"abstract.*repulsion"):
        type("Half", (ct.PairLoss,), {"attraction": PaCMAP.attraction})(P)
    with pytest.raises(ValueError, match="n_negatives='all'"):
        PaCMAP(P, n_negatives=3, backend="dense")


@pytest.mark.parametrize("options", [{}, {"n_negatives": "all", "backend": "barnes_hut"}])
@pytest.mark.parametrize("labels", [np.arange(60) // 30, np.r_[0, np.arange(59)]], ids=["within", "across"])
def test_a_parameter_gets_its_gradient_when_one_kind_of_edge_is_missing(labels, options):
    class Scaled(ct.PairLoss):
        def attraction(self, d2, w):
            return torch.log1p(self.scale * d2 / w)

        def repulsion(self, d2, w):
            return w / (1 + d2)

    rng = np.random.default_rng(0)
    P = np.kron(np.eye(2), 1 - np.eye(30))
    P[0, 1] = P[1, 0] = 0
    y, prior = torch.tensor(rng.normal(size=(60, 2))), ct.LabelPrior(labels, beta=0.5)
    loss = Scaled(P, prior, **options)
    loss.scale = torch.nn.Parameter(torch.tensor(0.7, dtype=torch.float64))
    loss(y.requires_grad_(), random_state=0).backward()
    ratios = (torch.cdist(y, y).detach() ** 2 / prior(torch.arange(60)[:, None], torch.arange(60))).numpy()
    assert loss.scale.grad.item() == pytest.approx(
        (P * ratios / (1 + 0.7 * ratios)).sum() / P.sum(), rel=1e-4
    )
