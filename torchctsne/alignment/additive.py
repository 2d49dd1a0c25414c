"""The part of the rows that a sum of one effect for each group explains."""

import numpy as np
import scipy.sparse as sp

_SWEEPS = 30  # of conjugate gradients, which is exact after as many as there are groups
_RIDGE = 1.0  # rows' worth of weight on no effect, which settles groups that are tiny or confounded


def fit_effects(X: np.ndarray, matrices: list[sp.csr_array]) -> tuple[list[np.ndarray], np.ndarray]:
    """Regress X on all the memberships at once. Return each matrix's effects, and their sum for each row."""
    design = sp.csr_array(sp.hstack(matrices, format="csr"))
    weights = design.power(2).sum(axis=0)
    n_members = np.maximum(np.bincount(design.indices, minlength=len(weights)), 1)
    ridge = (_RIDGE * weights / n_members + 1e-300)[:, None]
    gram, diagonal = design.T @ design, weights[:, None] + ridge
    residual = design.T @ X
    effects, direction, before = np.zeros_like(residual), np.zeros_like(residual), np.ones(X.shape[1])
    for _ in range(_SWEEPS):  # all columns side by side
        now = (residual * (residual / diagonal)).sum(axis=0)
        direction = residual / diagonal + now / (before + 1e-300) * direction
        change = gram @ direction + ridge * direction
        length = now / ((direction * change).sum(axis=0) + 1e-300)
        effects, residual, before = effects + length * direction, residual - length * change, now
    effects = effects.astype(X.dtype)
    cuts = np.cumsum([matrix.shape[1] for matrix in matrices])[:-1]
    return np.split(effects, cuts), design.astype(X.dtype) @ effects
