"""The state of an exploration, on which both Python and the page act."""

from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from torchctsne._inputs import warn
from torchctsne.explorer._data import Data
from torchctsne.explorer._groups import Groups
from torchctsne.explorer._history import History
from torchctsne.explorer._recipe import Recipe, names_in
from torchctsne.explorer._repeat import Calls, Commands
from torchctsne.explorer._rounds import Fitter, Round
from torchctsne.io._table import find_name
from torchctsne.metrics._features import as_mask
from torchctsne.plot._inputs import as_column
from torchctsne.priors.factors import LABELS

_FEWEST_ROWS = 4  # of a map


class Session:
    """The data, the rounds, the selection and the groups. `Exploration` documents what each action means."""

    def __init__(self, data: Data, first: Recipe, options: dict[str, Any], writer: Calls | Commands) -> None:
        self.data, self.writer, self._first = data, writer, first
        self.selected, self.groups = np.zeros(data.n_rows, bool), Groups(np.zeros(data.n_rows, np.uint8))
        self.versions = {"selection": 0, "groups": 0}
        self.history = History(Fitter(data, first.method, options), first.plain)

    def start(self) -> Self:
        self.history.request(self._first)
        return self

    def round(self) -> Round:
        self.history.wait()
        if self.history.current is None:
            raise self.history.failure or ValueError("The first fit was stopped. Call refit() to run it.")
        return self.history.rounds[self.history.current]

    # New rounds

    def discount(self, *columns: str, wait: bool, **settings: Any) -> None:
        if not columns:
            self.discount_groups(Groups(self.selected.astype(np.uint8), ("group 1",)), wait=wait, **settings)
            return
        recipe = self.history.recipe
        names = [
            name for name in (self.data.find(c, "discount") for c in columns) if name not in recipe.known
        ]
        labels = [name for name in names if self.data.kinds(name)[0] == LABELS]
        numbers = [name for name in names if name not in labels]
        settings = {"keep": [name for name in recipe.keep if name not in names]} | settings
        self.refit(
            prior=[*recipe.prior, *labels], covariate=[*recipe.covariate, *numbers], wait=wait, **settings
        )

    def discount_groups(
        self, groups: Groups, *, wait: bool, name: str = "selection", **settings: Any
    ) -> None:
        """The groups become a column, since a round must not change when they do."""
        data, column = self.data, groups.column()
        if column[data.shown(self.history.recipe)].nunique() < 2:
            raise ValueError("Select some rows, but not all, or name a column to discount.")
        with self.history.lock:
            found = next((name for name in data.added if data.columns[name].equals(column)), None)
            if found is None:
                self.add_column(found := data.free_name(name), column)
        self.discount(found, wait=wait, **{"align": True} | settings)

    def narrow(self, hides: bool, *, wait: bool, **settings: Any) -> None:
        """Map only the selection, or all but it."""
        shown = self.data.shown(self.history.recipe)
        if not (shown & self.selected).any() or not (shown & ~self.selected).any():
            raise ValueError("Select some of the map's rows, but not all.")
        self.refit(only=shown & (self.selected != hides), wait=wait, **settings)
        self.select([])

    def refit(self, *, wait: bool, **changes: Any) -> None:
        if unknown := changes.keys() - asdict(self.history.recipe).keys():
            raise TypeError(f"{min(unknown)!r} cannot change between rounds. Pass it to a new explore().")
        for kind in changes.keys() & {"prior", "covariate", "keep", "exclude"}:
            changes[kind] = tuple(
                dict.fromkeys(self.data.find(name, kind) for name in names_in(changes[kind]))
            )
        if isinstance(only := changes.get("only"), str):
            changes["only"] = find_name(only, self.data.subsets, "only", "subset")
        elif only is not None:
            changes["only"] = self._subset(as_mask(only, self.data.n_rows))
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

    def _subset(self, mask: np.ndarray) -> str | None:
        """The name of these rows."""
        if mask.sum() < _FEWEST_ROWS:
            raise ValueError(f"A map needs at least {_FEWEST_ROWS} rows, not {mask.sum()}. Select more.")
        with self.history.lock:
            subsets = self.data.subsets
            name = next((name for name in subsets if np.array_equal(subsets[name], mask)), None)
            if name is None and not mask.all():
                self.data.subsets = subsets | {(name := self.data.free_name("subset")): mask.copy()}
        return name

    def go_to(self, round: int) -> None:
        n_rounds = len(self.history.rounds)
        if not isinstance(round, int | np.integer) or not 0 <= round < n_rounds:
            raise ValueError(f"There is no round {round!r}. There are {n_rounds}, counted from 0.")
        self.history.go_to(int(round))

    def lineage(self, round: Round) -> list[Round]:
        """The rounds that led to this one, from the first."""
        rounds = [round]
        while (parent := rounds[0].parent) is not None:
            rounds.insert(0, self.history.rounds[parent])
        return rounds

    # Columns and rows

    def add_column(self, name: str, values: Any) -> None:
        if not isinstance(name, str) or name != self.data.free_name(name):
            raise ValueError(f"{name!r} is taken, or is not text. Give the column a new name.")
        column = as_column(values, self.data.n_rows).reset_index(drop=True).rename(name).copy()
        with self.history.lock:
            self.data.columns = self.data.columns | {name: column}
            self.data.added.append(name)
        self.history.announce()

    def select(self, rows: Any) -> None:
        with self.history.lock:
            self.selected = as_mask(rows, self.data.n_rows).copy()
            self.versions["selection"] += 1
        self.history.announce()

    def set_groups(self, groups: Groups) -> None:
        with self.history.lock:
            self.groups = groups.checked()
            self.versions["groups"] += 1
        self.history.announce()

    def marks(self) -> dict[str, pd.Series]:
        """The groups as a column, if there are any."""
        return {self.data.free_name("group"): self.groups.column()} if self.groups.names else {}
