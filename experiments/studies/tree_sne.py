"""Tree-SNE: a stack of 1-D maps with ever heavier tails, each started from the last and clustered."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from sklearn.metrics import normalized_mutual_info_score
from sklearn.neighbors import kneighbors_graph

import torchctsne as ct
from experiments.data.digits import sample_digits
from experiments.drawing import side_legend
from experiments.study import Report, Settings

LIGHTEST_TAIL, HEAVIEST_TAIL = 1.0, 0.2
# Points cannot pass each other on a line, so clusters need lasting exaggeration to stay whole.
EXAGGERATION = 12.0


def run(settings: Settings) -> Report:
    X, digit = sample_digits(settings.pick(1000, quick=150), settings.seed)
    tails = np.geomspace(LIGHTEST_TAIL, HEAVIEST_TAIL, settings.pick(12, quick=3))
    levels = grow(X, tails, settings)
    clusterings = [cluster(level) for level in levels]
    table = pd.DataFrame(
        {
            "tail": tails,
            "clusters": [found.max() + 1 for found in clusterings],
            "NMI with the digits": [normalized_mutual_info_score(digit, found) for found in clusterings],
        }
    )
    return Report({"tree_sne": draw(levels, table, digit)}, {"tree_sne": table})


def grow(X: NDArray, tails: NDArray, settings: Settings) -> list[NDArray]:
    """The maps from the root up. The perplexity falls with the tail, so that small clusters come loose."""
    levels: list[NDArray] = []
    for tail in tails:
        tsne = ct.ConditionalTSNE(
            n_components=1,
            kernel=ct.StudentT(tail),
            perplexity=np.sqrt(len(X)) ** tail,
            exaggeration=EXAGGERATION,
            init=levels[-1] if levels else "pca",
            **settings.fit,
        )
        levels.append(tsne.fit_transform(X))
    return levels


def cluster(level: NDArray) -> NDArray:
    """The connected parts of the graph of mutual neighbours, whose number need not be chosen."""
    graph = kneighbors_graph(level, n_neighbors=round(2 * np.log(len(level))))
    return connected_components(graph.minimum(graph.T), directed=False)[1]


def draw(levels: list[NDArray], table: pd.DataFrame, digit: pd.Series) -> Figure:
    figure = Figure(figsize=(9.0, 4.2), layout="constrained")
    ax = figure.subplots()
    for height, level in enumerate(levels):
        position = (level - level.min()) / np.ptp(level)
        marks = ax.scatter(position, np.full(len(level), height), c=digit, cmap="tab10", marker="|", s=150)
    ticks = [f"{tail:.2f} ({count})" for tail, count in zip(table["tail"], table["clusters"], strict=True)]
    ax.set_yticks(range(len(levels)), ticks)
    ax.set(xticks=[], xlabel="Position in the 1-D map", ylabel="Tail (clusters found)")
    side_legend(ax, *marks.legend_elements(), title="digit")
    return figure
