"""One rank of the run that test_distributed.py starts twice: `two_ranks.py RANK FOLDER`."""

import os
import pickle
import sys
from copy import deepcopy
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from reference import blobs
from sklearn.base import clone

import torchctsne as ct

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
    "undivided back end": ({}, ct.backends.Dense().__call__),
}


def evaluate(case, group=None, share_p=True, X=X):
    options, backend = CASES[case]
    P = ct.perplexity_affinities(X, process_group=group if share_p else None, **options)
    y = torch.tensor(X[:, :2], requires_grad=True)
    value = ct.CTSNELoss(P, ct.LabelPrior(np.arange(len(X)) % 3), backend=backend, process_group=group)(
        y, 2.0
    )
    value.backward()
    return value.item(), y.grad.numpy(), P.to_scipy()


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
    learnable = torch.nn.PReLU()
    results["learnable"] = message_of(
        lambda: ct.CTSNELoss(1 - np.eye(9), kernel=learnable, process_group="world")
    )
    model = clone(model.set_params(process_group=dist.group.WORLD))
    (folder / f"{rank}.pickle").write_bytes(pickle.dumps(results))

    model.set_params(callbacks=lambda step, *_: os._exit(9) if (rank, step) == (1, 5) else None).fit(X)


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
