"""Finding the back end that a name stands for."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._inputs import require_choice
from .._ranks import Ranks
from ..kernels import Kernel, student_tail
from ..priors.base import Prior, is_learned
from ..priors.memberships import Memberships
from ._barnes_hut import MAX_DIMENSIONS, BarnesHut
from ._base import Backend, BuiltIn, rank_sums
from ._dense import Dense
from ._fft import FFT, GRID_DIMENSIONS
from ._keops import KeOps, keops_problem

Sums = Callable[[Tensor, Tensor | None, Kernel], tuple[Tensor, Tensor]]
BackendLike = str | Backend | Sums

_BY_NAME: dict[str, type[Backend]] = {"dense": Dense, "keops": KeOps, "barnes_hut": BarnesHut, "fft": FFT}

_EXACT_TREES, _TREES, _GRIDS, _DENSE, _KEOPS = BarnesHut(theta=0.0), BarnesHut(), FFT(), Dense(), KeOps()

_USUAL_DIMENSIONS = 3
_EXACT_UP_TO = 300  # points; on a CPU, the trees save nothing below this
_DENSE_UP_TO = 2e7  # n² × dimensions; below this, KeOps does not win back the time that it takes to compile
_KEOPS_UP_TO = 50_000  # points; on a GPU, n² outgrows the grids' fixed costs about here (an estimate)


def as_backend(backend: BackendLike) -> Backend | None:
    """Return the back end asked for, or None for "auto", whose choice has to wait for a map."""
    if isinstance(backend, str):
        require_choice("backend", backend, ["auto", *_BY_NAME])
        return None if backend == "auto" else _BY_NAME[backend]()
    if isinstance(backend, type) or not callable(backend):
        raise TypeError(f"backend must be a name or an instance, such as BarnesHut(), not {backend!r}.")
    return backend if isinstance(backend, Backend) else _Function(backend)


def as_exact_backend(backend: object) -> Dense | KeOps | None:
    """Like `as_backend`, for a loss that needs a sum for each point."""
    if isinstance(backend, Dense | KeOps):
        return backend
    if backend not in ("auto", "dense", "keops"):
        raise ValueError(f"This loss needs an exact back end: 'auto', 'dense' or 'keops', not {backend!r}.")
    return None if backend == "auto" else Dense() if backend == "dense" else KeOps()


def fastest_backend(
    y: Tensor, kernel: Kernel, prior: Prior | None = None, *, first_order: bool = False
) -> Backend:
    """The choice of "auto" for a map of this shape on this device.

    A map of many dimensions gets second derivatives, unless the caller says that `first_order` ones will do.
    """
    if is_learned(prior):
        return exact_backend(y)
    n_points, n_axes = y.shape
    suits_trees = n_axes <= (MAX_DIMENSIONS if first_order else _USUAL_DIMENSIONS)
    if y.is_cpu and suits_trees and student_tail(kernel) is not None:
        return _EXACT_TREES if n_points <= _EXACT_UP_TO else _TREES
    exact = exact_backend(y)
    too_large = n_points > _KEOPS_UP_TO if isinstance(exact, KeOps) else not _is_small(y)
    if not too_large or student_tail(kernel) is None:
        return exact
    if n_axes <= GRID_DIMENSIONS:
        return _GRIDS
    # A copy to the host at each step is slow, but an n² matrix would not fit.
    return _TREES if suits_trees and isinstance(exact, Dense) else exact


def exact_backend(y: Tensor) -> Dense | KeOps:
    return _DENSE if _is_small(y) or keops_problem(y) else _KEOPS


def _is_small(y: Tensor) -> bool:
    n_points, n_axes = y.shape
    return n_points**2 * n_axes <= _DENSE_UP_TO


def kernel_sums(
    backend: Backend, y: Tensor, members: Memberships | None, are_labels: bool, kernel: Kernel, ranks: Ranks
) -> tuple[Tensor, Tensor]:
    """This rank's part of S_all and S_same. A user's back end runs whole on every rank, label by label."""
    if members is not None and members.dense is not None and not isinstance(backend, Dense | KeOps):
        raise ValueError(
            f"The memberships require a gradient, which {backend!r} cannot give them. Use backend='dense' or "
            "'keops', or build the prior from memberships.detach()."
        )
    if isinstance(backend, BuiltIn) and type(backend).__call__ is BuiltIn.__call__:
        return rank_sums(backend, y, members, kernel, ranks)
    if not are_labels:
        raise ValueError(
            f"The back end {backend!r} takes the codes of labels, and this prior has other memberships. "
            "Use one of the built-in back ends."
        )
    columns = [(1.0, None)] if members is None else members.as_labels()
    sums = [(weight, *backend(y, codes, kernel)) for weight, codes in columns]
    same_label = torch.stack([weight * same for weight, _, same in sums]).sum()
    return sums[0][1] / ranks.count, same_label / ranks.count


@dataclass(frozen=True)
class _Function(Backend):
    function: Sums

    def __call__(self, y: Tensor, codes: Tensor | None, kernel: Kernel) -> tuple[Tensor, Tensor]:
        return self.function(y, codes, kernel)
