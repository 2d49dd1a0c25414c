"""Groups of labels that have mixed with each other.

Such labels find all their neighbours in each other. They are linked to the rest only if they count as one.
"""

import numpy as np
import torch
from scipy.cluster.hierarchy import fcluster, ward
from scipy.spatial.distance import pdist

from ..neighbours import nearest_neighbours
from .geometry import membership, sparse_rows, squared_distances

_NEIGHBOURS = 15
_FOUNDERS = 128  # the largest labels; clustering takes their number squared, so the others only join


def find_families(X: np.ndarray, codes: np.ndarray, count: int) -> np.ndarray:
    """Return each row's family, of `count` or fewer: labels are kin if their neighbours' labels are alike."""
    indices, _ = nearest_neighbours(torch.from_numpy(X), min(_NEIGHBOURS, len(X) - 1))
    labels = membership(codes)
    founders = np.argsort(-np.bincount(codes), kind="stable")[:_FOUNDERS]
    neighbours = sparse_rows(indices, np.ones(indices.shape), len(X))
    met = (labels @ neighbours @ labels[founders].T).toarray()
    profiles = np.sqrt(met / np.maximum(met.sum(axis=1, keepdims=True), 1))  # for Hellinger's distance
    of_founder = fcluster(ward(pdist(profiles[founders])), count, "maxclust")
    of_label = of_founder[squared_distances(profiles, profiles[founders]).argmin(axis=1)]
    return np.unique(of_label, return_inverse=True)[1][codes]
