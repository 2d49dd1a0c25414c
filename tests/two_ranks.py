"""One rank of the run that test_distributed.py starts twice: `two_ranks.py RANK FOLDER`."""

import os
import pickle
import sys
from copy import deepcopy
from pathlib import Path
from unittest.mock import patch

import numpy as np
import scipy.sparse as sp
import torch
import torch.distributed as dist
from reference import blobs
from sklearn.base import clone

import torchctsne as ct
from torchctsne._ranks import Ranks, _without_preemption
from torchctsne.losses.ctsne import divergence_from
from torchctsne.optim import levels

X, BLOB = blobs(701)
LARGE = blobs(10_001)[0]  # it gets the approximate search, and its points are renumbered
BATCH = np.arange(701) % 3
CASES = {
    "barnes_hut": ({}, "barnes_hut"),
    "dense, asymmetric": ({"symmetric": False}, "dense"),
    "histogram, revised": (
        {"labels": BATCH, "same_label_weight": 0.1},
        ct.backends.BarnesHut(0.5, "histogram"),
    ),
    "any prior": ({}, "barnes_hut"),
    "undivided back end": ({}, ct.backends.Dense().__call__),
}


def evaluate(case, group=None, share_p=True, X=X):
    options, backend = CASES[case]
    P = ct.perplexity_affinities(X, process_group=group if share_p else None, **options)
    y = torch.tensor(X[:, :2], requires_grad=True)
    prior = ct.LabelPrior(np.arange(len(X)) % 3)
    prior = prior + ct.ContinuousPrior(X[:, 2]) if case == "any prior" else prior
    value = ct.CTSNELoss(P, prior, backend=backend, process_group=group)(y, 2.0)
    value.backward()
    return value.item(), y.grad.numpy(), P.to_scipy()


class Model(torch.nn.Module):
    def __init__(self, rows):
        super().__init__()
        torch.manual_seed(0)
        self.rows, self.network = torch.tensor(rows).float(), torch.nn.Linear(5, 2)
        self.loss = ct.CTSNELoss(ct.perplexity_affinities(rows), ct.LabelPrior(np.arange(len(rows)) % 3))

    def forward(self, batch=None):
        return self.loss(self.network(self.rows if batch is None else self.rows[batch.rows]), batch=batch)


def under_ddp(rank):
    """A loss of each rank's own rows, and then the same loss with other batches on each."""
    own, shared = Model(X[: 150 + 50 * rank]), Model(X)
    values = own().item(), torch.nn.parallel.DistributedDataParallel(own)(None).item()
    batch = next(iter(shared.loss.batches(32)))
    wrapped = torch.nn.parallel.DistributedDataParallel(shared)
    wrapped(batch).backward()
    return values, batch.rows.tolist(), shared.network.weight.grad.tolist()


def fit_on_levels(group=None):
    with patch.object(levels, "LARGE", 60):
        model = ct.ConditionalTSNE(process_group=group, random_state=0).fit(X, BATCH)
    return model.embedding_, model.kl_divergence_


def halved(group=None):
    """The sample of a P that is stored by halves, its sums, and the whole of it."""
    with patch("torchctsne.affinity.perplexity._HALVED_FROM", 0):
        P = ct.perplexity_affinities(LARGE, 5, process_group=group)
    sample = P.thinned()
    value = divergence_from(P, ct.CTSNELoss(sample, process_group=group), torch.from_numpy(LARGE[:, :2]))
    return sample.to_scipy(), value, P


def gradient_of_beta(group=None):
    loss = ct.CTSNELoss(
        ct.perplexity_affinities(X, 5), ct.LabelPrior(BATCH), backend="dense", process_group=group
    )
    y, beta = torch.from_numpy(X[:, :2]), torch.tensor(0.3, dtype=torch.float64)
    return torch.func.grad(lambda beta: loss(y, beta=beta))(beta).item()


def captured_in_a_kernel():
    width = torch.ones((), requires_grad=True)
    ct.CTSNELoss(1 - np.eye(9), kernel=lambda d2: 1 / (width + d2), process_group="world")(torch.eye(9, 2))


def message_of(call):
    try:
        call()
    except (RuntimeError, ValueError) as error:
        return str(error)
    return None


def main(rank, folder):
    dist.init_process_group("gloo", f"file://{folder}/meeting", rank=rank, world_size=2)
    results = {case: evaluate(case, dist.group.WORLD) for case in CASES}
    results["large"] = evaluate("barnes_hut", "world", X=LARGE)
    sample, value, P = halved("world")
    results["halved"] = sample, value, P.to_scipy() if rank == 0 else None  # which needs no other rank
    results["one is exact"] = (
        ct.perplexity_affinities(LARGE, 5, exact=rank == 1, process_group="world").to_scipy().sum()
    )
    results["whole P"] = evaluate("barnes_hut", "world", share_p=False)
    model = ct.ConditionalTSNE(process_group="world", random_state=rank).fit(X, BATCH)
    results["fit"] = model.embedding_, model.kl_divergence_, model.cross_label_share_
    model.set_params(callbacks=(lambda step, *_: step == 3) if rank == 0 else None)
    results["stopped"] = model.fit(X).n_iter_
    results["different data"] = message_of(lambda: model.fit(X + rank))
    results["forgot the group"] = message_of(
        lambda: ct.CTSNELoss(ct.perplexity_affinities(X, process_group="world"))
    )
    loss = deepcopy(ct.CTSNELoss(1 - np.eye(9), process_group=dist.group.WORLD))
    results["different maps"] = message_of(lambda: loss(torch.eye(9, 2) + rank))
    results["other state"] = message_of(
        lambda: ct.CTSNELoss(1 - np.eye(9)).load_state_dict(loss.state_dict())
    )
    own_rows, one_hot = X + np.arange(5) * rank, sp.csr_array(np.eye(9)[(np.arange(40) + rank) % 9])
    results["different rows"] = [
        message_of(lambda: ct.perplexity_affinities(own_rows, process_group="world")),
        message_of(lambda: model.fit(one_hot)),
        message_of(lambda: ct.CTSNELoss(1 + rank * np.eye(9, k=1), process_group="world")),
        message_of(
            lambda: ct.CTSNELoss(
                1 - np.eye(9), ct.LabelPrior(np.arange(9) % (2 + rank)), process_group="world"
            )
        ),
    ]
    results["levels"] = fit_on_levels("world")
    threads = Ranks.of("world")._gloo_threads
    with _without_preemption(threads):
        during = set(map(os.sched_getscheduler, threads)) if threads else None
    results["scheduling"] = during, set(map(os.sched_getscheduler, threads)) if threads else None
    results["ddp"] = under_ddp(rank)
    learnable = torch.nn.PReLU()
    results["learnable"] = message_of(
        lambda: ct.CTSNELoss(1 - np.eye(9), kernel=learnable, process_group="world")
    )
    results["captured"] = message_of(captured_in_a_kernel)
    results["beta"] = gradient_of_beta("world")
    model = clone(model.set_params(process_group=dist.group.WORLD))
    (folder / f"{rank}.pickle").write_bytes(pickle.dumps(results))

    model.set_params(callbacks=lambda step, *_: os._exit(9) if (rank, step) == (1, 5) else None).fit(X)


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
