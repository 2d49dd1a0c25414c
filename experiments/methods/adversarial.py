"""The paper's non-linear baseline: an auto-encoder whose code hides the labels from an adversary."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss

HIDDEN_UNITS = 32
BATCH_SIZE = 128
# An adversary that lags behind is fooled by a code that merely moves the labels around.
ADVERSARY_STEPS = 3


def censored_code(X: NDArray, labels: NDArray, *, weight: float, n_steps: int, seed: int) -> NDArray:
    """Train on reconstruction error minus ``weight`` times the adversary's loss, and return the code of X."""
    data = torch.tensor(X, dtype=torch.float32)
    classes = torch.tensor(np.unique(labels, return_inverse=True)[1])
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        encoder = _train_encoder(data, classes, weight, n_steps)
    return encoder(data).detach().numpy()


def _train_encoder(data: Tensor, classes: Tensor, weight: float, n_steps: int) -> nn.Module:
    n_rows, width = data.shape
    # A code of fixed scale cannot hide the labels by shrinking, or baffle the adversary by growing.
    encoder = nn.Sequential(_network(width, width), nn.BatchNorm1d(width, affine=False))
    decoder = _network(width, width)
    adversary = _network(width, int(classes.max()) + 1)
    coder_optimizer = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], lr=3e-3, fused=True)
    adversary_optimizer = torch.optim.Adam(adversary.parameters(), lr=1e-2, fused=True)

    for _ in range(n_steps):
        batch = torch.randint(n_rows, (BATCH_SIZE,))
        code = encoder(data[batch])
        for _ in range(ADVERSARY_STEPS):
            _descend(adversary_optimizer, cross_entropy(adversary(code.detach()), classes[batch]))
        secrecy = cross_entropy(adversary(code), classes[batch])
        _descend(coder_optimizer, mse_loss(decoder(code), data[batch]) - weight * secrecy)
    return encoder.eval()


def _network(n_in: int, n_out: int) -> nn.Module:
    return nn.Sequential(nn.Linear(n_in, HIDDEN_UNITS), nn.ReLU(), nn.Linear(HIDDEN_UNITS, n_out))


def _descend(optimizer: torch.optim.Optimizer, loss: Tensor) -> None:
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
