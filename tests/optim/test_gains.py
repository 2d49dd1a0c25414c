import numpy as np
import pytest
import torch

from torchctsne.optim import GainsSGD


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("strided", [False, True])
def test_steps_follow_the_rule(device, dtype, strided):
    rng = np.random.default_rng(0)
    y, velocity, gains = np.zeros((20, 2)), np.zeros((20, 2)), np.ones((20, 2))
    start = torch.zeros(2, 20, dtype=dtype, device=device).T
    parameter = torch.nn.Parameter(start if strided else start.contiguous())
    optimizer = GainsSGD([parameter], lr=0.7, momentum=0.6, min_gain=0.5, max_step=1.5, zoom=1e-4)
    for gradient in rng.normal(size=(30, 20, 2)):
        gains = np.where(velocity * gradient < 0, gains + 0.2, gains * 0.8).clip(0.5)
        velocity = 0.6 * velocity - 0.7 * gains * gradient
        velocity *= np.minimum(1, 1.5 / np.linalg.norm(velocity, axis=1, keepdims=True))
        y = y * (1 - np.clip(1e-4 * (y * gradient).sum(), -0.005, 0.005)) + velocity
        parameter.grad = torch.tensor(gradient).to(parameter)
        optimizer.step()
    np.testing.assert_allclose(parameter.detach().cpu(), y, atol=1e3 * torch.finfo(dtype).eps)


def test_it_resumes_from_its_state_and_takes_any_shape():
    def descend(parameters, optimizer, n_steps):
        for _ in range(n_steps):
            optimizer.zero_grad()
            sum((parameter - 3).square().sum() for parameter in parameters).backward()
            optimizer.step()

    whole, resumed = (
        [torch.zeros(shape, requires_grad=True) for shape in [(), (4,), (2, 3, 2)]] for _ in "ab"
    )
    descend(whole, GainsSGD(whole, lr=0.05), 100)
    descend(resumed, first := GainsSGD(resumed, lr=0.05), 5)
    second = GainsSGD(resumed, lr=9.0)
    second.load_state_dict(first.state_dict())
    descend(resumed, second, 95)
    for a, b in zip(whole, resumed, strict=True):
        assert torch.equal(a, b)
        assert (a - 3).abs().max() < 1e-2


def test_autograd_notices_a_step():
    y = torch.ones(4, 2, requires_grad=True)
    value = y.square().sum()
    value.backward(retain_graph=True)
    GainsSGD([y], lr=0.1).step()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        value.backward()


@pytest.mark.parametrize("option", [{"lr": 0}, {"momentum": 2}, {"max_step": -1}, {"min_gain": 0}])
def test_refusals(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        GainsSGD([torch.zeros(1)], **{"lr": 1, **option})
