"""What alignment did for each group of a prior, so that a new row with the same memberships can follow."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._inputs import as_matrix, on_host
from .._labels import as_numbers, label_name, one_hot
from ..alignment.additive import fit_effects
from ..priors.base import Prior
from ..priors.continuous import hat_memberships
from ..priors.factors import LABELS, MEMBERSHIPS, NUMBERS, Factor

Effect = tuple[str, list[Any], np.ndarray]
"""A factor's kind, its key in plain values, and the move of each of its groups."""


def describe_moves(prior: Prior, moves: np.ndarray) -> tuple[list[Effect], np.ndarray]:
    """Return each factor's effects, and what they add up to for each row."""
    tables, explained = fit_effects(moves, [factor.matrix for factor in prior._factors])
    keys = [
        list(map(label_name, factor.key)) if factor.kind == LABELS else factor.key
        for factor in prior._factors
    ]
    return [
        (factor.kind, key, table) for factor, key, table in zip(prior._factors, keys, tables, strict=True)
    ], explained


def moves_for(effects: list[Effect], y: Any, n_rows: int) -> np.ndarray:
    """The move of each row of a prior with the same parts. A label that is new has none.

    The numbers or memberships of a prior with one part may also be given as they are.
    """
    kinds = [kind for kind, *_ in effects]
    if isinstance(y, Prior):
        factors = y._factors
    elif kinds == [NUMBERS]:
        columns = as_numbers(y)
        factors = [Factor(NUMBERS, sp.csr_array((len(next(iter(columns.values()))), 0)), columns, [])]
    elif kinds == [MEMBERSHIPS]:
        factors = [Factor(MEMBERSHIPS, sp.csr_array(on_host(as_matrix(y, "y"))), {}, [])]
    else:
        factors = [Factor.of_labels(y)]
    if kinds != (given := [factor.kind for factor in factors]):
        raise ValueError(
            f"The fit's prior was of {' + '.join(kinds)}, and y is of {' + '.join(given)}. "
            "Build it in the same way from the new rows, or pass None."
        )
    if factors[0].matrix.shape[0] != n_rows:
        raise ValueError(
            f"y has {factors[0].matrix.shape[0]} rows and X has {n_rows}. Give one for each row."
        )
    pairs = zip(effects, factors, strict=True)
    return np.sum([_as_fitted(factor, key, len(table)) @ table for (_, key, table), factor in pairs], axis=0)


def _as_fitted(factor: Factor, key: list[Any], n_groups: int) -> sp.csr_array:
    """The new rows' memberships in the fit's groups."""
    if factor.kind == LABELS:
        known = {name: code for code, name in enumerate(key)}
        codes = np.array([known.get(label_name(label), -1) for label in factor.key])[factor.codes]
        return one_hot(codes, n_groups)
    found, expected = (
        (len(factor.columns), len(key)) if factor.kind == NUMBERS else (factor.matrix.shape[1], n_groups)
    )
    if found != expected:
        raise ValueError(f"The prior has {found} columns of {factor.kind}, but the fit's had {expected}.")
    return hat_memberships(list(factor.columns.values()), key) if factor.kind == NUMBERS else factor.matrix
