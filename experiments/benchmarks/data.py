"""The rows that the benchmarks map."""

import gzip
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from sklearn.neighbors import NearestNeighbors


@dataclass(frozen=True)
class Workload:
    """The choices made on the command line."""

    data: Path | None = None
    sizes: tuple[int, ...] = (1000, 10_000, 70_000)
    threads: int = 2
    limit: float = 600  # seconds for one fit
    quick: bool = False  # tiny runs that only show that the benchmarks work
    table: Path | None = None  # a small CSV file with a column "batch"
    images: Path | None = None  # a folder with the four files of MNIST's format

    def rows(self, n_rows: int | None = None) -> tuple[NDArray, NDArray]:
        """The first rows of the file with their labels, or generated ones."""
        n_rows = n_rows or max(self.sizes)
        if self.data is None:
            return generate(n_rows)
        with np.load(self.data) as arrays:
            X = arrays["X"][:n_rows]
            return X, arrays["y"][:n_rows] if "y" in arrays else np.arange(len(X)) % 10

    def wide_rows(self) -> tuple[NDArray, NDArray]:
        """The images' pixels with their classes, or the other rows after a random layer of a network."""
        if self.images is None:
            X, labels = self.rows()
            weights = np.random.default_rng(0).standard_normal((X.shape[1], 784), np.float32)
            return np.maximum((X - X.mean(axis=0)) @ weights, 0), labels

        def read(kind: str, header: int) -> NDArray:
            files = (Path(self.images or "", f"{part}-{kind}-ubyte.gz") for part in ("train", "t10k"))
            return np.concatenate(
                [np.frombuffer(gzip.decompress(f.read_bytes())[header:], "u1") for f in files]
            )

        pixels, labels = read("images-idx3", 16), read("labels-idx1", 8)
        return pixels.reshape(len(labels), -1)[: max(self.sizes)].astype(np.float32), labels[
            : max(self.sizes)
        ]

    def grown(self, n_rows: int) -> tuple[NDArray, NDArray]:
        return grow(*self.rows(), n_rows)

    def table_in(self, folder: Path) -> Path:
        """The small table, or a generated one that is written to the folder."""
        if self.table is not None:
            return self.table.resolve()
        X, labels = generate(1200, 20, 3)
        table = pd.DataFrame(X).add_prefix("x").assign(batch=[f"batch {label}" for label in labels])
        table.to_csv(folder / "table.csv", index=False)
        return folder / "table.csv"


def grow(X: NDArray, labels: NDArray, n_rows: int) -> tuple[NDArray, NDArray]:
    """Any number of rows like X's: each blends one of them with three of its ten nearest neighbours.

    Each column then gets noise of 0.6 times its root mean square gap to the nearest neighbour.
    """
    nearest = NearestNeighbors(n_neighbors=10, algorithm="brute").fit(X).kneighbors(return_distance=False)
    rng = np.random.default_rng(0)
    rows = rng.integers(len(X), size=n_rows)
    blended = np.c_[rows, rng.permuted(nearest[rows], axis=1)[:, :3]]
    gaps = np.sqrt(np.square(X - X[nearest[:, 0]]).mean(axis=0))
    grown = (0.6 * gaps).astype(np.float32) * rng.standard_normal((n_rows, X.shape[1]), np.float32)
    for sources, weights in zip(blended.T, rng.dirichlet(np.ones(4), n_rows).T, strict=True):
        grown += weights[:, None] * X[sources]
    return grown, labels[rows]


def generate(n_rows: int, n_features: int = 50, n_classes: int = 10) -> tuple[NDArray, NDArray]:
    """Overlapping classes whose variance falls off along axes of their own, like principal components."""
    rng = np.random.default_rng(0)
    labels = rng.integers(n_classes, size=n_rows)
    X = np.empty((n_rows, n_features), np.float32)
    for label in range(n_classes):
        axes = np.linalg.qr(rng.normal(size=(n_features, n_features)))[0] / np.arange(1, n_features + 1)
        centre = rng.normal(size=n_features) / 4
        X[labels == label] = centre + rng.normal(size=((labels == label).sum(), n_features)) @ axes.T
    return X, labels


def generate_texts(
    n_texts: int, n_words: int = 30_000, n_topics: int = 20
) -> tuple[sparse.csr_matrix, NDArray]:
    """Counts of 100 words each, by Zipf's law. Half follow the topic's own order of the words."""
    rng = np.random.default_rng(0)
    topics = rng.integers(n_topics, size=n_texts)
    shares = 1 / np.arange(1, n_words + 1)
    words = rng.choice(n_words, (n_texts, 100), p=shares / shares.sum())
    orders = np.array([rng.permutation(n_words) for _ in range(n_topics)])
    words[:, 50:] = orders[topics[:, None], words[:, 50:]]
    entries = np.ones(words.size, np.float32), (np.arange(n_texts).repeat(100), words.ravel())
    return sparse.csr_matrix(entries, (n_texts, n_words)), topics
