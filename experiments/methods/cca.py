"""The paper's two linear baselines: remove labels from the data by canonical correlation analysis."""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg


def canonical_directions(X: NDArray, labels: NDArray) -> tuple[NDArray, NDArray]:
    """Every canonical correlation of X with the one-hot labels, highest first, and its direction as a column.

    scikit-learn's CCA stops at the number of labels, and the baselines need the directions beyond it.
    """
    centred = X - X.mean(axis=0, dtype=np.float64)
    one_hot = (labels[:, None] == np.unique(labels)).astype(np.float64)
    explained = one_hot @ linalg.lstsq(one_hot, centred)[0]
    squared, directions = linalg.eigh(explained.T @ explained, centred.T @ centred)
    return np.sqrt(squared[::-1].clip(0, 1)), directions[:, ::-1] * np.sqrt(len(X))


def null_space_projection(X: NDArray, labels: NDArray) -> NDArray:
    """The data without its correlated directions, of which at most d − 2 can go."""
    _, directions = canonical_directions(X, labels)
    n_removed = min(len(np.unique(labels)) - 1, X.shape[1] - 2)
    return X @ linalg.null_space(directions[:, :n_removed].T)


def least_correlated_projection(X: NDArray, labels: NDArray) -> NDArray:
    """The data along its two least correlated directions."""
    _, directions = canonical_directions(X, labels)
    return X @ directions[:, -2:]
