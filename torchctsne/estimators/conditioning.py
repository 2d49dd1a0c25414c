"""From an estimator's `y` and settings to its prior, and to the rows that it maps."""

from torch import Tensor

from .._inputs import Matrix
from .._labels import Labels, require_one_per_row
from ..alignment import align_labels
from ..priors.base import DEFAULT_BETA, Prior
from ..priors.factors import NUMBERS, require_rows
from ..priors.labels import LabelPrior
from .placement import dense_rows
from .settings import Settings

# After alignment labels have little left to explain, and a stronger prior overlays unrelated clusters.
_ALIGNED_BETA = 0.3
_ALIGNED_ALPHA = 12  # at most; with many labels, a larger one would tear each of them apart
_ALIGNED_BETA_OF_NUMBERS = 0.1  # rows overlap with many others, so it takes more to tell them apart


def resolve_prior(settings: Settings, y: Labels | Prior, n_rows: int) -> Prior | None:
    """The prior that `y` stands for. Whatever weights it lacks come from the settings."""
    if y is None:
        return None
    if isinstance(y, Prior):
        require_rows(y, n_rows)
    else:
        require_one_per_row(y, n_rows)
        y = LabelPrior(y)
    prior = y._completed(lambda part: _beta_for(settings, part))
    if settings.alpha != "auto":
        if not isinstance(prior, LabelPrior):
            raise ValueError(
                "alpha is the weight of equal labels, and this prior is not one of labels. Set beta alone."
            )
        if prior._is_open and 0 < prior._rho < 1:
            prior.alpha = float(settings.alpha)
    return prior


def aligned_rows(X: Matrix, prior: Prior, metric: str) -> Tensor:
    aligned = align_labels(dense_rows(X, metric), prior)
    if (aligned == aligned[0]).all():
        raise ValueError(
            "After alignment all rows are equal: X holds nothing but the prior. Add other columns, or leave "
            "align=True out."
        )
    return aligned


def _beta_for(settings: Settings, part: Prior) -> float:
    if settings.beta != "auto":
        return float(settings.beta)
    if not settings.align:
        return DEFAULT_BETA
    if part._factors[0].kind == NUMBERS:
        return _ALIGNED_BETA_OF_NUMBERS
    rho = min(part._factors[0].share_of_mates, 1 / _ALIGNED_ALPHA)
    return max(_ALIGNED_BETA, (1 - _ALIGNED_ALPHA * rho) / (1 - rho))
