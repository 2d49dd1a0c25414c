"""The generated set of the paper's Figure 9, on which no linear projection can remove the labels."""

import numpy as np
from numpy.typing import NDArray

N_CLUSTERS = 10
N_FEATURES = 5
# The paper gives none of these three lengths.
CENTRE_SPREAD = 2.0
SPLIT_DISTANCE = 1.0
CLUSTER_SPREAD = 0.1


def make_split_clusters(n_samples: int, seed: int) -> tuple[NDArray, NDArray, NDArray]:
    """Ten clusters, each with a fifth of its points set off along an axis of its own choosing.

    Returns the data, each point's cluster, and whether it is in the small part.
    """
    rng = np.random.default_rng(seed)
    centres = rng.normal(scale=CENTRE_SPREAD, size=(N_CLUSTERS, N_FEATURES))
    axes = np.eye(N_FEATURES)[rng.integers(N_FEATURES, size=N_CLUSTERS)]
    place_in_cluster, cluster = np.divmod(rng.permutation(n_samples), N_CLUSTERS)
    is_small = place_in_cluster % 5 == 0
    noise = rng.normal(scale=CLUSTER_SPREAD, size=(n_samples, N_FEATURES))
    return centres[cluster] + SPLIT_DISTANCE * is_small[:, None] * axes[cluster] + noise, cluster, is_small
