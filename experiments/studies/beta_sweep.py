"""Figure 7: the objective and its terms as β′ goes from 0.01 to 1, which is t-SNE."""

import pandas as pd
import torch
from matplotlib.figure import Figure
from numpy.typing import NDArray

import torchctsne as ct
from experiments.drawing import POINT_SIZE, panels, side_legend
from experiments.reading import scores
from experiments.study import Report, Settings
from torchctsne import plot
from torchctsne.datasets import make_synthetic

BETAS = [0.01, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0]


def run(settings: Settings) -> Report:
    X, five, four = make_synthetic(settings.pick(1000, quick=150), random_state=settings.seed)
    P = ct.perplexity_affinities(X)
    betas = settings.pick(BETAS, quick=[0.01, 0.3, 1.0])
    tsne = ct.ConditionalTSNE(n_init=settings.restarts, **settings.fit)
    maps = {beta: tsne.set_params(beta=beta).fit_transform(X, five) for beta in betas}

    table = pd.DataFrame(
        {"β′": beta} | exact_terms(P, ct.LabelPrior(five, beta=beta), Y) | scores(Y, five, four)
        for beta, Y in maps.items()
    )
    return Report({"beta_sweep": draw(table.set_index("β′"), maps, four)}, {"beta_sweep": table})


def exact_terms(P: ct.Affinities, prior: ct.LabelPrior, Y: NDArray) -> dict[str, float]:
    """Eq. 5 and its summands, over all pairs."""
    kl, log_o, constant = map(float, ct.CTSNELoss(P, prior, backend="dense").terms(torch.from_numpy(Y)))
    return {"objective": kl + log_o + constant, "t-SNE term": kl, "prior term": log_o, "constant": constant}


def draw(table: pd.DataFrame, maps: dict[float, NDArray], four: NDArray) -> Figure:
    """The curves, the map with the lowest objective, and the map with the strongest prior."""
    figure, ((objective, terms), map_axes) = panels(2, 2)
    objective.plot(table["objective"], marker=".", color="black")
    objective.set(title="Objective", xlabel="β′", box_aspect=1)
    for term in ["t-SNE term", "prior term", "constant"]:
        terms.plot(table[term], marker=".", label=term)
    terms.set(title="Its summands", xlabel="β′", box_aspect=1)
    side_legend(terms)

    best, strongest = table["objective"].idxmin(), table.index.min()
    shown = {f"Lowest objective, β′ = {best:g}": maps[best], f"β′ = {strongest:g}": maps[strongest]}
    plot.side_by_side(shown, pd.Series(four, name="f₅₋₆"), axes=map_axes, size=POINT_SIZE)
    return figure
