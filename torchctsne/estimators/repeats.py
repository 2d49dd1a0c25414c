"""Rows that repeat."""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .._compiled import for_blocks
from .._inputs import Matrix, Rows, on_host


def fingerprints(rows: Rows) -> np.ndarray:
    """A number for each row, which equal rows share. A matrix product might round them differently."""
    weights, size = np.random.default_rng(0).random(rows.shape[1]), 2**16 // rows.shape[1] + 64
    rows = sp.csr_array(rows) if sp.issparse(rows) else rows
    return np.concatenate(for_blocks(lambda block: (rows[block] * weights).sum(axis=1), rows.shape[0], size))


def shuffle_repeats(y: Tensor, X: Matrix, are_fixed: np.ndarray | None = None) -> Tensor:
    """Shuffle the places of rows that are equal, unless they are fixed.

    Such rows are interchangeable, but under a prior they feel other forces if their labels differ. Where
    they have drawn together, that alone would sort them by label.
    """
    rows, rng = on_host(X), np.random.default_rng(0)
    prints = fingerprints(rows)
    if are_fixed is not None:
        prints = np.where(
            are_fixed, len(prints) + np.arange(len(prints)), np.unique(prints, return_inverse=True)[1]
        )
    in_order, order = prints.argsort(kind="stable"), rng.permutation(len(prints))
    shuffled = order[prints[order].argsort(kind="stable")]
    # Equal sums can come of unequal rows, when one column is so large that the others round away.
    moving = in_order != shuffled
    if moving.any():
        differ = (rows[in_order[moving]] != rows[shuffled[moving]]).sum(axis=1) > 0
        moving &= ~np.isin(prints[in_order], prints[in_order[moving][differ]])
    source = np.arange(len(prints))
    source[in_order[moving]] = shuffled[moving]
    return y[torch.from_numpy(source)]
