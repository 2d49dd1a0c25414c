"""What the reader already knows: labels, and how much to discount them."""

import numpy as np
import torch
from torch import Tensor, nn

from .._inputs import require_number, warn
from .._labels import Labels, encode_labels

DEFAULT_BETA = 0.01


class LabelPrior(nn.Module):
    """The belief that points with the same label lie close together.

    A pair of points has weight α′ if their labels are equal, and β′ otherwise. A conditioned map need not
    place together what these weights explain.

    Parameters
    ----------
    labels : sequence or table
        One hashable label per point. Several columns stand for their combinations.
    beta : float, optional
        β′, in (0, 1]. Smaller values discount the labels more, and 1 is the plain method.
    alpha : float, optional
        α′. Give one weight and the other follows from Eq. 4, which sets the mean weight to 1. Give both and
        they are used as they are. Give neither and β′ is 0.01.

    Attributes
    ----------
    alpha, beta : float
        The two weights.
    codes : Tensor
        Each point's label, as an integer from 0.
    """

    codes: Tensor

    def __init__(self, labels: Labels, beta: float | None = None, alpha: float | None = None) -> None:
        super().__init__()
        codes, _ = encode_labels(labels)
        if len(codes) < 2:
            raise ValueError(f"A prior needs the labels of at least 2 rows, not {len(codes)}.")
        device = labels.device if isinstance(labels, Tensor) else None
        self.register_buffer("codes", torch.tensor(codes, device=device))
        self.alpha, self.beta = _solve_weights(same_label_share(codes), alpha, beta)

    def forward(self, i: Tensor, j: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """Return the weights w_ij of the pairs with indices `i` and `j`, which broadcast."""
        alpha, beta = torch.tensor([self.alpha, self.beta], dtype=dtype, device=self.codes.device)
        return torch.where(self.codes[i] == self.codes[j], alpha, beta)

    def mean_weight(self, same_label_share: Tensor) -> Tensor:
        """Return the mean of w under a distribution that puts this share on same-label pairs."""
        return self.beta + (self.alpha - self.beta) * same_label_share

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self.alpha, self.beta], dtype=torch.float64)

    def set_extra_state(self, state: Tensor) -> None:
        self.alpha, self.beta = state.tolist()

    def extra_repr(self) -> str:
        return f"n_labels={int(self.codes.max()) + 1}, alpha={self.alpha:.4g}, beta={self.beta:.4g}"


def same_label_share(codes: np.ndarray) -> float:
    """ρ: the share of all pairs whose labels are equal."""
    counts = np.bincount(codes)
    return int((counts * (counts - 1)).sum()) / (len(codes) * (len(codes) - 1))


def _solve_weights(rho: float, alpha: float | None, beta: float | None) -> tuple[float, float]:
    """Fill in the missing weight from Eq. 4: α′ρ + β′(1 − ρ) = 1."""
    if beta is not None:
        require_number("beta", beta, high=1)
    if alpha is not None:
        require_number("alpha", alpha, low=1, closed=True)
    if rho in (0, 1):
        fault = "All points have the same label" if rho == 1 else "All labels are distinct"
        warn(f"{fault}, so there is nothing to factor out and the plain method is used.")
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
