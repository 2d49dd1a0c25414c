"""Figure 7 again, with β′ found by its gradient rather than by a sweep."""

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchctsne as ct
from experiments.drawing import POINT_SIZE, panels, side_legend
from experiments.reading import scores
from experiments.study import Report, Settings
from torchctsne import plot

_STARTS = [0.01, 0.1, 0.3, 0.6, 0.9]


def run(settings: Settings) -> Report:
    X, five, four = ct.datasets.make_synthetic(settings.pick(1000, quick=150), random_state=settings.seed)
    P, rows, paths, maps = ct.perplexity_affinities(X), [], {}, {}
    for first in settings.pick(_STARTS, quick=_STARTS[::4]):
        loss = ct.CTSNELoss(P, ct.LabelPrior(five, beta=first))
        start = ct.optim.descend(loss, ct.initial_embedding(X), max_iter=settings.pick(300, quick=40))
        Y, paths[first] = _with_beta(loss, start, first, settings.pick(1000, quick=10))
        last = paths[first][-1]
        maps[f"From β′ = {first:g} to {last:.2f}"] = Y.numpy()
        objectives = {"first objective": loss(start).item(), "last objective": loss(Y, beta=last).item()}
        rows.append({"first β′": first, "last β′": last} | objectives | scores(Y.numpy(), five, four))
    return Report(
        {"learned_beta": _draw(paths, maps, pd.Series(four, name="f₅₋₆"))},
        {"learned_beta": pd.DataFrame(rows)},
    )


def _with_beta(loss: ct.CTSNELoss, start: Tensor, first: float, n_steps: int) -> tuple[Tensor, list[float]]:
    """Descend in the map and in β′ together. A sigmoid keeps β′ between 0 and 1."""
    Y, logit = torch.nn.Parameter(start.clone()), torch.nn.Parameter(torch.tensor(first).logit())
    optimizer = torch.optim.Adam([{"params": [Y], "lr": 0.3}, {"params": [logit], "lr": 0.02}])
    path = []
    for _ in range(n_steps):
        optimizer.zero_grad()
        loss(Y, beta=logit.sigmoid()).backward()
        optimizer.step()
        path.append(logit.sigmoid().item())
    return Y.detach(), path


def _draw(paths: dict[float, list[float]], maps: dict, hidden: pd.Series) -> Figure:
    figure, ((curves, *map_axes),) = panels(1, 3)
    for first, path in paths.items():
        curves.plot(path, label=f"{first:g}")
    curves.set(title="β′ from each start", xlabel="step", yscale="log", box_aspect=1)
    side_legend(curves)
    titles = list(maps)
    plot.side_by_side(
        {title: maps[title] for title in (titles[0], titles[-1])}, hidden, axes=map_axes, size=POINT_SIZE
    )
    return figure
