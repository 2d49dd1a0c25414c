"""Other libraries' searches for each row's neighbours."""

from typing import Any

import numpy as np

NEIGHBOURS = 90  # as at perplexity 30


def faiss_hnsw(X: Any, threads: int, metric: str) -> np.ndarray:
    import faiss

    index = faiss.IndexHNSWFlat(X.shape[1], 16)
    index.hnsw.efSearch = NEIGHBOURS + 1
    index.add(X)
    return index.search(X, NEIGHBOURS + 1)[1]


def nn_descent(X: Any, threads: int, metric: str) -> np.ndarray:
    from pynndescent import NNDescent

    return NNDescent(X, metric, n_neighbors=NEIGHBOURS + 1, n_jobs=threads).neighbor_graph[0]


def brute_force(X: Any, threads: int, metric: str) -> np.ndarray:
    from sklearn.neighbors import NearestNeighbors

    search = NearestNeighbors(n_neighbors=NEIGHBOURS, algorithm="brute", metric=metric, n_jobs=threads)
    return search.fit(X).kneighbors(return_distance=False)
