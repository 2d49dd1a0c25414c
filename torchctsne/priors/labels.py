"""Labels as a prior: that of Kang et al., and the simplest."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .._holder import Holder
from .._inputs import require_number, warn
from .._labels import Labels
from .._messages import AS_NUMBERS, SUM_OF_LABELS
from .base import DEFAULT_BETA, Prior
from .factors import Factor
from .memberships import Memberships

_FEW_ROWS = 2  # in the typical row's label; three times that for combinations, which have a better choice


class LabelPrior(Prior):
    """The belief that points with the same label lie close together.

    A pair of points has weight α′ if their labels are equal, and β′ otherwise. A conditioned map need not
    place together what these weights explain. With ρ the share of pairs that have equal labels, Eq. 4 sets
    their mean to 1: α′ρ + β′(1 − ρ) = 1.

    Parameters
    ----------
    labels : sequence or table
        One hashable label per point. Several columns stand for their combinations.
    beta : float, optional
        β′, in (0, 1]. Smaller values discount the labels more, and 1 is the plain method.
    alpha : float, optional
        α′. Give one weight and the other follows from Eq. 4, which sets the mean weight to 1. Give both and
        they are used as they are. Give neither and β′ is that of the estimator, or 0.01 in a loss.

    Attributes
    ----------
    alpha, beta : float
        The two weights.
    codes : Tensor
        Each point's label, as an integer from 0.

    Examples
    --------
    >>> prior = ct.LabelPrior(["a", "a", "b", "b"], beta=0.5)  # a third of the pairs have equal labels
    >>> prior.alpha
    2.0

    References
    ----------
    Kang, García García, Lijffijt, Santos-Rodríguez and De Bie (2019). Conditional t-SNE: complementary t-SNE
    embeddings through factoring out prior information. arXiv:1905.10086.
    """

    codes: Tensor

    def __init__(self, labels: Labels, beta: float | None = None, alpha: float | None = None) -> None:
        Holder.__init__(self)
        self.known_factors = [factor := Factor.of_labels(labels)]
        codes = factor.codes
        if len(codes) < 2:
            raise ValueError(f"A prior needs the labels of at least 2 rows, not {len(codes)}.")
        self.hold(codes=torch.tensor(codes, device=labels.device if isinstance(labels, Tensor) else None))
        self._rho, self.lacks_weights = factor.same_group_share, alpha is None and beta is None
        _warn_if_thin(codes, len(factor.columns))
        self.alpha, self._beta = _solve_weights(self._rho, alpha, beta)

    @property
    def n_rows(self) -> int:
        return len(self.codes)

    @property
    def membership_entries(self) -> Memberships:
        return Memberships(self.codes)

    @property
    def overlap_gain(self) -> float:
        return self.alpha - self.beta

    def gain_at(self, beta: Any) -> Any:
        """α′ follows by Eq. 4, unless it was given beside β′."""
        is_free = abs(self.alpha * self._rho + self.beta * (1 - self._rho) - 1) > 1e-9
        return self.alpha - beta if is_free else super().gain_at(beta)

    def label_terms(self) -> list[tuple[Any, Tensor]]:
        return [(1.0, self.codes)]

    @property
    def is_informative(self) -> bool:
        return 0 < self._rho < 1

    def _adopt(self, matrix: sp.csr_array, device: torch.device | str) -> None:
        self.hold(codes=Memberships.of(matrix).groups.to(device))

    def _set_beta(self, beta: float) -> None:
        self.alpha, self._beta = _solve_weights(self._rho, None, beta)

    def _change_beta(self, beta: float) -> None:
        if self.is_informative:
            self.alpha, self._beta = beta + self.gain_at(beta), beta

    check_loaded = Holder.check_loaded

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self.alpha, self.beta], dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self.alpha, self._beta = state.tolist()
        sizes = np.bincount(self.codes.cpu().numpy())
        self._rho = int(sizes @ (sizes - 1)) / (self.n_rows * (self.n_rows - 1))

    def extra_repr(self) -> str:
        return f"n_labels={int(self.codes.max()) + 1}, alpha={self.alpha:.4g}, beta={self.beta:.4g}"


def _warn_if_thin(codes: np.ndarray, n_columns: int) -> None:
    sizes = np.bincount(codes)
    better = (
        "To discount the columns separately, " + SUM_OF_LABELS + "."
        if n_columns > 1
        else "If they are measurements, " + AS_NUMBERS + "."
    )
    if len(sizes) in (1, len(codes)):
        fault = "All points have the same label" if len(sizes) == 1 else "All labels are distinct"
        warn(
            f"{fault}, so there is nothing to factor out and the plain method is used."
            + (" " + better if len(sizes) > 1 else "")
        )
    elif len(codes) >= 100 and np.median(sizes[codes]) < (_FEW_ROWS if n_columns == 1 else 3 * _FEW_ROWS):
        kind = "labels" if n_columns == 1 else "combinations of labels"
        warn(
            f"The {len(codes):,} rows have {len(sizes):,} {kind}, most of them nearly distinct, which leaves "
            "little to compare. " + better
        )


def _solve_weights(rho: float, alpha: float | None, beta: float | None) -> tuple[float, float]:
    """Fill in the missing weight from Eq. 4: α′ρ + β′(1 − ρ) = 1."""
    if beta is not None:
        require_number("beta", beta, high=1)
    if alpha is not None:
        require_number("alpha", alpha, low=1, closed=True)
    if rho in (0, 1):
        return 1.0, 1.0
    if alpha is None:
        beta = DEFAULT_BETA if beta is None else float(beta)
        return beta + (1 - beta) / rho, beta
    if beta is None and alpha * rho >= 1:
        raise ValueError(
            f"With these labels alpha must be below {1 / rho:.6g}, or Eq. 4 leaves no weight for the other "
            "pairs. Lower it, or give beta as well."
        )
    return float(alpha), (1 - alpha * rho) / (1 - rho) if beta is None else float(beta)
