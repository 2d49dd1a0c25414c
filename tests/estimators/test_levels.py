"""The descent from coarse to fine. It is made to start at few rows, so that the tests are quick."""

import numpy as np
import pytest
import torch
from reference import conditional_kl

import torchctsne as ct
from torchctsne.metrics import label_mixing, label_purity, neighbours_kept
from torchctsne.optim import levels

X, KNOWN, HIDDEN = ct.datasets.make_synthetic(3000, random_state=0)

pytestmark = pytest.mark.filterwarnings("ignore:Next to no neighbours")


@pytest.fixture
def from_rows(monkeypatch):
    return lambda n_rows: monkeypatch.setattr(levels, "LARGE", n_rows)


@pytest.mark.parametrize("labels", [None, KNOWN], ids=["plain", "labels"])
def test_the_map_is_as_good_as_from_one_level(labels, from_rows):
    flat = ct.ConditionalTSNE(random_state=0).fit(X, labels)
    from_rows(3000)
    model = ct.ConditionalTSNE(random_state=0).fit(X, labels)
    Y = model.embedding_
    assert not np.array_equal(Y, flat.embedding_)
    assert model.kl_divergence_ < flat.kl_divergence_ + 0.1
    assert neighbours_kept(X, Y, KNOWN) > neighbours_kept(X, flat.embedding_, KNOWN) - 0.02
    assert label_purity(Y, HIDDEN) > 0.99
    assert label_mixing(Y, KNOWN, within=HIDDEN) > label_mixing(flat.embedding_, KNOWN, within=HIDDEN) - 0.04
    np.testing.assert_array_equal(ct.ConditionalTSNE(random_state=0, n_jobs=3).fit_transform(X, labels), Y)


def test_the_divergence_is_that_from_the_whole_of_p(from_rows, device):
    from_rows(100)
    model = ct.ConditionalTSNE(
        random_state=0, max_iter=130, early_iter=10, backend="dense", device=device, beta=0.5
    )
    Y = model.fit_transform(X[:200], KNOWN[:200])
    loss = ct.CTSNELoss(ct.perplexity_affinities(X[:200]), ct.LabelPrior(KNOWN[:200], 0.5), backend="dense")
    assert model.kl_divergence_ == pytest.approx(loss(torch.tensor(Y)).item(), abs=1e-4)


@pytest.mark.parametrize("stop", [5, 160, 220])
def test_a_callback_sees_all_rows_on_every_level_and_may_stop_there(stop, from_rows):
    from_rows(100)
    seen = []
    model = ct.ConditionalTSNE(3, random_state=0, callbacks=lambda step, _, Y: seen.append(Y) or step == stop)
    Y = model.fit_transform(X[:1000])
    assert model.n_iter_ == len(seen) == stop
    np.testing.assert_array_equal(Y, seen[-1])
    assert len(np.unique(Y, axis=0)) == pytest.approx({5: 16, 160: 125, 220: 1000}[stop], rel=0.4)
    P = ct.perplexity_affinities(X[:1000]).to_dense().double().numpy()
    assert model.kl_divergence_ == pytest.approx(conditional_kl(P, Y.astype(float))[0], abs=0.01)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ct.LabelPrior(np.arange(300) // 2, alpha=3, beta=0.2),
        lambda: ct.ContinuousPrior(X[:300, 0]) + 2 * ct.LabelPrior(KNOWN[:300]),
        lambda: ct.MembershipPrior(np.eye(5)[KNOWN[:300]] * (np.arange(300) < 3)[:, None] + np.eye(300, 5)),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_any_prior_keeps_its_weights_among_the_leaders(make, from_rows):
    prior, rows = make(), torch.arange(10, 300, 7)
    i = torch.arange(len(rows))
    torch.testing.assert_close(prior.subset(rows.numpy())(i[:, None], i), prior(rows[:, None], rows))
    from_rows(300)
    assert np.isfinite(ct.ConditionalTSNE(random_state=0).fit_transform(X[:300], prior)).all()


def test_a_users_back_end_gets_every_point(from_rows):
    from_rows(100)
    sizes, trees = set(), ct.backends.BarnesHut()
    ct.ConditionalTSNE(backend=lambda y, *rest: sizes.add(len(y)) or trees(y, *rest), max_iter=200).fit(
        X[:120]
    )
    assert sizes == {120}
