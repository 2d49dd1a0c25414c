import numpy as np
import pytest
import torch
from reference import blobs, pair_weights, random_affinities, relative_error, repulsion, student

import torchctsne as ct
from torchctsne._compiled import using_threads
from torchctsne.backends import BarnesHut, Dense, KeOps, _keops
from torchctsne.backends._barnes_hut.probes import probes_for

CAUCHY = ct.StudentT()


def found_repulsion(backend, y, labels=None, tail=1.0):
    y = torch.tensor(y, requires_grad=True)
    prior = None if labels is None else ct.LabelPrior(labels)
    all_pairs, same_label = backend(y, None if prior is None else prior.codes, ct.StudentT(tail))
    total = all_pairs if prior is None else all_pairs * prior.mean_weight(same_label / all_pairs)
    return torch.autograd.grad(total.log(), y)[0]


def spread_out_map(kind, n_points=2500, n_axes=2):
    rng = np.random.default_rng(0)
    if kind == "clusters":
        return 4 * blobs(n_points, n_axes, n_blobs=10, gap=5)[0]
    return (
        20 * rng.normal(size=(n_points, n_axes)) if kind == "cloud" else 60 * rng.random((n_points, n_axes))
    )


@pytest.mark.parametrize("n_labels", [1, 10, 1000])
@pytest.mark.parametrize("kind", ["clusters", "cloud", "uniform"])
def test_barnes_hut_is_within_two_percent(kind, n_labels):
    y = spread_out_map(kind)
    labels = None if n_labels == 1 else np.random.default_rng(1).integers(n_labels, size=len(y))
    expected = repulsion(y, 1.0 if labels is None else pair_weights(labels, 0.01))
    assert relative_error(found_repulsion(BarnesHut(), y.astype(np.float32), labels), expected) < 0.02


@pytest.mark.parametrize(("n_axes", "tail"), [(1, 1), (3, 0.5), (3, 20), (5, 1), (16, 1)])
def test_barnes_hut_in_other_dimensions_and_tails(n_axes, tail):
    y = spread_out_map("clusters", 1500, n_axes)
    assert relative_error(found_repulsion(BarnesHut(), y, tail=tail), repulsion(y, tail=tail)) < 0.02


@pytest.mark.parametrize("n_axes", [1, 2, 3])
def test_the_probes_of_a_box_give_back_any_quadratic(n_axes):
    rng, probes = np.random.default_rng(0), probes_for(np.dtype(float), n_axes)
    A, b, x = rng.normal(size=(n_axes, n_axes)), rng.normal(size=n_axes), rng.uniform(-1, 1, n_axes)
    shares = probes["constant"] + probes["linear"] @ x + probes["quadratic"] @ x @ x
    assert shares @ [3 + b @ u + u @ A @ u for u in probes["place"]] == pytest.approx(3 + b @ x + x @ A @ x)
    assert np.abs(shares).sum() < 4  # so that no error is much enlarged


@pytest.mark.parametrize("widths", [(1, 1), (1, 0), (0, 0)], ids=["patch", "line", "point"])
def test_a_small_group_feels_a_far_crowd_at_each_of_its_points(widths):
    rng = np.random.default_rng(0)
    y = np.vstack([rng.random((50, 2)) * widths, rng.normal(size=(2000, 2)) / 10 + [5, 4]])
    found = found_repulsion(BarnesHut(), y.astype(np.float32))
    assert relative_error(found[:50], repulsion(y)[:50]) < 0.003


@pytest.mark.parametrize("summary", ["per_label", "histogram"])
def test_the_error_falls_with_theta(summary):
    y, labels = spread_out_map("cloud", 1500), np.arange(1500) % 7
    expected = repulsion(y, pair_weights(labels, 0.01))
    errors = [
        relative_error(found_repulsion(BarnesHut(t, summary), y, labels), expected) for t in (0.8, 0.4, 0.1)
    ]
    assert 0.3 > errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.01


@pytest.mark.parametrize("seed", range(20))
def test_awkward_maps_are_summed_exactly_at_theta_zero(seed):
    rng = np.random.default_rng(seed)
    n_points = int(rng.integers(2, 300))
    y = rng.normal(size=(n_points, 2)).round(seed % 3) * 10.0 ** rng.integers(-8, 8)
    y[0] += 1e12 * (seed % 2)
    codes = rng.integers(rng.integers(1, n_points), size=n_points)  # some codes go unused
    k = student(y)[1]
    for summary in ("per_label", "histogram"):
        sums = BarnesHut(0, summary)(torch.tensor(y), torch.tensor(codes), CAUCHY)
        np.testing.assert_allclose(sums, [k.sum(), k[codes[:, None] == codes].sum()], rtol=1e-10)


def test_a_minute_map():
    y = 1e-40 * spread_out_map("cloud", 400)
    assert relative_error(1e40 * found_repulsion(BarnesHut(), y), 1e40 * repulsion(y)) < 1e-6


def test_a_map_that_is_a_few_roundings_wide():
    steps = np.random.default_rng(0).integers(4, size=(400, 2))
    y = (np.array([-713, 20]) + steps * 6.1e-5).astype(np.float32)
    assert relative_error(found_repulsion(BarnesHut(), y), repulsion(y.astype(float))) < 0.02


def test_auto_goes_on_without_a_broken_keops(monkeypatch):
    def fail():
        raise OSError("libnvrtc.so is missing")

    monkeypatch.setattr(_keops, "_lazy_tensor_class", fail)
    monkeypatch.setattr(_keops, "_trial_run", _keops._trial_run.__wrapped__)
    assert ct.CTSNELoss(random_affinities(9)).backend_for(torch.empty(9000, 5)) == Dense()
    with pytest.raises(RuntimeError, match=r"does not run.*libnvrtc"):
        KeOps()(torch.eye(3), None, CAUCHY)


def test_an_outlier_costs_no_accuracy():
    y = spread_out_map("cloud", 1500).astype(np.float32)
    y[0] = 1e12
    assert relative_error(found_repulsion(BarnesHut(), y), repulsion(y.astype(float))) < 0.02


def test_barnes_hut_does_not_depend_on_threads():
    y, labels = spread_out_map("clusters", 20_000).astype(np.float32), np.arange(20_000) % 5
    gradients = []
    for n_threads in (1, 2, 5):
        with using_threads(n_threads):
            gradients.append(found_repulsion(BarnesHut(), y, labels))
    assert all(torch.equal(gradient, gradients[0]) for gradient in gradients)


def test_auto_shows_its_choice():
    plain, gaussian = (ct.CTSNELoss(random_affinities(9), kernel=kernel) for kernel in (None, ct.Gaussian()))
    assert plain.backend_for(torch.empty(100, 2)) == BarnesHut(theta=0)
    assert plain.backend_for(torch.empty(50_000, 3)) == BarnesHut()
    assert plain.backend_for(torch.empty(100, 50)) == gaussian.backend_for(torch.empty(100, 2)) == Dense()
    assert (
        plain.backend_for(torch.empty(50_000, 4)) == gaussian.backend_for(torch.empty(50_000, 2)) == KeOps()
    )


class Shifted(ct.StudentT):
    def __call__(self, squared_distance):
        return super().__call__(squared_distance + 1)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: BarnesHut()(torch.eye(17), None, CAUCHY), ValueError, "1 to 16 dimensions, not 17"),
        (
            lambda: BarnesHut(summary="histogram")(torch.eye(2), None, ct.Gaussian()),
            ValueError,
            "StudentT kernels",
        ),
        (lambda: ct.backends.FFT()(torch.eye(2), None, Shifted()), ValueError, "StudentT kernels"),
        (lambda: BarnesHut()(torch.eye(2) / 0, None, CAUCHY), ValueError, "NaN or infinity"),
        (lambda: BarnesHut()(torch.eye(2), torch.tensor([0]), CAUCHY), ValueError, "one per point"),
        (lambda: BarnesHut()(torch.eye(2), torch.tensor([0, -1]), CAUCHY), ValueError, "between 0 and 1"),
        (lambda: BarnesHut(theta=-1), ValueError, "theta"),
        (lambda: BarnesHut(summary="mean"), ValueError, "summary"),
        (lambda: Dense()(torch.zeros(10**6, 2), None, CAUCHY), MemoryError, "GB.*barnes_hut"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()
