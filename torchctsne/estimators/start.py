"""The map that a fit starts from."""

import numpy as np
import torch
from torch import Tensor

from .._inputs import Matrix, warn
from .._ranks import Ranks
from ..affinity.graph import Affinities
from ..affinity.initial import initial_embedding
from ..affinity.neighbourhoods import neighbour_means
from ..neighbours import as_measured
from ..optim.pins import Pins
from .settings import Settings, given_start

_PROPAGATION_ROUNDS = 10
_FAINT = 0.1  # of the evidence that a row would gather if the pins were spread evenly
_BESIDE = 1.3  # times the radius of the pinned rows

_CHECKED_ROWS = 500  # of the pinned rows, and of the free ones
_STRANDED = 3  # times the radius that holds nearly all the affinity of a usual free row
_MANY_STRANDED = 0.1  # of the pinned rows


def first_map(
    settings: Settings, X: Matrix, P: Affinities, scale: float, rng: np.random.Generator, ranks: Ranks
) -> Tensor:
    """In float32, on the host."""
    if (given := given_start(settings, X.shape[0])) is not None:
        return _narrowed(given.cpu())
    method = "spectral" if settings.init == "pca" and settings.metric == "precomputed" else settings.init
    method = "random" if method == "spectral" and ranks.count > 1 else method
    X = as_measured(X, settings.metric)
    start = initial_embedding(
        X, settings.n_components, method=method, affinities=P, scale=scale, random_state=rng
    )
    return start.cpu().float()


def around_pins(start: Tensor, pins: Pins, P: Affinities) -> Tensor:
    """A first map in which free rows lie among their pinned neighbours, and those without any beside the map.

    The places and the evidence for them spread along P, as in label propagation.
    """
    is_fixed = pins.are_fixed.all(dim=1, keepdim=True).numpy()
    if not is_fixed.any():
        return start
    own = start.double().numpy() / float(start[:, 0].std())
    fixed = pins.places.numpy()[is_fixed[:, 0]]
    centre = fixed.mean(axis=0)
    given = np.where(is_fixed, np.c_[pins.places.numpy() - centre, np.ones(len(own))], 0)
    spread = given
    for _ in range(_PROPAGATION_ROUNDS):
        spread = np.where(is_fixed, given, neighbour_means(P, spread))
    # The evidence that a row can gather grows with the share of the rows that are pinned.
    least = _FAINT * is_fixed.mean()
    is_near = spread[:, -1:] > least
    radius = np.linalg.norm(fixed - centre, axis=1).max() + 1
    outwards = (spread[:, :-1] + _FAINT * own)[~is_near[:, 0]].sum(axis=0)
    beside = _BESIDE * radius * outwards / (np.linalg.norm(outwards) or 1) + 0.05 * radius * own
    places = np.where(is_near, spread[:, :-1] / np.maximum(spread[:, -1:], least) + 0.01 * own, beside)
    return torch.from_numpy(centre + places).float()


def warn_if_stranded(y: Tensor, pins: Pins, P: Affinities) -> None:
    """A few pinned rows have too little pull to hold their clusters, which may then settle elsewhere."""
    points, matrix = y.cpu().numpy(), P.to_scipy(copy=False)
    is_fixed, has_edges = pins.are_fixed.all(dim=1).numpy(), np.diff(matrix.indptr) > 0

    def gaps(are_chosen: np.ndarray, share: float) -> np.ndarray:
        """For some of these rows, the distance within which this share of their affinity lies."""
        found = []
        for row in np.random.default_rng(0).permutation(np.flatnonzero(are_chosen & has_edges))[
            :_CHECKED_ROWS
        ]:
            own = slice(*matrix.indptr[row : row + 2])
            lengths = np.linalg.norm(points[matrix.indices[own]] - points[row], axis=1)
            order = lengths.argsort()
            mass = matrix.data[own][order].cumsum()
            found.append(lengths[order[mass.searchsorted(share * mass[-1])]])
        return np.array(found)

    of_pinned, of_free = gaps(is_fixed, 0.25), gaps(~is_fixed, 0.95)
    if len(of_pinned) == 0 or len(of_free) == 0:
        return
    if (share := np.mean(of_pinned > _STRANDED * np.median(of_free))) > _MANY_STRANDED:
        warn(
            f"{share:.0%} of the pinned rows lie far from their neighbours, which have settled "
            "elsewhere. Pin more rows of each cluster, or pass the earlier map as init, with layout=1."
        )


def _narrowed(start: Tensor) -> Tensor:
    """A map that lies far from the origin is centred, or float32 would merge its points."""
    centred = start - start.median(dim=0).values
    is_far = start.abs().min(dim=0).values.max() > 1e3 * centred.abs().median(dim=0).values.max()
    return (centred if is_far else start).clamp(-1e30, 1e30).to(torch.float32)
