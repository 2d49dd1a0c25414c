"""An image encoder trained on mini-batches, with and without a known nuisance as its prior."""

from itertools import chain, islice, repeat

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

import torchctsne as ct
from experiments.data.digits import sample_digits
from experiments.drawing import recoloured
from experiments.reading import scores
from experiments.study import Report, Settings

_LIGHTS = ("even", "from the left", "from above")


def run(settings: Settings) -> Report:
    """Light the digits in three ways. The encoder never gets the light of an image that it places."""
    pixels, digit = sample_digits(settings.pick(1797, quick=150), settings.seed)
    light, ramp = (
        np.arange(len(pixels)) % len(_LIGHTS),
        np.tile(np.linspace(24, 0, 8, dtype=np.float32), (8, 1)),
    )
    images = torch.tensor(
        (pixels.reshape(-1, 8, 8) + np.stack([0 * ramp, ramp, ramp.T])[light])[:, None] / 16
    )
    seen = len(images) * 2 // 3
    rows, known = images[:seen].flatten(1), light[:seen]
    losses = {
        "t-SNE loss": ct.CTSNELoss(ct.perplexity_affinities(rows)),
        "ct-SNE loss given the light": ct.CTSNELoss(
            ct.perplexity_affinities(ct.align_labels(rows, known)), ct.LabelPrior(known, beta=0.3)
        ),
    }
    maps = {title: _train(loss, images[:seen], images[seen:], settings) for title, loss in losses.items()}
    unseen = pd.Series(np.take(_LIGHTS, light[seen:]), name="light"), digit[seen:]
    table = pd.DataFrame([{"unseen images": title} | scores(Y, *unseen) for title, Y in maps.items()])
    return Report({"encoder": recoloured(maps, *unseen)}, {"encoder": table})


def _train(loss: ct.CTSNELoss, seen: Tensor, unseen: Tensor, settings: Settings) -> NDArray:
    n_steps = settings.pick(1000, quick=5)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(settings.seed)
        encoder = nn.Sequential(
            nn.Conv2d(1, 16, 3),
            nn.ReLU(),
            nn.Flatten(),
            nn.Linear(16 * 36, 128),
            nn.ReLU(),
            nn.Linear(128, 2),
        )
        optimizer = torch.optim.Adam(encoder.parameters(), lr=0.01)
        schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, n_steps)
        for batch in islice(chain.from_iterable(repeat(loss.batches(128))), n_steps):
            optimizer.zero_grad()
            loss(encoder(seen[batch.rows]), batch=batch).backward()
            optimizer.step()
            schedule.step()
    return encoder(unseen).detach().numpy()
