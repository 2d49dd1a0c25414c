"""Direct float64 formulas to test against. They share no code with the package."""

import numpy as np


def blobs(n_points, n_features=5, n_blobs=3, seed=0, gap=4.0):
    rng = np.random.default_rng(seed)
    blob = rng.integers(n_blobs, size=n_points)
    centres = gap * rng.normal(size=(n_blobs, n_features))
    return centres[blob] + rng.normal(size=(n_points, n_features)), blob


def hidden_blobs(n_points, n_blobs=6, seed=0):
    """Blobs that only a descent can find: the two leading principal components are noise."""
    rng = np.random.default_rng(seed)
    blob = rng.permutation(n_points) % n_blobs
    corners = 6 * np.eye(n_blobs)[blob] + 0.3 * rng.normal(size=(n_points, n_blobs))
    return np.c_[corners, rng.uniform(-5.5, 5.5, (n_points, 2))], blob


def random_affinities(n_points, seed=0):
    rng = np.random.default_rng(seed)
    P = rng.random((n_points, n_points)) * (rng.random((n_points, n_points)) < 0.3)
    P = P + P.T
    np.fill_diagonal(P, 0)
    return P / P.sum()


def pair_weights(labels, beta):
    """α′ or β′ for each pair, with α′ such that the mean over pairs is 1 (Eq. 4)."""
    same = np.equal.outer(labels, labels)
    rho = same[~np.eye(len(labels), dtype=bool)].mean()
    return np.where(same, (1 - beta * (1 - rho)) / rho, beta)


def student(y, tail=1.0):
    """Each pair's offset, its kernel, and minus the derivative of the log kernel in d²."""
    offsets = y[:, None] - y
    base = 1 + np.square(offsets).sum(axis=-1) / tail
    k = base**-tail
    np.fill_diagonal(k, 0)
    return offsets, k, 1 / base


def conditional_kl(P, y, w=1.0, tail=1.0, exaggeration=1.0):
    """KL(p‖r) from its definition, and the paper's gradient."""
    offsets, k, slope = student(y, tail)
    r = w * k / (w * k).sum()
    edges = P > 0
    value = (P[edges] * np.log(P[edges] / r[edges])).sum()
    value -= (exaggeration - 1) * (P[edges] * np.log(k[edges])).sum()
    return value, 4 * np.einsum("ij,ijd->id", (exaggeration * P - r) * slope, offsets)


def repulsion(y, w=1.0, tail=1.0):
    """The gradient of log Σ w k."""
    offsets, k, slope = student(y, tail)
    return -4 * np.einsum("ij,ijd->id", w * k * slope, offsets) / (w * k).sum()


def relative_error(found, expected):
    found = found.detach().cpu().numpy() if hasattr(found, "detach") else found
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)
