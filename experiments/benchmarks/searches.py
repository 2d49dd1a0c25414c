"""The peers of `shapes`: libraries that map rows, and libraries that find each row's neighbours."""

import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

NEIGHBOURS = 90  # as at perplexity 30

_WARM_UP_ROWS = 5000  # enough for umap-learn to compile its approximate search


def pacmap(X: Any, threads: int, **settings: Any) -> np.ndarray:
    from pacmap import PaCMAP

    return PaCMAP(**settings).fit_transform(X)


def umap_learn(X: Any, threads: int, **settings: Any) -> np.ndarray:
    from umap import UMAP

    return UMAP(n_jobs=threads, **settings).fit_transform(X)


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


class Peer(NamedTuple):
    run: Callable[..., np.ndarray]
    module: str


PEERS = {
    "PaCMAP": Peer(pacmap, "pacmap"),
    "umap-learn": Peer(umap_learn, "umap"),
    "faiss": Peer(faiss_hnsw, "faiss"),
    "pynndescent": Peer(nn_descent, "pynndescent"),
    "scikit-learn": Peer(brute_force, "sklearn"),
}


def send_timed(to: Connection, name: str, X: Any, threads: int, settings: dict[str, Any]) -> None:
    """A first, untimed call leaves imports and compilation out."""
    PEERS[name].run(X[: _WARM_UP_ROWS if name == "umap-learn" else 1000], threads, **settings)
    with threadpool_limits(threads):
        start = time.perf_counter()
        result = PEERS[name].run(X, threads, **settings)
    to.send((time.perf_counter() - start, result))
