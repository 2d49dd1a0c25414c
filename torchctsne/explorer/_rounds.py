"""One round: what it discounts, and fitting it from the map before."""

import inspect
import time
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchctsne._inputs import collecting_warnings, require_number
from torchctsne.affinity.graph import Affinities
from torchctsne.alignment import Aligner
from torchctsne.estimators.methods import METHODS, method_named
from torchctsne.explorer._data import Data
from torchctsne.optim.monitor import Callback
from torchctsne.priors.base import Prior
from torchctsne.priors.compose import compose
from torchctsne.priors.labels import LabelPrior

_GRAPHS_KEPT = 2  # enough to go back and forth between aligned rows and plain ones
_OWN_SETTINGS = ("n_components", "callbacks", "verbose", "process_group", "reference")


@dataclass(frozen=True)
class Recipe:
    """The settings that change from round to round."""

    prior: tuple[str, ...] = ()
    covariate: tuple[str, ...] = ()
    separately: bool = True
    method: str = "tsne"
    beta: float | str = "auto"
    align: bool = False

    def __post_init__(self) -> None:
        method_named(self.method)
        if self.beta != "auto":
            require_number("beta, if not 'auto',", self.beta, high=1)
        for name in ("align", "separately"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if twice := set(self.prior) & set(self.covariate):
            raise ValueError(f"{min(twice)!r} is both a prior and a covariate. Name it once.")

    @property
    def known(self) -> tuple[str, ...]:
        return self.prior + self.covariate

    @property
    def title(self) -> str:
        details = ["aligned"] * self.align + ([] if self.beta == "auto" else [f"β′ {self.beta:g}"])
        title = METHODS[self.method].title(self.known)
        return f"{title} ({', '.join(details)})" if self.known and details else title


@dataclass(frozen=True, eq=False)
class Round:
    recipe: Recipe
    parent: int | None  # the round whose map it started from
    map: np.ndarray
    prior: Prior | None
    verdict: pd.DataFrame | None
    warnings: list[str]
    seconds: float


class Graph(NamedTuple):
    P: Affinities
    aligner: Aligner | None  # that moved the rows first
    warnings: list[str]


class Fitter:
    """Fits recipes to one set of data, and uses a graph again wherever it still holds."""

    def __init__(self, data: Data, method: str, options: dict[str, Any]) -> None:
        if unknown := options.keys() - self._settings_of(method):
            raise TypeError(f"{min(unknown)!r} is not a setting that the explorer can pass to {method!r}.")
        self.data, self.options = data, options
        self._rows: tuple[frozenset[str], Any] | None = None
        self._graphs: dict[Hashable, Graph] = {}

    def fit(self, recipe: Recipe, parent: int | None, start: np.ndarray | None, watch: Callback) -> Round:
        began, method = time.perf_counter(), METHODS[recipe.method]
        options = {
            name: self.options[name] for name in self.options.keys() & self._settings_of(recipe.method)
        }
        model = method.estimator(
            **options, beta=recipe.beta, align=recipe.align, callbacks=watch, verbose=False
        )
        dropped = frozenset(
            name for name in recipe.known if name in self.data.in_map or name in self.data.dataset.encoded
        )
        if self._rows is None or self._rows[0] != dropped:
            self._rows = dropped, self.data.dataset.matrix(without=dropped)

        with collecting_warnings() as messages:
            prior = self._prior(recipe)
            graph = self._graph(model, recipe, prior, dropped)
            messages.extend(graph.warnings)
            model.init = model.init if start is None else method.start_from(start, prior)
            model.set_params(align=graph.aligner or False).fit(self._rows[1], prior, affinities=graph.P)
        Y = np.asarray(model.embedding_, np.float32)
        seconds = time.perf_counter() - began
        return Round(recipe, parent, Y, prior, model.verdict_, list(dict.fromkeys(messages)), seconds)

    def _graph(self, model: Any, recipe: Recipe, prior: Prior | None, dropped: frozenset[str]) -> Graph:
        """β′ and the loss leave the graph as it is, but for UMAP's, and so do labels that move no rows."""
        is_known = prior is not None and prior.is_informative
        aligns = is_known and recipe.align
        of_prior = (recipe.prior, recipe.covariate, recipe.separately, aligns)
        is_shaped = aligns or (is_known and model.same_label_weight != 1)
        key = (dropped, recipe.method == "umap", is_shaped and of_prior)
        if key not in self._graphs:
            assert self._rows is not None
            rows, aligner = self._rows[1], None
            if aligns:
                aligner = Aligner(metric="cosine" if model.metric == "cosine" else "euclidean")
                with collecting_warnings():  # the verdict repeats them
                    rows = aligner.fit_transform(rows, prior)
            with collecting_warnings() as messages:
                self._graphs[key] = Graph(model.make_affinities(rows, prior), aligner, messages)
        graph = self._graphs[key] = self._graphs.pop(key)  # the most recent comes last
        self._graphs = dict(list(self._graphs.items())[-_GRAPHS_KEPT:])
        return graph

    def n_steps(self, recipe: Recipe) -> int:
        return self.options.get("max_iter", METHODS[recipe.method].estimator().max_iter)

    def _prior(self, recipe: Recipe) -> Prior | None:
        numbers = pd.DataFrame({name: self.data.covariate(name) for name in recipe.covariate})
        prior = compose(self.data.prior(recipe.prior), numbers, recipe.separately)
        return LabelPrior(prior) if isinstance(prior, pd.DataFrame) else prior

    @staticmethod
    def _settings_of(method: str) -> set[str]:
        return inspect.signature(method_named(method).estimator).parameters.keys() - _OWN_SETTINGS
