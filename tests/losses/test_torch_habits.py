"""A loss under torch's transforms, seeds, casts and states."""

import copy
import io
from pathlib import Path

import numpy as np
import pytest
import torch
from reference import random_affinities
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

import torchctsne as ct
from torchctsne.priors.within import PriorWithin

N = 60
RNG = np.random.default_rng(0)
P, MAPS = random_affinities(N), torch.tensor(RNG.normal(size=(3, N, 2)))
LABELS = ct.LabelPrior(np.arange(N) % 3)
MIXED = LABELS + ct.ContinuousPrior(RNG.normal(size=N), n_knots=3)
LOSSES = {
    "default": lambda: ct.CTSNELoss(P),
    "trees": lambda: ct.CTSNELoss(P, MIXED, backend="barnes_hut"),
    "dense": lambda: ct.CTSNELoss(P, MIXED, backend="dense"),
    "fft": lambda: ct.CTSNELoss(P, LABELS, backend="fft"),
    "sne": lambda: ct.SNELoss(P, LABELS),
    "largevis": lambda: ct.LargeVisLoss(P, MIXED),
    "umap": lambda: ct.UMAPLoss(P, LABELS),
    "exact umap": lambda: ct.UMAPLoss(P, LABELS, n_negatives="all"),
}
every_loss = pytest.mark.parametrize("name", LOSSES)


@pytest.fixture(autouse=True)
def fresh():
    with torch.random.fork_rng(devices=[]):
        yield
    torch.compiler.reset()


def seeded(function, *arguments):
    torch.manual_seed(0)
    return function(*arguments)


def gradient_and_value(loss, y):
    y = y.clone().requires_grad_()
    value = seeded(loss, y)
    return torch.autograd.grad(value, y)[0], value.detach()


@every_loss
def test_it_compiles_as_one_graph(name):
    loss = LOSSES[name]()
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    for y in MAPS[:2]:
        torch.testing.assert_close(gradient_and_value(compiled, y), gradient_and_value(loss, y))
    with pytest.raises(ValueError, match="NaN in row 0"):
        gradient_and_value(compiled, MAPS[0] * torch.nan)


@every_loss
def test_func_grad_and_vmap_give_the_eager_values(name):
    loss = LOSSES[name]()
    expected = tuple(map(torch.stack, zip(*(gradient_and_value(loss, y) for y in MAPS), strict=True)))
    both = torch.func.grad_and_value(
        lambda y: torch.func.functional_call(loss, dict(loss.named_buffers()), y)
    )
    torch.testing.assert_close(seeded(both, MAPS[0]), (expected[0][0], expected[1][0]))
    torch.testing.assert_close(seeded(torch.vmap(both), MAPS), expected)
    maps = MAPS.clone().requires_grad_()
    seeded(torch.vmap(loss), maps).sum().backward()
    torch.testing.assert_close(maps.grad, expected[0])


def test_second_derivatives_under_func_are_right_or_refused():
    def curvature(loss):
        return torch.func.grad(lambda y: torch.func.grad(loss)(y).square().sum())(MAPS[0])

    torch.testing.assert_close(
        curvature(ct.UMAPLoss(P, n_negatives=N)), curvature(ct.UMAPLoss(P, n_negatives="all"))
    )
    with pytest.raises(RuntimeError, match="no second derivative"):
        curvature(ct.CTSNELoss(P))


def test_keops_refuses_the_transforms():
    with pytest.raises(RuntimeError, match=r"KeOps cannot run under torch\.compile or torch\.func"):
        torch.func.grad(ct.CTSNELoss(P, backend="keops"))(MAPS[0])


def test_two_compiled_calls_draw_two_samples():
    loss = ct.UMAPLoss(P, random_state=0)
    twin = copy.deepcopy(loss)
    y = MAPS[0].clone().requires_grad_()
    twice = torch.compile(lambda y: torch.stack([loss(y), loss(y)]), fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(torch.cat([twice(y), twice(y)]), torch.stack([twin(y) for _ in range(4)]))


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpoint_replays_the_same_negatives(reentrant):
    loss, y = LOSSES["largevis"](), MAPS[0].clone().requires_grad_()
    seeded(lambda: checkpoint(loss, y, use_reentrant=reentrant)).backward()
    torch.testing.assert_close(y.grad, gradient_and_value(loss, y.detach())[0])
    assert loss(y) != loss(y)


def test_a_state_resumes_the_same_negatives():
    loss, other = ct.UMAPLoss(P, MIXED, random_state=0), ct.UMAPLoss(1 - np.eye(N), 3 * MIXED)
    loss(MAPS[0])
    torch.save(loss.state_dict(), file := io.BytesIO())
    expected = [loss(y) for y in MAPS]
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert [other(y) for y in MAPS] == expected


@every_loss
@pytest.mark.parametrize("narrow", [torch.bfloat16, torch.float16])
def test_a_narrow_cast_leaves_the_loss_whole(name, narrow):
    loss, y = LOSSES[name]().float(), MAPS[0].to(narrow)
    expected = seeded(loss, y)
    with torch.autocast("cpu", torch.bfloat16):
        assert seeded(torch.nn.Sequential(loss).to(narrow), y) == expected


def test_states_of_version_1_still_load():
    """This file stands for users' checkpoints. Never write it again."""
    saved = torch.load(Path(__file__).parents[1] / "fixtures" / "losses_v1.pt", weights_only=True)
    y = saved.pop("y")
    for title, entry in saved.items():
        name, prior = title.split()
        options = {"n_negatives": 2} if name in ("LargeVisLoss", "UMAPLoss") else {}
        loss = getattr(ct, name)(
            1 - np.eye(30), ct.LabelPrior(np.arange(30) % 2) if prior == "labels" else None, **options
        )
        loss.load_state_dict(entry["state"])
        assert loss(y).item() == pytest.approx(entry["value"], rel=1e-9)


def test_states_of_the_third_release_load_and_are_written_with_the_same_keys():
    """This file stands for users' checkpoints. Never write it again."""
    saved = torch.load(Path(__file__).parents[1] / "fixtures" / "losses_v3.pt", weights_only=True)
    y, labels = saved.pop("y"), ct.LabelPrior(np.arange(24) % 2)
    numbers = ct.ContinuousPrior(np.arange(24), n_knots=2)
    priors = {"labels": labels, "numbers": numbers, "sum": labels + numbers}
    priors["keep"] = PriorWithin(labels, np.arange(24) % 3)
    for title, entry in saved.items():
        name, prior = title.split()
        loss = getattr(ct, name)(1 - np.eye(24, dtype=np.float32), priors.get(prior))
        loss.load_state_dict(entry["state"])
        expected = {key: value for key, value in entry["state"].items() if key != "_within.a"}
        torch.testing.assert_close(dict(loss.state_dict()), expected)

        values = [loss(y).item(), *([] if prior == "none" else [loss(y, beta=0.6).item()])]
        if name != "SNELoss" and prior != "keep":  # That release's batches ignored the kept classes.
            batch = next(iter(loss.batches(6, random_state=1)))
            values.append(loss(y[batch.rows], batch=batch).item())
        assert values == pytest.approx(entry["values"][: len(values)], rel=1e-6)


def test_operators_declare_the_arguments_that_they_write():
    written = set()

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            given = (
                list(zip(operator._schema.arguments, args, copy.deepcopy(args), strict=False))
                if operator.namespace == "torchctsne"
                else []
            )
            result = operator(*args, **kwargs or {})
            for argument, value, before in given:
                if torch.is_tensor(value) and not torch.equal(value, before):
                    assert argument.alias_info.is_write
                    written.add(argument.name)
            return result

    sampled, batched = ct.UMAPLoss(P, random_state=0), ct.CTSNELoss(P)
    batch = next(iter(batched.batches(16)))
    with Watch():
        sampled(MAPS[0]), batched(MAPS[0][batch.rows], batch=batch)
    assert written == {"draws", "first", "others"}
