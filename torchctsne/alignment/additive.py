"""The part of the rows that a sum of one effect for each group explains: a ridge regression."""

import numpy as np
import scipy.sparse as sp

from .._labels import one_hot

_MOST_SWEEPS = 300  # of conjugate gradients, which is exact after as many as there are groups
_TOLERANCE = 1e-14  # of the first squared residual
_RIDGE = 1.0  # rows' worth of weight on no effect, which settles groups that are tiny or confounded


def fit_effects(
    X: np.ndarray, designs: list[sp.csr_array], given: np.ndarray | None = None
) -> list[np.ndarray]:
    """Regress X on all the designs at once, and return the effects of each.

    With the codes of `given` classes, the effects are those within classes (analysis of covariance). What
    either could explain goes to the classes, and rows without a class do not count.
    """
    design = sp.csr_array(sp.hstack(designs, format="csr"))
    n_members = np.maximum(np.bincount(design.indices, minlength=design.shape[1]), 1)
    ridge = _RIDGE * design.power(2).sum(axis=0) / n_members
    if given is not None:
        classes = one_hot(given, given.max() + 1)
        design = sp.csr_array(
            sp.diags_array(classes.sum(axis=1)) @ sp.hstack([design, classes], format="csr")
        )
        ridge = np.r_[ridge, np.zeros(classes.shape[1])]
    gram = sp.csr_array(design.T @ design + sp.diags_array(ridge + 1e-300))
    effects = _conjugate_gradients(gram, design.T @ X).astype(X.dtype)
    return np.split(effects, np.cumsum([part.shape[1] for part in designs]))[:-1]


def explained(designs: list[sp.csr_array], effects: list[np.ndarray]) -> np.ndarray:
    """The sum of each row's effects."""
    return sum(design.astype(table.dtype) @ table for design, table in zip(designs, effects, strict=True))  # type: ignore[return-value]


def _conjugate_gradients(matrix: sp.csr_array, residual: np.ndarray) -> np.ndarray:
    """Solve for all columns side by side, with Jacobi's preconditioner."""
    diagonal = matrix.diagonal()[:, None]
    solution, direction = np.zeros_like(residual), residual / diagonal
    error = first_error = (residual * direction).sum(axis=0)
    for _ in range(_MOST_SWEEPS):
        if (error <= _TOLERANCE * first_error).all():
            break
        change = matrix @ direction
        length = error / ((direction * change).sum(axis=0) + 1e-300)
        solution, residual = solution + length * direction, residual - length * change
        before, error = error, (residual**2 / diagonal).sum(axis=0)
        direction = residual / diagonal + error / (before + 1e-300) * direction
    return solution
