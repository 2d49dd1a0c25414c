"""The state of an exploration, on which both Python and the page act."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from torchctsne._inputs import warn
from torchctsne._labels import encode_labels
from torchctsne.explorer._data import Data
from torchctsne.explorer._explain import Comparison
from torchctsne.explorer._history import History
from torchctsne.explorer._offline import Explorer
from torchctsne.explorer._repeat import Writer
from torchctsne.explorer._rounds import Fitter, Recipe, Round
from torchctsne.io._table import unused_name
from torchctsne.metrics._features import as_mask
from torchctsne.plot._inputs import as_column
from torchctsne.priors.factors import LABELS


class Session:
    """The data, the rounds and the selection. `Exploration` documents what each action means."""

    def __init__(self, data: Data, first: Recipe, options: dict[str, Any], write_code: Writer) -> None:
        self.data, self.write_code = data, write_code
        self.selected, self.selection_version = np.zeros(data.n_rows, bool), 0
        plain = replace(first, prior=(), covariate=())
        self.history = History(Fitter(data, first.method, options), plain)
        self.history.request(first)

    def round(self) -> Round:
        self.history.wait()
        if self.history.current is None:
            raise self.history.failure or ValueError("The first fit was stopped. Call refit() to run it.")
        return self.history.rounds[self.history.current]

    def discount(self, *columns: str, wait: bool, **settings: Any) -> None:
        if not columns:
            self.discount_groups(self.selected.astype(np.uint8), wait=wait, **settings)
            return
        recipe = self.history.recipe
        names = [
            name for name in (self.data.find(c, "discount") for c in columns) if name not in recipe.known
        ]
        labels = [name for name in names if self.data.kinds(name)[0] == LABELS]
        numbers = [name for name in names if name not in labels]
        self.refit(
            prior=[*recipe.prior, *labels], covariate=[*recipe.covariate, *numbers], wait=wait, **settings
        )

    def discount_groups(self, groups: np.ndarray, *, wait: bool, **settings: Any) -> None:
        """Discount numbered groups of rows, of which 0 is the rest."""
        if (groups == groups[0]).all():
            raise ValueError("Select some rows, but not all, or name a column to discount.")
        names = ["rest", *(f"group {number}" for number in range(1, int(groups.max()) + 1))]
        column, data = pd.Series(pd.Categorical.from_codes(groups.astype(np.int16), names)), self.data
        with self.history.lock:
            name = next((name for name in data.added if data.columns[name].equals(column)), None)
            if name is None:
                self.add_column(name := unused_name("selection", [*data.columns, *data.in_map]), column)
        self.discount(name, wait=wait, **{"align": True} | settings)

    def refit(self, *, wait: bool, **changes: Any) -> None:
        if unknown := changes.keys() - asdict(self.history.recipe).keys():
            raise TypeError(f"{min(unknown)!r} cannot change between rounds. Pass it to a new explore().")
        for kind in changes.keys() & {"prior", "covariate"}:
            changes[kind] = tuple(
                dict.fromkeys(self.data.find(name, kind) for name in names_in(changes[kind]))
            )
        recipe = replace(self.history.recipe, **changes)
        if not wait:
            self.history.request(recipe)
            return
        try:
            self.history.wait()
            self.history.request(recipe)
            round = self.round()
        except KeyboardInterrupt:
            self.history.go_to(None)
            raise
        if self.history.failure:
            raise self.history.failure
        for message in round.warnings:
            warn(message)

    def add_column(self, name: str, values: Any) -> None:
        if not isinstance(name, str) or name in self.data.columns or name in self.data.in_map:
            raise ValueError(f"{name!r} is taken, or is not text. Give the column a new name.")
        column = as_column(values, self.data.n_rows).reset_index(drop=True).rename(name).copy()
        with self.history.lock:
            self.data.columns = self.data.columns | {name: column}  # another thread may be reading the old
            self.data.added.append(name)
        self.history.announce()

    def go_to(self, round: int) -> None:
        n_rounds = len(self.history.rounds)
        if not isinstance(round, int | np.integer) or not 0 <= round < n_rounds:
            raise ValueError(f"There is no round {round!r}. There are {n_rounds}, counted from 0.")
        self.history.go_to(int(round))

    def select(self, rows: Any) -> None:
        with self.history.lock:
            self.selected = as_mask(rows, self.data.n_rows).copy()
            self.selection_version += 1
        self.history.announce()

    def compare(self, selected: np.ndarray, within_prior: bool) -> Comparison:
        current = self.history.current
        prior = self.history.rounds[current].prior if within_prior and current is not None else None
        factors = [] if prior is None else [factor.codes for factor in prior.known_factors]
        # A selection that is discounted has no other rows of its label, but may have by the other factors.
        usable = [codes for codes in factors if np.isin(codes[selected], codes[~selected]).any()] or factors
        return Comparison(self.data, selected, encode_labels(np.stack(usable, axis=1))[0] if usable else None)

    def code(self, round: Round) -> tuple[str, bool]:
        """The code, and whether it reads the added columns."""
        recipes = [round.recipe]
        while round.parent is not None:
            round = self.history.rounds[round.parent]
            recipes.insert(0, round.recipe)
        reads = any(name in self.data.added for recipe in recipes for name in recipe.known)
        return self.write_code(recipes, self.data.added if reads else []), reads

    def table(self) -> dict[str, pd.Series]:
        columns = self.data.columns
        table = {unused_name("row", columns): pd.Series(self.data.numbers)} | columns
        return table | {unused_name("selected", table): pd.Series(self.selected)}

    def maps(self, round: Round) -> dict[str, np.ndarray]:
        return {each.recipe.title: each.map for each in (self.history.rounds[0], round)}

    def page(self, round: Round) -> Explorer:
        data = self.data
        features: dict[str, Any] = {
            "features": data.explanatory.values,
            "feature_names": data.explanatory.names,
        }
        return Explorer(self.maps(round), data.columns, **features, color=data.color, title=data.title)


def names_in(names: str | Sequence[str] | None) -> list[str]:
    return [] if names is None else [names] if isinstance(names, str) else list(names)
