"""Figures 1 and 2: factor out one generated clustering, the other, and both."""

import pandas as pd
from numpy.typing import NDArray

import torchctsne as ct
from experiments.drawing import laplacian_curves, recoloured
from experiments.reading import visible_clusters
from experiments.study import Report, Settings
from torchctsne.datasets import make_synthetic
from torchctsne.metrics import label_mixing, label_purity, rank_features


def run(settings: Settings) -> Report:
    X, five, four = make_synthetic(settings.pick(1000, quick=150), random_state=settings.seed)
    labels = pd.DataFrame({"f₁₋₄": five, "f₅₋₆": four})
    priors = {"f₁₋₄": labels["f₁₋₄"], "f₅₋₆": labels["f₅₋₆"], "f₁₋₆": labels}

    tsne = ct.ConditionalTSNE(n_init=settings.restarts, **settings.fit)
    maps = {"t-SNE": tsne.fit_transform(X)}
    maps |= {f"ct-SNE given {name}": tsne.fit_transform(X, prior) for name, prior in priors.items()}

    scores = [
        {"map": title}
        | {f"mixing of {name}": label_mixing(Y, labels[name]) for name in labels}
        | {f"purity of {name}": label_purity(Y, labels[name]) for name in labels}
        | leading_dimensions(X, Y)
        for title, Y in maps.items()
    ]
    return Report(
        figures={
            "synthetic": recoloured(maps, labels["f₁₋₄"], labels["f₅₋₆"]),
            "synthetic_laplacian": laplacian_curves(maps, priors),
        },
        tables={"synthetic": pd.DataFrame(scores)},
    )


def leading_dimensions(X: NDArray, Y: NDArray) -> dict[str, str | float]:
    """The top-ranked dimension of each cluster in the map, counted from 1 as in the paper."""
    clusters = visible_clusters(Y, smallest_share=0.08)
    representatives = sorted(rank_features(X, cluster).index[0] + 1 for cluster in clusters)
    return {
        "clusters": len(clusters),
        "top dimension of each": ", ".join(map(str, representatives)) or "none",
    }
