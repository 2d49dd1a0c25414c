"""What a GPU demands, on the simulated one. The other tests take it through the `device` fixture."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from reference import blobs
from simulated_device import SIM, log, rules

import torchctsne as ct
from torchctsne.metrics import label_purity

X, BLOB = blobs(90)
BATCH = np.arange(90) % 2


@pytest.fixture(params=[True, False], ids=["float64", "no float64"])
def strict(request, monkeypatch):
    monkeypatch.setattr(rules, "float64", request.param)
    log.clear()
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)
    assert log["widening copy to host", "_copy_from"] == 0


@pytest.mark.usefixtures("strict")
@pytest.mark.parametrize("estimator", [ct.ConditionalTSNE, ct.ConditionalLargeVis, ct.ConditionalUMAP])
@pytest.mark.parametrize("form", ["dense", "sparse", "aligned", "on the device"])
def test_estimators_fit(estimator, form):
    rows = {"sparse": sp.csr_array(X), "on the device": torch.tensor(X).float().to(SIM)}.get(form, X)
    prior = ct.LabelPrior(BATCH) + ct.ContinuousPrior(np.arange(90) % 7) if form == "on the device" else BATCH
    options = {
        "align": form in ("aligned", "on the device"),
        "max_iter": 8,
        "n_init": 2,
        "init": X[:, :2] * 3,
    }
    model = estimator(device=SIM, random_state=0, **options).fit(rows, prior)
    assert log["op", "index_select"] > 0
    assert label_purity(model.embedding_, BLOB, k=5) > 0.7
    assert model.transform(rows).shape == (90, 2)


@pytest.mark.usefixtures("strict")
@pytest.mark.parametrize("name", ["CTSNELoss", "SNELoss", "LargeVisLoss", "UMAPLoss"])
def test_a_float64_loss_moves_there(name):
    P, prior = ct.perplexity_affinities(X, 5), ct.ContinuousPrior(X[:, 0], n_knots=3)
    options = {"n_negatives": 200} if name in ("LargeVisLoss", "UMAPLoss") else {}
    y = torch.tensor(X[:, :2]).float()
    expected = getattr(ct, name)(P, prior, **options)(y).item()
    for loss in (
        getattr(ct, name)(P.to(SIM), prior, **options),
        getattr(ct, name)(P, prior, **options).to(SIM),
    ):
        assert loss(y.to(SIM)).item() == pytest.approx(expected, rel=1e-4)


def test_an_fft_step_seldom_waits_for_the_host():
    n = 12_000
    P = sp.diags_array([np.ones(n - 1, np.float32)] * 2, offsets=[1, -1])
    loss = ct.CTSNELoss(P, ct.LabelPrior(np.arange(n) % 40), backend="fft").to(SIM)
    y = torch.tensor(blobs(n, 2)[0]).float().to(SIM).requires_grad_()
    log.clear()
    loss(y).backward()
    assert 0 < sum(count for (kind, _), count in log.items() if kind == "wait") <= 8


def test_a_large_3d_map_gets_no_matrix():
    like = torch.empty((), device=SIM).expand(100_000, 3)
    assert ct.CTSNELoss(1 - np.eye(3)).backend_for(like) == ct.backends.BarnesHut()
