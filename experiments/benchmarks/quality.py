"""Scoring every contender's map against the same exact neighbours."""

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree
from sklearn.neighbors import NearestNeighbors

import torchctsne as ct

_K = 10


class Judge:
    def __init__(self, X: NDArray, with_kl: bool = True, exact: bool = True, n_rows: int = 10_000) -> None:
        """Recall is of `n_rows` rows. Unless `exact`, KL comes from the approximate search and the trees."""
        self.sample = np.random.default_rng(0).permutation(len(X))[:n_rows]
        search = NearestNeighbors(n_neighbors=_K + 1, algorithm="brute").fit(X)
        self.true = search.kneighbors(X[self.sample], return_distance=False)[:, 1:]
        trees = ct.backends.BarnesHut(theta=0 if exact else 0.5)
        self.loss = ct.CTSNELoss(ct.perplexity_affinities(X, exact=exact), backend=trees) if with_kl else None

    def recall(self, Y: NDArray) -> float:
        """The share of a row's 10 nearest neighbours that are among its 10 nearest in the map."""
        found = KDTree(Y).query(Y[self.sample], _K + 1)[1][:, 1:]
        return float((found[:, :, None] == self.true[:, None]).any(axis=2).mean())

    def kl(self, Y: NDArray) -> float:
        """KL(p‖q) over all pairs, against P at perplexity 30 on each row's exact 90 neighbours."""
        assert self.loss is not None
        return self.loss(torch.tensor(Y, dtype=torch.float64)).item()
