"""Figure 6: factor the research area out of a bibliographic network, and name the clusters that emerge.

The network is generated, with planted areas and topics, unless ``--network`` names a folder.
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import torchctsne as ct
from experiments.data.network import Network, generate_network, read_network
from experiments.drawing import recoloured
from experiments.methods.deepwalk import deepwalk
from experiments.reading import visible_clusters
from experiments.study import Report, Settings
from torchctsne.metrics import label_mixing, label_purity, rank_features

MOST_CLUSTERS = 8
TERMS_PER_CLUSTER = 3


def run(settings: Settings) -> Report:
    if settings.network:
        network = read_network(settings.network)
    else:
        network = generate_network(settings.pick(2000, quick=150), settings.seed)
    papers = network.papers
    X = deepwalk(network.graph(), walks_per_node=settings.pick(10, quick=1), seed=settings.seed)[
        : len(papers)
    ]

    tsne = ct.ConditionalTSNE(**settings.fit)
    maps = {"t-SNE": tsne.fit_transform(X), "ct-SNE given the area": tsne.fit_transform(X, papers["area"])}
    clusters = visible_clusters(maps["ct-SNE given the area"], smallest_share=0.02)[:MOST_CLUSTERS]
    topics = describe(clusters, network)

    selection = pd.Series(None, index=papers.index, dtype=object, name="ct-SNE cluster")
    for number, cluster in enumerate(clusters, start=1):
        selection[cluster] = number
    figure = recoloured(maps, papers["area"], selection)
    figure.suptitle(f"The network in {settings.network.name}" if settings.network else "A generated network")

    scores = pd.DataFrame({"map": list(maps)})
    scores["mixing of areas"] = [label_mixing(Y, papers["area"]) for Y in maps.values()]
    if "topic" in papers:
        scores["purity of planted topics"] = [label_purity(Y, papers["topic"]) for Y in maps.values()]
    return Report({"bibliography": figure}, {"bibliography": scores, "bibliography_topics": topics})


def describe(clusters: list[NDArray[np.bool_]], network: Network) -> pd.DataFrame:
    """Each cluster's size, how far one area dominates it, and the terms that set it apart."""
    has_term, terms = network.incidence(network.terms, "term")
    rows = [
        (
            number,
            cluster.sum(),
            network.papers["area"][cluster].value_counts(normalize=True).max(),
            ", ".join(terms[rank_features(has_term, cluster).nlargest(TERMS_PER_CLUSTER).index]),
        )
        for number, cluster in enumerate(clusters, start=1)
    ]
    return pd.DataFrame(rows, columns=["cluster", "papers", "share of largest area", "top terms"])
