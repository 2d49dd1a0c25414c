"""The contract of a back end."""

from abc import ABC, abstractmethod

from torch import Tensor

from .._ranks import ALONE, Ranks
from ..kernels import Kernel


class Backend(ABC):
    """Sums the kernel over all pairs of points in the map, and over those with equal labels.

    To write one, subclass this and define `__call__`. A plain function of the same form also works.

    Attributes
    ----------
    twice_differentiable : bool
        Set it to False if the sums have first derivatives only. The loss may then use its compiled
        attraction, which is much faster on a CPU.
    """

    twice_differentiable = True

    @abstractmethod
    def __call__(self, y: Tensor, codes: Tensor | None, kernel: Kernel) -> tuple[Tensor, Tensor]:
        """Return S_all and S_same: sums over ordered pairs i ≠ j, as scalars differentiable in `y`.

        Parameters
        ----------
        y : Tensor
            The map, of shape (n, dimensions).
        codes : Tensor or None
            Each point's label, as an integer from 0. With None, S_same is S_all.
        kernel : callable
            A function of squared distance.
        """

    def check(self, y: Tensor, kernel: Kernel) -> None:  # noqa: B027
        """Raise if a map of this shape, type and device cannot be served with this kernel.

        Estimators ask before they search for neighbours. By default everything is served.
        """


class DivisibleBackend(Backend):
    """A back end whose work can be shared among processes."""

    def __call__(self, y: Tensor, codes: Tensor | None, kernel: Kernel) -> tuple[Tensor, Tensor]:
        return self._share(y, codes, kernel, ALONE)

    @abstractmethod
    def _share(self, y: Tensor, codes: Tensor | None, kernel: Kernel, ranks: Ranks) -> tuple[Tensor, Tensor]:
        """Return this rank's terms. Over all ranks, they and their gradients add up to the whole."""


def require_codes(y: Tensor, codes: Tensor | None) -> None:
    """Compiled code trusts its indices, so a direct caller's labels are checked before it sees them."""
    if codes is None:
        return
    if codes.shape != y.shape[:1] or codes.is_floating_point():
        raise ValueError(f"codes must be {len(y)} integers, one per point. Pass LabelPrior(labels).codes.")
    lowest, highest = codes.aminmax()
    if int(lowest) < 0 or int(highest) >= len(y):
        raise ValueError(f"codes must lie between 0 and {len(y) - 1}. Pass LabelPrior(labels).codes.")
