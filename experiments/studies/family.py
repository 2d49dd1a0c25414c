"""The family without a prior, on scikit-learn's digits: its members, and what each parameter does."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from sklearn.decomposition import PCA
from sklearn.manifold import Isomap, LocallyLinearEmbedding

import torchctsne as ct
from experiments.data.digits import sample_digits
from experiments.drawing import map_rows
from experiments.study import Report, Settings
from torchctsne.metrics import continuity, label_purity, trustworthiness

PERPLEXITIES = [2, 10, 30, 100, 300]
TAILS = [100, 5, 1, 0.7, 0.5]
EXAGGERATIONS = [1, 4, 12, 30]
GRAPH_NEIGHBOURS = 15


def run(settings: Settings) -> Report:
    X, digit = sample_digits(settings.pick(1000, quick=150), settings.seed)
    return members(X, digit, settings) | sweeps(X, digit, settings) | exaggerations(X, digit, settings)


def members(X: NDArray, digit: pd.Series, settings: Settings) -> Report:
    """The three neighbour embeddings beside three older methods."""
    family = {
        "SNE": original_sne(X, n_steps=settings.pick(300, quick=10)),
        "Symmetric SNE": tsne(X, settings, kernel=ct.Gaussian()),
        "t-SNE": tsne(X, settings),
    }
    classics = classic_maps(X, settings.seed)
    figure = map_rows((family, digit), (classics, digit))
    return Report({"family": figure}, {"family": quality(X, digit, family | classics)})


def sweeps(X: NDArray, digit: pd.Series, settings: Settings) -> Report:
    """t-SNE with other perplexities, and with other tails."""
    perplexities, tails = settings.pick((PERPLEXITIES, TAILS), quick=([5], [0.5]))
    by_perplexity = {f"Perplexity {value}": tsne(X, settings, perplexity=value) for value in perplexities}
    by_tail = {f"Tail {value}": tsne(X, settings, kernel=ct.StudentT(value)) for value in tails}
    figure = map_rows((by_perplexity, digit), (by_tail, digit))
    return Report({"family_sweeps": figure}, {"family_sweeps": quality(X, digit, by_perplexity | by_tail)})


def exaggerations(X: NDArray, digit: pd.Series, settings: Settings) -> Report:
    """The way from t-SNE to Laplacian eigenmaps."""
    eigenmap = laplacian_eigenmap(X)
    maps = {
        f"Exaggeration {value}": tsne(X, settings, exaggeration=value)
        for value in settings.pick(EXAGGERATIONS, quick=[30])
    }
    maps["Laplacian eigenmaps"] = eigenmap
    table = quality(X, digit, maps)
    table["variance in the eigenmap"] = [variance_explained(Y, eigenmap) for Y in maps.values()]
    return Report({"family_exaggeration": map_rows((maps, digit))}, {"family_exaggeration": table})


def quality(X: NDArray, digit: pd.Series, maps: dict[str, NDArray]) -> pd.DataFrame:
    rows = [
        (title, trustworthiness(X, Y), continuity(X, Y), label_purity(Y, digit)) for title, Y in maps.items()
    ]
    return pd.DataFrame(rows, columns=["map", "trustworthiness", "continuity", "purity"])


def tsne(X: NDArray, settings: Settings, **options: Any) -> NDArray:
    return ct.ConditionalTSNE(**options, **settings.fit).fit_transform(X)


def original_sne(X: NDArray, n_steps: int) -> NDArray:
    """SNE has a loss but no estimator, so this is the training loop that a user would write."""
    loss = ct.SNELoss(ct.perplexity_affinities(X, symmetric=False))
    Y = torch.nn.Parameter(ct.initial_embedding(X))
    optimizer = torch.optim.Adam([Y], lr=0.1)
    for _ in range(n_steps):
        optimizer.zero_grad()
        loss(Y).backward()
        optimizer.step()
    return Y.detach().numpy()


def classic_maps(X: NDArray, seed: int) -> dict[str, NDArray]:
    methods = {
        "PCA": PCA(n_components=2, random_state=seed),
        "Isomap": Isomap(n_neighbors=GRAPH_NEIGHBOURS, eigen_solver="dense"),
        "LLE": LocallyLinearEmbedding(n_neighbors=GRAPH_NEIGHBOURS, eigen_solver="dense"),
    }
    return {title: method.fit_transform(X) for title, method in methods.items()}


def laplacian_eigenmap(X: NDArray) -> NDArray:
    """The eigenvectors of D − P, the matrix that attraction alone applies to a small map."""
    P = ct.perplexity_affinities(X).to_dense().double().numpy()
    return np.linalg.eigh(np.diag(P.sum(axis=1)) - P).eigenvectors[:, 1:3]


def variance_explained(Y: NDArray, eigenmap: NDArray) -> float:
    """The share of the map that is a linear image of the eigenvectors, which have no scale of their own."""
    centred = Y - Y.mean(axis=0, dtype=np.float64)
    return float(np.square(eigenmap.T @ centred).sum() / np.square(centred).sum())
