"""Appendix B: the same prior in t-SNE, LargeVis and UMAP, and a grid over UMAP's two free weights."""

from itertools import product

import pandas as pd
from matplotlib.figure import Figure

import torchctsne as ct
from experiments.drawing import panels, recoloured, side_legend
from experiments.reading import scores
from experiments.study import Report, Settings
from torchctsne.datasets import make_synthetic

ALPHAS = [1.0, 2.0, 5.0, 20.0]
BETAS = [0.01, 0.1, 0.3, 1.0]
# More than UMAP's usual 15, so that more edges cross the labels and tie the hidden clusters together.
UMAP_NEIGHBOURS = 50


def run(settings: Settings) -> Report:
    X, five, four = make_synthetic(settings.pick(1000, quick=150), random_state=settings.seed)
    methods = {
        "ct-SNE": ct.ConditionalTSNE(n_init=settings.restarts, **settings.fit),
        "Conditioned LargeVis": ct.ConditionalLargeVis(**settings.fit),
        "Reweighted UMAP": ct.ConditionalUMAP(**settings.fit),
        f"The same, {UMAP_NEIGHBOURS} neighbours": ct.ConditionalUMAP(
            n_neighbors=UMAP_NEIGHBOURS, **settings.fit
        ),
    }
    maps = {title: method.fit_transform(X, five) for title, method in methods.items()}
    table = pd.DataFrame({"map": title} | scores(Y, five, four) for title, Y in maps.items())

    def umap_scores(alpha: float, beta: float) -> dict[str, float]:
        umap = ct.ConditionalUMAP(n_neighbors=UMAP_NEIGHBOURS, alpha=alpha, beta=beta, **settings.fit)
        return {"α": alpha, "β": beta} | scores(umap.fit_transform(X, five), five, four)

    weights = settings.pick(product(ALPHAS, BETAS), quick=product([1.0, 5.0], [0.01]))
    grid = pd.DataFrame(umap_scores(alpha, beta) for alpha, beta in weights)
    return Report(
        figures={
            "relatives": recoloured(maps, pd.Series(five, name="f₁₋₄"), pd.Series(four, name="f₅₋₆")),
            "umap_grid": draw_grid(grid),
        },
        tables={"relatives": table, "umap_grid": grid},
    )


def draw_grid(grid: pd.DataFrame) -> Figure:
    """Each score against β, with one line for each α."""
    figure, (axes,) = panels(1, 2)
    for ax, (score, title) in zip(
        axes, {"mixing": "Mixing of f₁₋₄", "purity": "Purity of f₅₋₆"}.items(), strict=True
    ):
        for alpha, line in grid.groupby("α"):
            ax.plot(line["β"], line[score], marker="o", label=f"α = {alpha:g}")
        ax.set(title=title, xlabel="β", xscale="log", ylim=(-0.05, 1.2))
    side_legend(axes[-1])
    return figure
