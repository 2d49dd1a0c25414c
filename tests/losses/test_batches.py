import copy

import numpy as np
import pytest
import torch
from reference import blobs, relative_error
from torch.utils.data import DataLoader

import torchctsne as ct
from torchctsne.metrics import label_mixing, label_purity

N = 120
X = blobs(N)[0]
P, Y = ct.perplexity_affinities(X, 8), torch.tensor(X[:, :2])
PRIORS = {
    "none": None,
    "labels": ct.LabelPrior(np.arange(N) % 3, beta=0.1),
    "rare": ct.LabelPrior(np.arange(N) // 2, beta=0.1),
    "sum": ct.ContinuousPrior(X[:, 3], n_knots=4) + ct.LabelPrior(np.arange(N) % 5),
}
NAMES = ["CTSNELoss", "LargeVisLoss", "UMAPLoss"]


def make(name, prior="labels", **options):
    return getattr(ct, name)(
        P, PRIORS[prior], **({} if name == "CTSNELoss" else {"n_negatives": "all", "eps": 0.3}) | options
    )


def rows_of(batches):
    return [batch.rows.tolist() for batch in batches]


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("name", NAMES)
def test_the_mean_of_batch_gradients_is_the_full_gradient(name, prior):
    loss, y, values, gradients = make(name, prior), Y.clone().requires_grad_(), [], []
    for epoch in range(100):
        for batch in loss.batches(40, random_state=epoch):
            assert len(batch.rows) <= 80
            values.append(loss(y[batch.rows], 2.0, batch=batch))
            gradients.append(torch.autograd.grad(values[-1], y)[0])
    gradients, full = torch.stack(gradients), torch.autograd.grad(loss(y, 2.0), y)[0]
    noise = gradients.std(dim=0).norm() / len(gradients) ** 0.5
    assert (gradients.mean(dim=0) - full).norm() < 1.25 * noise < 0.3 * full.norm()
    assert torch.stack(values).mean().item() == pytest.approx(loss(y, 2.0).item(), rel=0.02)


def test_rare_mates_are_in_every_batch():
    labels = np.arange(2000) // 2
    loss = ct.UMAPLoss(ct.fuzzy_affinities(blobs(2000)[0]), ct.LabelPrior(labels))
    for batch in loss.batches(16, random_state=0):
        rows = np.unique(batch.rows)
        assert len(rows) - len(set(labels[rows])) >= 3


@pytest.mark.parametrize("name", NAMES)
def test_a_network_places_unseen_rows(name):
    rows, known, hidden = ct.datasets.make_synthetic(1500, random_state=0)
    seen, unseen = torch.from_numpy(rows).split(1000)
    graph = ct.fuzzy_affinities(seen, 50) if name == "UMAPLoss" else ct.perplexity_affinities(seen)
    loss = getattr(ct, name)(graph, ct.LabelPrior(known[:1000]))
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        network = torch.nn.Sequential(torch.nn.Linear(10, 64), torch.nn.ReLU(), torch.nn.Linear(64, 2))
        optimizer = torch.optim.Adam(network.parameters(), lr=0.01)
        for _ in range(40):
            for batch in loss.batches(128):
                optimizer.zero_grad()
                loss(network(seen[batch.rows]), batch=batch).backward()
                optimizer.step()
    placed = network(unseen).detach()
    assert min(label_mixing(placed, known[1000:]), label_purity(placed, hidden[1000:])) > 0.9


@pytest.mark.filterwarnings("ignore:.*(fork|worker)")
def test_batches_follow_a_seed_and_feed_workers():
    loss = make("CTSNELoss")
    with torch.random.fork_rng(devices=[]):
        epochs = [rows_of(loss.batches(16)) for seed in (0, 0, 1) if torch.manual_seed(seed)]
        loader = DataLoader(loss.batches(16), batch_size=None, num_workers=2)
        first, second = rows_of(loader), rows_of(loader)
    assert epochs[0] == epochs[1] != epochs[2]
    assert len({*map(tuple, first + second)}) == 2 * len(loader) == 16
    fixed = loss.batches(16, random_state=3)
    assert rows_of(DataLoader(fixed, batch_size=None, num_workers=2)) == rows_of(fixed)


@pytest.mark.parametrize("name", NAMES)
def test_a_state_resumes_and_moves(name, device):
    loss = make(name, "sum", **({} if name == "CTSNELoss" else {"random_state": 0}))
    *earlier, batch = loss.batches(20)
    for other in earlier:
        loss(Y[other.rows].requires_grad_(), batch=other)
    resumed = make(name, "sum")
    resumed.load_state_dict(copy.deepcopy(loss.state_dict()))
    if name != "CTSNELoss":
        assert rows_of(resumed.batches(20)) == rows_of(loss.batches(20))
    ours, theirs = (Y[batch.rows].to(place).requires_grad_() for place in ("cpu", device))
    loss(ours, batch=batch).backward()
    resumed.to(device)(theirs, batch=batch).backward()
    assert relative_error(theirs.grad, ours.grad.numpy()) < 1e-9


@pytest.mark.parametrize("name", NAMES)
def test_refusals(name):
    loss = make(name)
    batch = next(iter(loss.batches(10, random_state=0)))
    with pytest.raises(ValueError, match=r"the batch has 20 rows.*batch\.rows"):
        loss(Y, batch=batch)
    with pytest.raises(ValueError, match="not of this loss's rows"):
        getattr(ct, name)(ct.perplexity_affinities(X[::-1], 8))(Y[batch.rows], batch=batch)
    with pytest.raises(ValueError, match="size"):
        loss.batches(1)
