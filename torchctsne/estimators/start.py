"""The map that a fit starts from."""

import numpy as np
import torch
from torch import Tensor

from .._inputs import Matrix
from .._ranks import Ranks
from ..affinity.graph import Affinities
from ..affinity.initial import initial_embedding
from ..neighbours import unit_rows
from .settings import Settings, given_start


def first_map(
    settings: Settings, X: Matrix, P: Affinities, scale: float, rng: np.random.Generator, ranks: Ranks
) -> Tensor:
    """In float32, on the host."""
    if (given := given_start(settings, X.shape[0])) is not None:
        return _narrowed(given.cpu())
    method = "spectral" if settings.init == "pca" and settings.metric == "precomputed" else settings.init
    method = "random" if method == "spectral" and ranks.count > 1 else method
    X = unit_rows(X) if settings.metric == "cosine" else X
    start = initial_embedding(
        X, settings.n_components, method=method, affinities=P, scale=scale, random_state=rng
    )
    return start.cpu().float()


def _narrowed(start: Tensor) -> Tensor:
    """A map that lies far from the origin is centred, or float32 would merge its points."""
    centred = start - start.median(dim=0).values
    is_far = start.abs().min(dim=0).values.max() > 1e3 * centred.abs().median(dim=0).values.max()
    return (centred if is_far else start).clamp(-1e30, 1e30).to(torch.float32)
