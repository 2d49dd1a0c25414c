"""The arrangement that an estimator's `layout` draws its map towards."""

import numpy as np
import torch
from torch import Tensor

from .._compiled import for_blocks, serial_blas
from .._inputs import Matrix, on_host
from ..affinity.graph import Affinities
from ..affinity.initial import initial_embedding, principal_components
from ..alignment.additive import explained, fit_effects
from ..alignment.conditioning import Conditioning
from ..alignment.geometry import centre_and_unit, squared_distances, standardise
from ..neighbours import as_measured
from ..priors.base import Prior, known_factors
from .settings import Settings

_COLUMNS = 64  # wider or sparse rows stand in by so many principal components
_OUTLYING = 30  # times the usual row's distance from the middle
_LANDMARKS = 64
_SMACOF_ROUNDS = 5
_FARTHEST = 3  # times a long distance between landmarks, so that an outlier does not set the scale


def layout_target(
    settings: Settings,
    Z: Matrix,
    P: Affinities,
    start: Tensor,
    prior: Prior | None,
    conditioning: Conditioning,
) -> Tensor:
    """A given first map, or else a map of the rows' distances. Both are free of the prior's effects."""

    def free_of_prior(rows: np.ndarray) -> np.ndarray:
        rows = _bounded(rows)
        if prior is None:
            return rows
        designs = [factor.matrix for factor in known_factors(prior)]
        return rows - explained(designs, fit_effects(rows - rows.mean(axis=0), designs, conditioning.classes))

    if not isinstance(settings.init, str):
        return torch.from_numpy(free_of_prior(start.numpy()))
    if settings.metric == "precomputed":
        eigenmap = initial_embedding(Z, settings.n_components, method="spectral", affinities=P)
        return torch.from_numpy(free_of_prior(eigenmap.cpu().numpy()))

    Z = as_measured(Z, settings.metric)
    with serial_blas():
        is_narrow = isinstance(Z, Tensor) and Z.shape[1] <= _COLUMNS
        rows = on_host(Z) if is_narrow else principal_components(Z, _COLUMNS, np.random.default_rng(0))
        is_free = prior is None or conditioning.aligned is not None
        rows = _bounded(rows) if is_free else free_of_prior(rows)
        if not (is_free and settings.init == "pca"):
            start = initial_embedding(rows, settings.n_components)
        return torch.from_numpy(_landmark_scaling(rows, start.numpy()))


def _bounded(rows: np.ndarray) -> np.ndarray:
    """In float32, and with outliers drawn in, or one of them would pass for its label's effect."""
    return standardise(rows, *centre_and_unit(rows)).clip(-_OUTLYING, _OUTLYING)


def _landmark_scaling(rows: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Metric scaling by SMACOF (de Leeuw 1977), of each row's distances to a few landmarks.

    The principal components shorten the distances that lie in other directions, and this makes up for it.
    """
    landmarks = np.random.default_rng(0).permutation(len(rows))[:_LANDMARKS]
    wanted = np.sqrt(squared_distances(rows, rows[landmarks]))
    long = float(np.quantile(wanted[landmarks], 0.9)) or 1.0
    wanted, y = wanted.clip(max=_FARTHEST * long), start * (long / 3 / start.std())

    def guttman_transform(block: slice) -> np.ndarray:
        ratios = wanted[block] / np.sqrt(squared_distances(y[block], anchors) + least)
        return anchors.mean(axis=0) + (y[block] * ratios.sum(axis=1)[:, None] - ratios @ anchors) / len(
            anchors
        )

    least = 1e-6 * y.var()
    for _ in range(_SMACOF_ROUNDS):
        anchors = y[landmarks]
        y = np.concatenate(for_blocks(guttman_transform, len(y), size=2048))
    return y.astype(np.float32)
