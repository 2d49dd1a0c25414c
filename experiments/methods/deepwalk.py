"""DeepWalk (Perozzi et al. 2014): skip-gram on random walks through a graph."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

DIMENSIONS = 64
WALK_LENGTH = 80
WINDOW = 10


def deepwalk(graph: sparse.csr_array, *, walks_per_node: int, seed: int) -> NDArray[np.float32]:
    """One vector for each node of an undirected graph in which every node has a neighbour."""
    from gensim.models import Word2Vec  # optional, and only one study needs it

    walks = random_walks(graph, walks_per_node, np.random.default_rng(seed))
    # With more than one worker, the result would depend on how the threads are scheduled.
    model = Word2Vec(
        walks.tolist(),
        vector_size=DIMENSIONS,
        window=WINDOW,
        sg=1,
        min_count=1,
        epochs=1,
        workers=1,
        seed=seed,
    )
    # gensim reads an integer as a position in its own order, unless it is a known key, as all of these are.
    return model.wv[list(range(graph.shape[0]))]


def random_walks(graph: sparse.csr_array, walks_per_node: int, rng: np.random.Generator) -> NDArray[np.intp]:
    """Uniform walks from every node, one to a row, in random order."""
    degrees = np.diff(graph.indptr)
    steps = [rng.permutation(np.repeat(np.arange(graph.shape[0]), walks_per_node))]
    while len(steps) < WALK_LENGTH:
        here = steps[-1]
        steps.append(graph.indices[graph.indptr[here] + rng.integers(degrees[here])])
    return np.column_stack(steps)
