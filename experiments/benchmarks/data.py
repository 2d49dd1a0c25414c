"""The rows that the benchmarks map."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Workload:
    """The choices made on the command line."""

    data: Path | None = None
    sizes: tuple[int, ...] = (1000, 10_000, 70_000)
    threads: int = 2
    limit: float = 600  # seconds for one fit
    quick: bool = False  # tiny runs that only show that the benchmarks work

    def rows(self, n_rows: int | None = None) -> tuple[NDArray, NDArray]:
        """The first rows of the file with their labels, or generated ones."""
        n_rows = n_rows or max(self.sizes)
        if self.data is None:
            return generate(n_rows)
        with np.load(self.data) as arrays:
            X = arrays["X"][:n_rows]
            return X, arrays["y"][:n_rows] if "y" in arrays else np.arange(len(X)) % 10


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
