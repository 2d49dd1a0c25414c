"""The settings that all estimators have, and the checks that come before any long computation."""

from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data
from torch import Tensor

from .._inputs import (
    Matrix,
    MatrixLike,
    Seed,
    as_matrix,
    device_of,
    require_choice,
    require_count,
    require_number,
    warn,
)
from .._messages import ALIGN
from .._ranks import ProcessGroup, Ranks
from ..affinity.graph import Affinities, as_affinities
from ..affinity.initial import METHODS
from ..alignment.aligner import Aligner, require_room_to_align
from ..neighbours import UNMOVABLE, check_metric
from ..optim.monitor import Callback, as_callbacks, require_verbose
from ..optim.pins import Pins
from ..priors.base import Prior
from ..priors.factors import warn_if_reordered
from ..priors.labels import LabelPrior


class Settings:
    n_components: int
    beta: float | str
    align: bool | Aligner
    reference: Hashable
    metric: str
    layout: float
    init: Any
    max_iter: int
    n_init: int
    callbacks: Callback | Sequence[Callback] | None
    device: str | torch.device | None
    n_jobs: int | None
    random_state: Seed
    verbose: bool | str
    # Only some estimators take these.
    alpha: float | str = "auto"
    same_label_weight: float = 1.0
    process_group: ProcessGroup = None


def check_settings(settings: Settings) -> None:
    for name in ("n_components", "max_iter", "n_init"):
        require_count(name, getattr(settings, name))
    require_number("layout", settings.layout, closed=True)
    as_callbacks(settings.callbacks)
    require_verbose(settings.verbose)
    if settings.beta != "auto":
        require_number("beta, if not 'auto',", settings.beta, high=1)
    if isinstance(settings.init, str):
        require_choice("init, if not an array,", settings.init, METHODS)
    if not isinstance(settings.align, bool | np.bool_ | Aligner):
        raise ValueError(f"align must be True or False, or an Aligner, not {settings.align!r}.")
    if settings.reference is not None and not settings.align:
        raise ValueError("A reference is a label that alignment leaves in place. Pass " + ALIGN + " with it.")
    if settings.align and settings.metric in UNMOVABLE:
        raise ValueError(
            ALIGN + " moves the rows of X, so it needs them rather than their distances or sets."
            f" Leave it out with metric={settings.metric!r}."
        )
    if settings.n_jobs is not None and (not isinstance(settings.n_jobs, Integral) or settings.n_jobs == 0):
        raise ValueError(
            f"n_jobs must be a number of threads, -1 for all cores or None, not {settings.n_jobs!r}."
        )


def check_data(
    settings: Settings,
    given: MatrixLike,
    X: Matrix,
    prior: Prior | None,
    classes: np.ndarray | None,
    ranks: Ranks,
) -> None:
    validate_data(BaseEstimator(), given, skip_check_array=True)  # the column names
    check_metric(X, settings.metric)
    given_start(settings, X.shape[0])
    warn_if_reordered(given, prior)
    if settings.align and prior is not None:
        require_room_to_align(X)
    if settings.same_label_weight != 1 and not isinstance(prior, LabelPrior | None):
        raise ValueError(
            "same_label_weight needs labels, and this prior is not one of labels. Leave it at 1."
        )
    if classes is not None and prior is None:
        warn("keep protects classes from a prior, and there is none, so it has no effect. Pass y too.")
    ranks.require_same(
        "data. Pass the whole of X and y on every rank", X, prior and prior.membership_entries, classes
    )


def resolve_device(device: str | torch.device | None, X: Matrix) -> torch.device:
    try:
        return device_of(X) if device is None else torch.empty(0, device=device).device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:  # torch raises all of these
        reason = str(error).splitlines()[0].split(". ")[0]
        raise ValueError(f"The device {device!r} is not available ({reason}). Use device='cpu'.") from error


def given_graph(affinities: Affinities | MatrixLike | None, n_rows: int) -> Affinities | None:
    P = None if affinities is None else as_affinities(affinities).detached()
    if P is not None and P.shape[0] != n_rows:
        raise ValueError(f"affinities has {P.shape[0]} rows and X has {n_rows}. Build it from the same rows.")
    return P


def given_pins(settings: Settings, pinned: MatrixLike | None, n_rows: int) -> Pins | None:
    pins = Pins.of(pinned, (n_rows, settings.n_components))
    if pins is not None and settings.layout and isinstance(settings.init, str):
        raise ValueError(
            "The pinned rows set the layout, which the distances in X would fight. Leave layout at 0."
        )
    return pins


def given_start(settings: Settings, n_points: int) -> Tensor | None:
    """Return `init` as a tensor if it is a map, rather than the name of a method."""
    if isinstance(settings.init, str):
        return None
    start, shape = as_matrix(settings.init, "init"), (n_points, settings.n_components)
    if not isinstance(start, Tensor) or start.shape != shape:
        raise ValueError(f"init must be a dense map of shape {shape}, not {tuple(start.shape)}.")
    if (start == start[0]).all(dim=0).any():
        raise ValueError(
            "init puts all points in one place on some axis, and no force parts them. Add noise."
        )
    return start
