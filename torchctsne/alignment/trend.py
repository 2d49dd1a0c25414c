"""The effect of numbers or graded memberships, fitted within clusters.

Kinds of row often differ in a covariate, and a regression over all rows takes that for its effect. Within a
cluster there is one kind. The clusters are found again after each fit, as the effect blurs them.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.stats import rankdata

from .._arrays import squared_lengths
from .._kmeans import cluster
from .._labels import UNKNOWN
from .additive import fit_effects
from .evidence import beyond_chance
from .geometry import means_by

_ROWS = 6000
_ROUNDS = 8
_ROWS_PER_CLUSTER = 60
_MOST_CLUSTERS = 40
_CLEARLY_LESS = 0.96  # of a sum of squares
_ONE_SIGMA = 0.68
_STRAY = 9  # times the usual squared distance from a cluster's middle, in the covariate's ranks


class _Fit(NamedTuple):
    effects: np.ndarray
    trend: np.ndarray  # of each row, from its cluster's mean
    residuals: np.ndarray


def fit_trend(
    X: np.ndarray, design: sp.csr_array, numbers: np.ndarray, classes: np.ndarray | None
) -> np.ndarray:
    """The effect of each column of the design, within clusters and kept classes. All 0 if it may be chance.

    `numbers` are the covariates themselves, of which memberships have none.
    """
    rng = np.random.default_rng(0)
    rows = rng.permutation(len(X))[:_ROWS]
    X, design, ranks = X[rows], design[rows], rankdata(numbers[rows], axis=0)
    classes = np.full(len(rows), UNKNOWN) if classes is None else classes[rows]
    n_clusters = min(len(rows) // _ROWS_PER_CLUSTER + 1, _MOST_CLUSTERS)

    def fitted_from(effects: np.ndarray) -> _Fit:
        for _ in range(_ROUNDS):
            cells = cluster(X - design @ effects, n_clusters, rng)
            clusters = np.unique(cells + n_clusters * classes, return_inverse=True)[1]
            members = np.where(_is_stray(ranks, clusters), UNKNOWN, clusters)
            (effects,) = fit_effects(X, [design], given=members)
        trend, rows = (each - means_by(clusters, each)[clusters] for each in (design @ effects, X))
        return _Fit(effects, trend, rows - trend)

    # A strong trend cuts the first clusters across itself, and hides. The regression over all rows finds it.
    (overall,) = fit_effects(X - X.mean(axis=0), [design])
    from_none, from_overall = fitted_from(0 * overall), fitted_from(overall)
    is_hidden = np.square(from_overall.residuals).sum() < _CLEARLY_LESS * np.square(from_none.residuals).sum()
    effects, trend, residuals = from_overall if is_hidden else from_none
    # A trend of mere chance would only part equal rows.
    return effects * beyond_chance(np.square(trend).sum(axis=0), residuals, design.shape[1]).any()


def _is_stray(ranks: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """Rows of another kind. Their leverage would tilt the fit, which would bring in more of them."""
    squares = squared_lengths(ranks - means_by(clusters, ranks)[clusters])
    usual = pd.Series(squares).groupby(clusters).quantile(_ONE_SIGMA).to_numpy()
    return squares > _STRAY * np.maximum(usual[clusters], np.quantile(squares, _ONE_SIGMA))
