"""The object behind the page and the widget."""

import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from torchctsne._files import PAGES, PICTURES, check_suffix, is_page
from torchctsne._inputs import warn
from torchctsne._labels import encode_labels
from torchctsne.explorer._data import Data
from torchctsne.explorer._explain import Comparison, Explanation
from torchctsne.explorer._history import History
from torchctsne.explorer._offline import Explorer
from torchctsne.explorer._repeat import Writer
from torchctsne.explorer._rounds import Fitter, Recipe, Round
from torchctsne.io._table import unused_name
from torchctsne.io._write import AXES, SEPARATORS, write_map
from torchctsne.metrics._features import as_mask
from torchctsne.plot._inputs import as_column
from torchctsne.plot._picture import save_picture
from torchctsne.priors.base import Prior
from torchctsne.priors.factors import LABELS


class Exploration:
    """Rounds of looking at a map and discounting what it shows. `torchctsne.explore` makes one.

    A notebook shows it as a widget, and what is done there and here acts on the same state. Fits run on
    another thread, each from the current map. Reading a result waits for the fit.
    """

    def __init__(self, data: Data, first: Recipe, options: dict[str, Any], write_code: Writer) -> None:
        self._data, self._write_code = data, write_code
        self._selected, self._selection_version = np.zeros(data.n_rows, bool), 0
        self._widget: Any = None
        plain = replace(first, prior=(), covariate=())
        self._history = History(Fitter(data, first.method, options), plain)
        self._history.request(first)

    # The current round

    @property
    def map(self) -> np.ndarray:
        """The current map, of shape (n, 2)."""
        return self._round().map.copy()

    @property
    def prior(self) -> Prior | None:
        """What the current map discounts, as an estimator takes it."""
        return self._round().prior

    @property
    def verdict(self) -> pd.DataFrame | None:
        """The mixing of each discounted column before and after, as an estimator's `verdict_`."""
        verdict = self._round().verdict
        return None if verdict is None else verdict.copy()

    @property
    def history(self) -> pd.DataFrame:
        """One row for each round: its settings, the `parent` that it started from, and if it is `current`."""
        current = self._round()
        rows = [
            asdict(round.recipe) | {"parent": round.parent, "current": round is current}
            for round in self._history.rounds
        ]
        return pd.DataFrame(rows).astype({"parent": "Int64"}).rename_axis("round")

    def _round(self) -> Round:
        self._history.wait()
        if self._history.current is None:
            raise self._history.failure or ValueError("The first fit was stopped. Call refit() to run it.")
        return self._history.rounds[self._history.current]

    # New rounds

    def discount(self, *columns: str, wait: bool = True, **settings: Any) -> Self:
        """Add columns to the prior, or with none named, the selection. Other arguments go to `refit`.

        Text and a few whole numbers count as labels, and other numbers as a covariate. The selection becomes
        a column of labels, and turns `align` on, since nothing else joins a cluster to the rest.
        """
        if not columns:
            return self._discount_groups(self._selected.astype(np.uint8), wait=wait, **settings)
        recipe = self._history.recipe
        names = [
            name for name in (self._data.find(c, "discount") for c in columns) if name not in recipe.known
        ]
        labels = [name for name in names if self._data.kinds(name)[0] == LABELS]
        numbers = [name for name in names if name not in labels]
        return self.refit(
            prior=[*recipe.prior, *labels], covariate=[*recipe.covariate, *numbers], wait=wait, **settings
        )

    def _discount_groups(self, groups: np.ndarray, *, wait: bool, **settings: Any) -> Self:
        """Discount numbered groups of rows, of which 0 is the rest."""
        if (groups == groups[0]).all():
            raise ValueError("Select some rows, but not all, or name a column to discount.")
        names = ["rest", *(f"group {number}" for number in range(1, int(groups.max()) + 1))]
        column, data = pd.Series(pd.Categorical.from_codes(groups.astype(np.int16), names)), self._data
        with self._history.lock:
            name = next((name for name in data.added if data.columns[name].equals(column)), None)
            if name is None:
                self.add_column(name := unused_name("selection", [*data.columns, *data.in_map]), column)
        return self.discount(name, wait=wait, **{"align": True} | settings)

    def refit(self, *, wait: bool = True, **changes: Any) -> Self:
        """Fit a new round from the current map. Settings that are not named stay as they are.

        Parameters
        ----------
        wait : bool
            Let a running fit finish, wait for this one, and raise its errors and warnings. With False it
            cancels the running fit and returns at once, as a click does.
        **changes
            Any of `prior`, `covariate`, `separately`, `method`, `beta` and `align`, as in `explore`.
        """
        if unknown := changes.keys() - asdict(self._history.recipe).keys():
            raise TypeError(f"{min(unknown)!r} cannot change between rounds. Pass it to a new explore().")
        for kind in changes.keys() & {"prior", "covariate"}:
            changes[kind] = tuple(
                dict.fromkeys(self._data.find(name, kind) for name in names_in(changes[kind]))
            )
        recipe = replace(self._history.recipe, **changes)
        if not wait:
            self._history.request(recipe)
            return self
        try:
            self._history.wait()
            self._history.request(recipe)
            round = self._round()
        except KeyboardInterrupt:
            self._history.go_to(None)
            raise
        if self._history.failure:
            raise self._history.failure
        for message in round.warnings:
            warn(message)
        return self

    def add_column(self, name: str, values: Any) -> Self:
        """Add a column with one value for each row, to colour by or to discount."""
        if not isinstance(name, str) or name in self._data.columns or name in self._data.in_map:
            raise ValueError(f"{name!r} is taken, or is not text. Give the column a new name.")
        column = as_column(values, self._data.n_rows).reset_index(drop=True).rename(name).copy()
        with self._history.lock:
            self._data.columns = self._data.columns | {name: column}  # another thread may be reading the old
            self._data.added.append(name)
        self._history.announce()
        return self

    # Going back

    def undo(self) -> Self:
        """Go back to the round that the current one started from, or stop the fit that is running."""
        self._history.go_to(self._history.previous)
        return self

    def redo(self) -> Self:
        """Go on to the newest round that started from the current one."""
        self._history.go_to(self._history.next)
        return self

    def go_to(self, round: int) -> Self:
        """Make a round of `history` the current one."""
        n_rounds = len(self._history.rounds)
        if not isinstance(round, int | np.integer) or not 0 <= round < n_rounds:
            raise ValueError(f"There is no round {round!r}. There are {n_rounds}, counted from 0.")
        self._history.go_to(int(round))
        return self

    def close(self) -> None:
        """Stop any fit. The finished rounds stay."""
        self._history.close()

    # The selection

    @property
    def selection(self) -> np.ndarray:
        """Which rows are selected, as a Boolean mask. Set it to a mask, or to positions."""
        return self._selected.copy()

    @selection.setter
    def selection(self, rows: Any) -> None:
        with self._history.lock:
            self._selected = as_mask(rows, self._data.n_rows).copy()
            self._selection_version += 1
        self._history.announce()

    def explain(self, *, within_prior: bool = False) -> Explanation:
        """Say what sets the selection apart, in two tables.

        `features` has the weights of `metrics.rank_features`, and the means `inside` and `outside`. `labels`
        has the labels that are more common inside, with both shares.

        Parameters
        ----------
        within_prior : bool
            Compare with rows of the same prior labels, in the same shares, rather than with all others.
        """
        self._history.wait()
        comparison = self._compare(self._selected, within_prior)
        return Explanation(comparison.features().set_index("feature"), comparison.labels())

    def _compare(self, selected: np.ndarray, within_prior: bool) -> Comparison:
        current = self._history.current
        prior = self._history.rounds[current].prior if within_prior and current is not None else None
        factors = [] if prior is None else [factor.codes for factor in prior._factors]
        # A selection that is discounted has no other rows of its label, but may have by the other factors.
        usable = [codes for codes in factors if np.isin(codes[selected], codes[~selected]).any()] or factors
        return Comparison(
            self._data, selected, encode_labels(np.stack(usable, axis=1))[0] if usable else None
        )

    # Taking it away

    def to_frame(self) -> pd.DataFrame:
        """Return the rows' numbers, the table with each discounted selection, the selection, and the map."""
        Y, table = self.map, pd.DataFrame(self._table())
        return table.assign(**{unused_name(name, table): axis for name, axis in zip(AXES, Y.T, strict=True)})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a table (.csv, .tsv), a picture (.png, .pdf, .svg, .jpg) or an offline page (.html).

        The table is `to_frame`. A picture or a page shows the plain map beside the current one. A failure
        leaves an existing file as it was.
        """
        check_suffix(path := Path(path), (*SEPARATORS, *PICTURES, *PAGES))
        round = self._round()
        if path.suffix.lower() in SEPARATORS:
            write_map(path, self._table(), round.map)
        elif is_page(path):
            self._page(round).save(path)
        else:
            names = dict.fromkeys(name for name in (self._data.color, *round.recipe.known) if name)
            colors = [
                self._data.column(name) for name in names if name in (*self._data.columns, *self._data.in_map)
            ]
            save_picture(path, self._maps(round), colors)

    def code(self) -> str:
        """Return the calls that make the current map again. They read added columns from selections.csv."""
        return self._code(self._round())[0]

    def _code(self, round: Round) -> tuple[str, bool]:
        """The code, and whether it reads the added columns."""
        recipes = [round.recipe]
        while round.parent is not None:
            round = self._history.rounds[round.parent]
            recipes.insert(0, round.recipe)
        reads = any(name in self._data.added for recipe in recipes for name in recipe.known)
        return self._write_code(recipes, self._data.added if reads else []), reads

    def _table(self) -> dict[str, pd.Series]:
        columns = self._data.columns
        table = {unused_name("row", columns): pd.Series(self._data.numbers)} | columns
        return table | {unused_name("selected", table): pd.Series(self._selected)}

    def _maps(self, round: Round) -> dict[str, np.ndarray]:
        return {each.recipe.title: each.map for each in (self._history.rounds[0], round)}

    def _page(self, round: Round) -> Explorer:
        data = self._data
        features: dict[str, Any] = {"features": data.telling.values, "feature_names": data.telling.names}
        return Explorer(self._maps(round), data.columns, **features, color=data.color, title=data.title)

    def __repr__(self) -> str:
        return f"<Exploration of {self._data.n_rows:,} rows: {self._history.recipe.title}>"

    def _repr_mimebundle_(self, **options: Any) -> Any:
        from torchctsne.explorer._widget import widget_for

        self._widget = self._widget or widget_for(self)
        return self._widget._repr_mimebundle_(**options)


def names_in(names: str | Sequence[str] | None) -> list[str]:
    return [] if names is None else [names] if isinstance(names, str) else list(names)
