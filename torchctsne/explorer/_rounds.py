"""One round: what it discounts, and fitting it from the map before."""

import inspect
import time
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchctsne._inputs import collecting_warnings
from torchctsne.affinity.graph import Affinities
from torchctsne.alignment import Aligner
from torchctsne.diagnostics.verdict import ALREADY_MIXED, DISCOUNTED, WHOLLY_MIXED
from torchctsne.estimators.methods import METHODS, method_named
from torchctsne.explorer._data import Data
from torchctsne.explorer._recipe import Recipe
from torchctsne.metrics import rank_columns
from torchctsne.neighbours import metric_to_align_by
from torchctsne.optim.monitor import Callback
from torchctsne.priors.base import Prior, is_informative
from torchctsne.priors.compose import compose
from torchctsne.priors.labels import LabelPrior

_GRAPHS_KEPT = 2  # enough to go back and forth between aligned rows and plain ones
_OWN_SETTINGS = ("n_components", "callbacks", "verbose", "process_group", "reference", "use_y")


@dataclass(frozen=True, eq=False)
class Round:
    recipe: Recipe
    parent: int | None  # the round whose map it started from
    map: np.ndarray  # of the rows that the recipe shows
    verdict: pd.DataFrame | None
    warnings: list[str]
    notes: list[str]  # on the units of its features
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
        self._matrix: tuple[Hashable, Any] = None, None
        self._graphs: dict[Hashable, Graph] = {}

    def fit(self, recipe: Recipe, parent: int | None, start: np.ndarray | None, watch: Callback) -> Round:
        began, method = time.perf_counter(), METHODS[recipe.method]
        options = {
            name: self.options[name] for name in self.options.keys() & self._settings_of(recipe.method)
        }
        options |= {"beta": recipe.beta, "align": recipe.align, "layout": recipe.layout}
        model = method.estimator(**options, callbacks=watch, verbose=False)
        with collecting_warnings() as notes:
            if not recipe.standardize:
                self.data.dataset.warn_of_units(self.data.unmapped(recipe))

        with collecting_warnings() as messages:
            X, prior = self.matrix(recipe), self.prior(recipe)
            model.init = model.init if start is None else method.start_from(start, prior)
            if recipe.kept:  # the estimator knows how that changes the alignment and the graph
                shown = self.data.shown(recipe)
                kept = {name: self.data.column(name)[shown].reset_index(drop=True) for name in recipe.kept}
                model.fit(X, prior, keep=kept)
            else:
                graph = self._graph(model, recipe, prior)
                messages.extend(graph.warnings)
                model.set_params(align=graph.aligner or False).fit(X, prior, affinities=graph.P)
        Y, verdict = np.asarray(model.embedding_, np.float32), self._verdict(model, recipe)
        seconds = time.perf_counter() - began
        return Round(recipe, parent, Y, verdict, list(dict.fromkeys(messages)), notes, seconds)

    def _verdict(self, model: Any, recipe: Recipe) -> pd.DataFrame | None:
        """The estimator never saw the columns that left the features. Their mixing before is with them."""
        verdict, rows = model.verdict_, np.flatnonzero(self.data.shown(recipe))
        removed = set(self.data.unmapped(recipe)) - set(recipe.exclude)
        if verdict is not None and (names := [name for name in verdict.index if name in removed]):
            X = self.data.dataset.matrix(recipe.exclude, recipe.standardize, rows)
            columns = pd.DataFrame({name: self.data.column(name).iloc[rows] for name in names})
            for name, score in rank_columns(X, columns, metric=model.metric).items():
                verdict.loc[name, "mixing_before"] = 1 - score
                if verdict.loc[name, "outcome"] == ALREADY_MIXED and 1 - score <= WHOLLY_MIXED:
                    verdict.loc[name, "outcome"] = DISCOUNTED
        return verdict

    def matrix(self, recipe: Recipe) -> Any:
        """The rows and features that a recipe maps, before any alignment."""
        key, X = self._matrix
        if key != self._key_of_matrix(recipe):
            rows = np.flatnonzero(self.data.shown(recipe))
            X = self.data.dataset.matrix(self.data.unmapped(recipe), recipe.standardize, rows)
            self._matrix = self._key_of_matrix(recipe), X
        return X

    def _key_of_matrix(self, recipe: Recipe) -> Hashable:
        return tuple(self.data.unmapped(recipe)), recipe.standardize, recipe.only

    def _graph(self, model: Any, recipe: Recipe, prior: Prior | None) -> Graph:
        """β′ and the loss leave the graph as it is, but for UMAP's, and so do labels that move no rows."""
        is_known = is_informative(prior)
        aligns = is_known and recipe.align
        of_prior = (recipe.prior, recipe.covariate, recipe.separately, aligns)
        is_shaped = aligns or (is_known and model.same_label_weight != 1)
        key = (self._key_of_matrix(recipe), recipe.method == "umap", is_shaped and of_prior)
        if key not in self._graphs:
            rows, aligner = self.matrix(recipe), None
            if aligns:
                aligner = Aligner(metric=metric_to_align_by(model.metric))
                with collecting_warnings():  # the verdict repeats them
                    rows = aligner.fit_transform(rows, prior)
            with collecting_warnings() as messages:
                self._graphs[key] = Graph(model.make_affinities(rows, prior), aligner, messages)
        graph = self._graphs[key] = self._graphs.pop(key)  # the most recent comes last
        self._graphs = dict(list(self._graphs.items())[-_GRAPHS_KEPT:])
        return graph

    def n_steps(self, recipe: Recipe) -> int:
        return self.options.get("max_iter", METHODS[recipe.method].estimator().max_iter)

    def prior(self, recipe: Recipe) -> Prior | None:
        """Bins and the medians for gaps are those of all rows, whichever are mapped."""
        numbers = {name: self.data.covariate(name) for name in recipe.covariate}
        parts = self.data.prior(recipe.prior), pd.DataFrame(numbers, pd.RangeIndex(self.data.n_rows))
        labels, covariates = (part[self.data.shown(recipe)].reset_index(drop=True) for part in parts)
        prior = compose(labels, covariates, recipe.separately)
        return LabelPrior(prior) if isinstance(prior, pd.DataFrame) else prior

    @staticmethod
    def _settings_of(method: str) -> set[str]:
        return inspect.signature(method_named(method).estimator).parameters.keys() - _OWN_SETTINGS
