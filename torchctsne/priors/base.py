"""The one form that every prior takes, and sums of priors: each needs the other, so they share a module."""

import copy
import math
from collections.abc import Callable
from numbers import Real
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .._holder import Holder, Learned
from .._inputs import MatrixLike, as_matrix, on_host, require_number, warn
from .._labels import index_of
from .._operators import a_scalar, checked, operator
from .factors import MEMBERSHIPS, Factor
from .memberships import Memberships, total_overlap

DEFAULT_BETA = 0.01


class Prior(Holder):
    """The belief that rows lie close together as far as they are members of the same groups.

    With memberships m_ig, two rows overlap by s_ij = Σ_g m_ig m_jg, and their pair has the weight

        w_ij = β′ + (1 − β′) s_ij / ρ,

    where ρ is the mean overlap of all pairs, so that the mean weight is 1 (Eq. 4). A conditioned map need not
    place together what these weights explain. To write a prior, subclass this and pass on its memberships.

    `a + b` and `2 * a + b` are priors whose weights are the mean of the parts', weighted so.

    Parameters
    ----------
    memberships : array, tensor, data frame or sparse matrix
        One row per point and one column per group, with no negative entry. Time and memory follow the
        entries that are not 0. A tensor that requires a gradient gets one, on the exact back ends.
    beta : float, optional
        β′, in (0, 1]. Smaller values discount more, and 1 is the plain method. By default that of the
        estimator, or 0.01 in a loss.
    name : str
        What a fit's verdict calls it.

    Attributes
    ----------
    beta : float
        β′, the weight of a pair that shares no group. If it is set, the other weights follow.
    n_rows : int

    Examples
    --------
    >>> prior = ct.LabelPrior([0, 0, 1, 1], beta=0.5) + ct.LabelPrior([0, 1, 0, 1], beta=0.5)
    >>> prior(torch.tensor(0), torch.tensor([1, 2, 3]))
    tensor([1.2500, 1.2500, 0.5000])

    References
    ----------
    Kang, García García, Lijffijt, Santos-Rodríguez and De Bie (2019). Conditional t-SNE: complementary t-SNE
    embeddings through factoring out prior information. arXiv:1905.10086.
    """

    _groups: Tensor
    _rows: Tensor
    _weights: Tensor
    _starts: Tensor
    _width: int
    _beta: float
    _learned: Learned | None = None

    def __init__(
        self, memberships: MatrixLike, beta: float | None = None, *, name: str = MEMBERSHIPS
    ) -> None:
        super().__init__()
        matrix = _checked_memberships(memberships)
        groups = list(getattr(memberships, "columns", range(matrix.shape[1])))
        self.known_factors = [Factor(MEMBERSHIPS, name, matrix, {}, groups, index_of(memberships))]
        matrix = matrix / matrix.data.max()  # w does not depend on the scale, but the range of floats does
        self._adopt(matrix, memberships.device if isinstance(memberships, Tensor) else "cpu")
        self._rho, self.lacks_weights = _mean_overlap(matrix), beta is None
        self._learned = Learned.of(memberships)
        if beta is not None:
            require_number("beta", beta, high=1)
        if self._rho == 0:
            warn(f"{self._why_it_says_nothing()}, so there is nothing to factor out and it has no effect.")
        self._set_beta(DEFAULT_BETA if beta is None else float(beta))

    def forward(self, i: Tensor, j: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """Return the weights w_ij of the pairs with indices `i` and `j`, which broadcast."""
        dtype = dtype or torch.get_default_dtype()
        if self.is_learned:
            M = self.normalised(self._groups.new_empty(0, dtype=dtype))
            return self.beta + (1 - self.beta) * self.membership_entries.held_as(M).overlap(i, j, dtype)
        return pair_weights(self, lambda members: members.overlap(i, j, dtype))

    def mean_weight(self, same_label_share: Tensor) -> Tensor:
        """Return the mean of w over pairs whose mean overlap is this: for labels, the share of equal ones."""
        return self.beta + self.overlap_gain * same_label_share

    def __add__(self, other: "Prior") -> "Prior":
        if not isinstance(other, Prior):
            return self if isinstance(other, int) and other == 0 else NotImplemented  # `sum` starts from 0
        return PriorSum([*self._terms(), *other._terms()])

    def __mul__(self, factor: float) -> "Prior":
        if not isinstance(factor, Real):
            return NotImplemented
        require_number("A prior's factor", factor)
        return PriorSum([(float(factor) * weight, part) for weight, part in self._terms()])

    __radd__, __rmul__ = __add__, __mul__

    def __setstate__(self, state: dict[str, object]) -> None:
        """Open a pickle, in which β′ may stand under its public name."""
        super().__setstate__({"_beta" if name == "beta" else name: value for name, value in state.items()})

    @property
    def beta(self) -> float:
        return self._beta

    @beta.setter
    def beta(self, beta: float) -> None:
        require_number("beta (for a tensor, call loss(y, beta=...))", beta, high=1)
        self._change_beta(float(beta))
        self.lacks_weights = False

    @property
    def n_rows(self) -> int:
        return len(self._starts) - 1

    @property
    def memberships(self) -> sp.csr_array:
        """A copy of m_ig, with a row for each row. Its product with its transpose is the overlap s_ij, and
        `mean_weight` of that is w_ij."""
        return (
            vars(self)["memberships"]
            if "memberships" in vars(self)
            else self.membership_entries.to_scipy().copy()
        )

    @memberships.setter
    def memberships(self, value: Any) -> None:
        vars(self)["memberships"] = value  # a subclass may keep its own; the weights do not follow it

    @property
    def membership_entries(self) -> Memberships:
        return Memberships(self._groups, self._rows, self._weights, self._starts, self._width)

    @property
    def kept_classes(self) -> Memberships | None:
        """Classes between which a pair weighs 1, if there are any."""
        return None

    @property
    def overlap_gain(self) -> float:
        """What a unit of overlap adds to w."""
        return self.gain_at(self.beta)

    def gain_at(self, beta: Any) -> Any:
        """The same under another β′, by Eq. 4."""
        return (1 - beta) / self._rho if self._rho else 0.0

    @property
    def is_flat(self) -> bool:
        """Whether all pairs weigh the same."""
        return not self.overlap_gain

    @property
    def is_learned(self) -> bool:
        return self._learned is not None

    def normalised(self, like: Tensor) -> Tensor:
        """The memberships as they are now, dense and differentiable, and scaled to a mean overlap of 1."""
        M = (
            torch.from_numpy(self.membership_entries.to_scipy().toarray())
            if self._learned is None
            else self._learned.tensor
        )
        M = checked(_require_memberships, M.to_dense().to(like.dtype).to(like.device))
        total = M.sum(dim=0).square().sum() - M.square().sum()
        return M * (len(M) * (len(M) - 1) / total).sqrt()

    def detached(self) -> Self:
        """This prior with the memberships that it was built from, as constants."""
        constant = copy.copy(self)
        constant._learned = None
        return constant

    def _terms(self) -> list[tuple[float, "Prior"]]:
        return [(1.0, self)]

    def label_terms(self) -> list[tuple[Any, Tensor]] | None:
        """The overlap as a weighted sum over columns of codes, if it is one."""
        return None

    @property
    def is_informative(self) -> bool:
        """Whether it tells any rows apart, whatever its β′."""
        return self._rho > 0

    def _adopt(self, matrix: sp.csr_array, device: torch.device | str) -> None:
        groups, rows, weights, starts, self._width, _ = Memberships.of(matrix).to(device)
        self.hold(_groups=groups, _rows=rows, _weights=weights, _starts=starts)  # type: ignore[arg-type]

    def _set_beta(self, beta: float) -> None:
        self._beta = beta if self._rho else 1.0

    def _change_beta(self, beta: float) -> None:
        self._set_beta(beta)

    def with_default_beta(self, beta_for: Callable[["Prior"], float]) -> Self:
        """This prior, with `beta_for` each part where no weight was given."""
        completed = copy.copy(self)
        if self.lacks_weights:
            completed._set_beta(beta_for(self))
        return completed

    def subset(self, rows: Any) -> Self:
        """Return this prior for some of the rows, for a loss. Their pairs keep the weights that they have."""
        if self.is_learned:
            raise ValueError("These memberships require a gradient. Build a prior from their rows instead.")
        rows = np.arange(self.n_rows)[rows.cpu().numpy() if isinstance(rows, Tensor) else rows]
        part = copy.deepcopy(self)
        part._adopt(self.membership_entries.to_scipy()[rows], self.membership_entries.groups.device)
        return part

    def _why_it_says_nothing(self) -> str:
        return "The memberships are the same in all rows, or no two rows share a group"

    def check_loaded(self, loaded: dict[str, Tensor]) -> None:
        groups, rows, weights, starts = (tensor.cpu().numpy() for tensor in loaded.values())
        if not (
            len(starts) == self.n_rows + 1
            and starts[0] == 0
            and (np.diff(starts) >= 0).all()
            and len(groups) == len(weights) == starts[-1]
            and np.array_equal(rows, np.repeat(np.arange(self.n_rows), np.diff(starts)))
            and ((groups >= 0) & (groups < len(groups))).all()
        ):
            raise ValueError(f"The state does not hold a prior over {self.n_rows} rows.")
        self._width = int(np.diff(starts).max())

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self.beta, self._rho], dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self._beta, self._rho = state.tolist()

    def extra_repr(self) -> str:
        return f"n_rows={self.n_rows}, n_memberships={len(self._groups)}, beta={self.beta:.4g}"


class MembershipPrior(Prior):
    """A prior from given memberships: class probabilities, tags, topics, or labels for some rows only.

    Parameters
    ----------
    memberships : array, tensor, data frame or sparse matrix
        One row per point and one column per group, with no negative entry. A row of zeros means that nothing
        is known of it. Time and memory follow the entries that are not 0, so drop the tiny ones.
    beta : float, optional
        β′, in (0, 1]. By default that of the estimator, or 0.01 in a loss.
    name : str
        What a fit's verdict calls it.

    Examples
    --------
    >>> prior = ct.MembershipPrior([[1.0, 0], [1, 0], [0, 1], [0, 0]], beta=0.5)
    >>> prior(torch.tensor(0), torch.tensor([1, 2, 3]))
    tensor([3.5000, 0.5000, 0.5000])
    """


class PriorSum(Prior):
    """The weighted mean of several priors. Their groups stand side by side, scaled by each one's gain."""

    def __init__(self, terms: list[tuple[float, Prior]]) -> None:
        Holder.__init__(self)
        if len(lengths := {part.n_rows for _, part in terms}) > 1:
            raise ValueError(
                f"The parts of this prior have {' and '.join(map(str, sorted(lengths)))} rows. "
                "Build each from the same rows."
            )
        self._parts = [(weight, copy.copy(part)) for weight, part in terms]
        self.known_factors = [factor for _, part in terms for factor in part.known_factors]
        total = sum(weight for weight, _ in terms)
        active = [(weight / total, part) for weight, part in terms if part.overlap_gain] or [
            (0.0, terms[0][1])
        ]
        blocks = [
            math.sqrt(share * part.overlap_gain or 1) * part.membership_entries.to_scipy()
            for share, part in active
        ]
        self._adopt(
            sp.csr_array(sp.hstack(blocks, format="csr")), terms[0][1].membership_entries.groups.device
        )
        self._beta = sum(weight * part.beta for weight, part in terms) / total
        self._mean_overlap = 1 - self.beta
        self._rho = float(active[0][0] > 0)  # the gains are in the memberships, so all that is left is 1 or 0
        self._is_of_labels = all(part.label_terms() for _, part in active)

    @property
    def overlap_gain(self) -> float:
        return self._rho

    def gain_at(self, beta: Any) -> Any:
        """The parts keep their strengths relative to each other."""
        if not self._mean_overlap:
            raise ValueError("Every part of this sum was built with beta=1. Build them with a smaller one.")
        return (1 - beta) / self._mean_overlap

    def _change_beta(self, beta: float) -> None:
        if beta != self.beta and self.is_informative:
            self._rho, self._beta = self.gain_at(beta), beta
        self._parts = [(weight, copy.copy(part)) for weight, part in self._parts]
        for _, part in self._parts:
            part.beta = beta

    @property
    def is_learned(self) -> bool:
        return any(part.is_learned for _, part in self._parts)

    def normalised(self, like: Tensor) -> Tensor:
        parts = [(weight, part) for weight, part in self._parts if part.is_informative]
        strengths = [weight * (1 - part.beta) for weight, part in parts]
        strengths = strengths if any(strengths) else [weight for weight, _ in parts]
        scales = [math.sqrt(strength / sum(strengths)) for strength in strengths]
        return torch.cat(
            [scale * part.normalised(like) for scale, (_, part) in zip(scales, parts, strict=True)], dim=1
        )

    def detached(self) -> Self:
        constant = copy.copy(self)
        constant._parts = [(weight, part.detached()) for weight, part in self._parts]
        return constant

    @property
    def is_informative(self) -> bool:
        return any(part.is_informative for _, part in self._parts)

    def _terms(self) -> list[tuple[float, Prior]]:
        return self._parts

    def label_terms(self) -> list[tuple[Any, Tensor]] | None:
        if not self._is_of_labels:
            return None
        columns = self._groups.view(self.n_rows, -1).T
        return [(self._weights[at].square(), codes - codes.min()) for at, codes in enumerate(columns)]

    def with_default_beta(self, beta_for: Callable[["Prior"], float]) -> "PriorSum":
        return PriorSum([(weight, part.with_default_beta(beta_for)) for weight, part in self._parts])

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self.beta, self._rho, self._is_of_labels], dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self._beta, self._rho, self._is_of_labels = state.tolist()
        self._mean_overlap = _mean_overlap(self.membership_entries.to_scipy()) * (
            self._rho > 0 or self._mean_overlap > 0
        )


def pair_weights(prior: Any, overlap_of: Callable[[Memberships], Any]) -> Any:
    """w_ij under a prior, or under its `Weights`, for the pairs whose overlaps `overlap_of` gives."""
    weights = prior.mean_weight(overlap_of(prior.membership_entries))
    if (classes := prior.kept_classes) is None:
        return weights
    return weights + (1 - prior.beta) * (1 - overlap_of(classes))


def _checked_memberships(memberships: MatrixLike) -> sp.csr_array:
    matrix = sp.csr_array(on_host(as_matrix(memberships, "The matrix of memberships")), dtype=np.float64)
    matrix.eliminate_zeros()
    if matrix.shape[0] < 2:
        raise ValueError(f"A prior needs at least 2 rows, not {matrix.shape[0]}.")
    if matrix.nnz == 0:
        raise ValueError("All memberships are 0, so nothing is known of any row. Pass no prior instead.")
    if matrix.data.min() < 0:
        entries = matrix.tocoo()
        at = (entries.data < 0).argmax()
        raise ValueError(
            f"The membership in row {entries.row[at]}, column {entries.col[at]} is negative "
            f"({entries.data[at]:g}). Memberships must be 0 or more; for any numbers use ContinuousPrior."
        )
    return matrix


@operator(a_scalar)
def _require_memberships(M: Tensor) -> Tensor:
    if not (M.isfinite().all() and M.min() >= 0 and (M > 0).sum(dim=0).max() > 1):
        raise ValueError(
            "The memberships must be finite, not negative, and shared by some rows. Learn them through a "
            "softmax, and build the prior and the loss from its result at each step."
        )
    return M.new_zeros(())


def _mean_overlap(matrix: sp.csr_array) -> float:
    """ρ, or 0 if all pairs overlap alike."""
    n_rows = matrix.shape[0]
    if (matrix.max(axis=0) != matrix.min(axis=0)).nnz == 0 or np.bincount(matrix.indices).max() < 2:
        return 0.0
    return max(total_overlap(matrix), 0.0) / (n_rows * (n_rows - 1))
