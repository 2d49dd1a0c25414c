"""Reading a map without eyes: its two scores, and the clusters that an analyst would select."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.cluster import HDBSCAN

from torchctsne.metrics import label_mixing, label_purity


def scores(Y: NDArray, known: Any, hidden: Any) -> dict[str, float]:
    """How well the known labels are mixed, and how well the hidden ones show."""
    return {"mixing": label_mixing(Y, known, within=hidden), "purity": label_purity(Y, hidden)}


def visible_clusters(Y: NDArray, smallest_share: float) -> list[NDArray[np.bool_]]:
    """A mask for each dense group that holds at least this share of the points, largest first."""
    smallest = max(2, round(smallest_share * len(Y)))
    found = HDBSCAN(min_cluster_size=smallest, min_samples=min(smallest, 10), copy=True).fit_predict(Y)
    return sorted((found == cluster for cluster in range(found.max() + 1)), key=np.sum, reverse=True)
