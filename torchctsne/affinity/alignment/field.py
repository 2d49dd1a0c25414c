"""Closing the gaps that one shift per label leaves, by moves that vary smoothly within each label."""

import numpy as np
import scipy.sparse as sp
import torch
from scipy.cluster.hierarchy import fcluster, ward

from ..._compiled import for_blocks
from ..neighbours import nearest_neighbours
from .graphs import closeness, members_of, membership, sparse_rows, squared_lengths

K = 15
OWN = 10
STEPS = 8
GATE = 1.0
GLOBAL = 2
LOCAL = 4
FAM = 2
JS = 1.0
LAM = 0.1
DEN = 2
MIX = 0.0
END = 2
ENDSTEPS = 8


def close_gaps(X, codes, shifts, reach, rng):
    X = X.copy()
    own = _own_graph(X, codes, reach)
    for _ in range(GLOBAL):
        X += _step(X, codes, own, reach, rng, 0)
    for _ in range(LOCAL):
        X += _step(X, codes, own, reach, rng, STEPS)
    if len(shifts) > 2:
        tree = ward(shifts)
        for count in (8, 4, 2):
            if count < len(shifts):
                families = (fcluster(tree, count, "maxclust") - 1)[codes]
                graph = _own_graph(X, families, reach)
                for _ in range(FAM):
                    X += _step(X, families, graph, reach, rng, STEPS)
    for _ in range(END):
        X += _step(X, codes, own, reach, rng, ENDSTEPS)
    return X


def _own_graph(X, codes, reach):
    indices, weights = np.full((len(X), OWN + 1), -1), np.zeros((len(X), OWN + 1), np.float32)
    indices[:, 0], weights[:, 0] = np.arange(len(X)), 1
    squares = np.full((len(X), OWN), np.inf, np.float32)
    for members in members_of(codes):
        if k := min(OWN, len(members) - 1):
            found = nearest_neighbours(torch.from_numpy(X[members]), k)
            indices[members, 1 : k + 1], squares[members, :k] = members[found.indices], found.distances**2
    floor = np.minimum(squares[:, :1], np.quantile(squares[:, 0], 0.9, method="lower")).clip(max=1e20)
    weights[:, 1:] = closeness(squares - floor, reach).clip(max=1) * (squares >= 0)
    weights[:, 1:] = closeness(np.maximum(squares - floor, 0), reach)
    graph = sparse_rows(indices, weights, len(X))
    graph = graph.maximum(graph.T)
    return sp.csr_array(graph / graph.sum(axis=1)[:, None])


def _smooth(graph, values, steps):
    for _ in range(steps):
        values = graph @ values
    return values


def _step(X, codes, own, reach, rng, steps):
    indices, _ = nearest_neighbours(torch.from_numpy(X), min(K, len(X) - 1), groups=codes)
    links = sparse_rows(indices, np.ones(indices.shape, np.float32), len(X))
    pairs = links.multiply(links.T).tocoo()
    i, j = pairs.row, pairs.col
    clean = _smooth(own, X, DEN)
    gaps = np.concatenate(for_blocks(lambda b: squared_lengths(clean[i[b]] - clean[j[b]]), len(i), 2048))
    w = closeness(gaps, GATE * reach)
    if steps:
        smooth = lambda v: _smooth(own, v, steps)
    else:
        M = membership(codes)
        smooth = lambda v: (M @ v / np.bincount(codes)[:, None].astype(np.float32))[codes]
    density = smooth(np.bincount(i, w, len(X)).astype(np.float32)[:, None])[:, 0] + 1e-9
    W = sp.csr_array((w * density[i] / (density[i] + density[j]), (i, j)), shape=pairs.shape)
    Z = X + MIX * (clean - X)
    pulls = W @ Z - W.sum(axis=1)[:, None] * Z
    field = smooth(pulls)
    if JS:
        signs = rng.choice(np.float32([-1, 1]), (len(X), 16))
        noise = squared_lengths(smooth(signs * np.sqrt(squared_lengths(pulls))[:, None])) / 16
        field *= np.maximum(1 - JS * noise / (squared_lengths(field) + 1e-30), 0)[:, None]
    return field / (density + LAM)[:, None]
