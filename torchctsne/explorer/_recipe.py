"""The settings that change from round to round."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchctsne._inputs import require_number
from torchctsne.estimators.methods import METHODS, method_named


@dataclass(frozen=True)
class Recipe:
    prior: tuple[str, ...] = ()
    covariate: tuple[str, ...] = ()
    separately: bool = True
    method: str = "tsne"
    beta: float | str = "auto"
    align: bool = False
    keep: tuple[str, ...] = ()
    layout: float = 0.0
    exclude: tuple[str, ...] = ()  # features
    standardize: bool = False
    only: str | None = None  # the name of a subset of the rows

    def __post_init__(self) -> None:
        method_named(self.method)
        if self.beta != "auto":
            require_number("beta, if not 'auto',", self.beta, high=1)
        require_number("layout", self.layout, closed=True)
        for name in ("align", "separately", "standardize"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if twice := set(self.prior) & set(self.covariate):
            raise ValueError(f"{min(twice)!r} is both a prior and a covariate. Name it once.")
        if twice := set(self.keep) & set(self.known):
            raise ValueError(f"{min(twice)!r} is both to be kept and to be discounted. Name it once.")

    @property
    def known(self) -> tuple[str, ...]:
        return self.prior + self.covariate

    @property
    def kept(self) -> tuple[str, ...]:
        """With nothing discounted, there is nothing to keep a column from."""
        return self.keep if self.known else ()

    @property
    def plain(self) -> "Recipe":
        return replace(self, prior=(), covariate=(), keep=())

    @property
    def effect(self) -> Hashable:
        """Equal for two recipes if going from one to the other would leave the map as it is.

        `layout` is no part of it, as all it does in a later round is to hold the map before.
        """
        are_several = max(len(self.prior), len(self.covariate)) > 1
        columns = tuple(map(frozenset, (self.prior, self.covariate, self.keep)))
        discounting = self.known and (columns, self.beta, self.align, are_several and self.separately)
        return discounting, self.method, frozenset(self.exclude), self.standardize, self.only

    @property
    def title(self) -> str:
        details = []
        if self.known:
            details += ["lined up"] * self.align + [f"keeping {name}" for name in self.keep]
            details += [] if self.beta == "auto" else [f"weight {self.beta:g}"]
        details += ["scaled"] * self.standardize
        if self.exclude:
            details.append(f"without {self.exclude[0] if len(self.exclude) == 1 else 'some features'}")
        details += [self.only] if self.only else []
        title = METHODS[self.method].title(self.known)
        return f"{title} ({', '.join(details)})" if details else title


def names_in(names: str | Sequence[str] | None) -> list[str]:
    return [] if names is None else [names] if isinstance(names, str) else list(names)
