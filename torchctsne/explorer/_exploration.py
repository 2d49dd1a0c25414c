"""The object behind the page and the widget."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from torchctsne._files import PAGES, PICTURES, check_suffix, is_page
from torchctsne.explorer._data import Data
from torchctsne.explorer._explain import Explanation
from torchctsne.explorer._repeat import Writer
from torchctsne.explorer._rounds import Recipe
from torchctsne.explorer._session import Session
from torchctsne.io._table import unused_name
from torchctsne.io._write import AXES, SEPARATORS, write_map
from torchctsne.plot._picture import save_picture
from torchctsne.priors.base import Prior


class Exploration:
    """Rounds of looking at a map and discounting what it shows. `torchctsne.explore` makes one.

    A notebook shows it as a widget, and what is done there and here acts on the same state. Fits run on
    another thread, each from the current map. Reading a result waits for the fit.

    Examples
    --------
    >>> X, batch, hidden = ct.datasets.make_synthetic(500, random_state=0)
    >>> view = ct.explore(X, {"batch": batch}).discount("batch")
    >>> view.verdict["outcome"].tolist()
    ['discounted']

    References
    ----------
    Kang, García García, Lijffijt, Santos-Rodríguez and De Bie (2019). Conditional t-SNE: complementary t-SNE
    embeddings through factoring out prior information. arXiv:1905.10086.
    """

    def __init__(self, data: Data, first: Recipe, options: dict[str, Any], write_code: Writer) -> None:
        self.session = Session(data, first, options, write_code)
        self._widget: Any = None

    # The current round

    @property
    def map(self) -> np.ndarray:
        """The current map, of shape (n, 2)."""
        return self.session.round().map.copy()

    @property
    def prior(self) -> Prior | None:
        """What the current map discounts, as an estimator takes it."""
        return self.session.round().prior

    @property
    def verdict(self) -> pd.DataFrame | None:
        """The mixing of each discounted column before and after, as an estimator's `verdict_`."""
        verdict = self.session.round().verdict
        return None if verdict is None else verdict.copy()

    @property
    def history(self) -> pd.DataFrame:
        """One row for each round: its settings, the `parent` that it started from, and if it is `current`."""
        current = self.session.round()
        rows = [
            asdict(round.recipe) | {"parent": round.parent, "current": round is current}
            for round in self.session.history.rounds
        ]
        return pd.DataFrame(rows).astype({"parent": "Int64"}).rename_axis("round")

    # New rounds

    def discount(self, *columns: str, wait: bool = True, **settings: Any) -> Self:
        """Add columns to the prior, or with none named, the selection. Other arguments go to `refit`.

        Text and a few whole numbers count as labels, and other numbers as a covariate. The selection becomes
        a column of labels, and turns `align` on, since nothing else joins a cluster to the rest.
        """
        self.session.discount(*columns, wait=wait, **settings)
        return self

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
        self.session.refit(wait=wait, **changes)
        return self

    def add_column(self, name: str, values: Any) -> Self:
        """Add a column with one value for each row, to colour by or to discount."""
        self.session.add_column(name, values)
        return self

    # Going back

    def undo(self) -> Self:
        """Go back to the round that the current one started from, or stop the fit that is running."""
        self.session.history.go_to(self.session.history.previous)
        return self

    def redo(self) -> Self:
        """Go on to the newest round that started from the current one."""
        self.session.history.go_to(self.session.history.next)
        return self

    def go_to(self, round: int) -> Self:
        """Make a round of `history` the current one."""
        self.session.go_to(round)
        return self

    def close(self) -> None:
        """Stop any fit. The finished rounds stay."""
        self.session.history.close()

    # The selection

    @property
    def selection(self) -> np.ndarray:
        """Which rows are selected, as a Boolean mask. Set it to a mask, or to positions."""
        return self.session.selected.copy()

    @selection.setter
    def selection(self, rows: Any) -> None:
        self.session.select(rows)

    def explain(self, *, within_prior: bool = False) -> Explanation:
        """Say what sets the selection apart, in two tables.

        `features` has the weights of `metrics.rank_features`, and the means `inside` and `outside`. `labels`
        has the labels that are more common inside, with both shares.

        Parameters
        ----------
        within_prior : bool
            Compare with rows of the same prior labels, in the same shares, rather than with all others.
        """
        self.session.history.wait()
        comparison = self.session.compare(self.session.selected, within_prior)
        return Explanation(comparison.features().set_index("feature"), comparison.labels())

    # Taking it away

    def to_frame(self) -> pd.DataFrame:
        """Return the rows' numbers, the table with each discounted selection, the selection, and the map."""
        Y, table = self.map, pd.DataFrame(self.session.table())
        return table.assign(**{unused_name(name, table): axis for name, axis in zip(AXES, Y.T, strict=True)})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a table (.csv, .tsv), a picture (.png, .pdf, .svg, .jpg) or an offline page (.html).

        The table is `to_frame`. A picture or a page shows the plain map beside the current one. A failure
        leaves an existing file as it was.
        """
        check_suffix(path := Path(path), (*SEPARATORS, *PICTURES, *PAGES))
        round = self.session.round()
        if path.suffix.lower() in SEPARATORS:
            write_map(path, self.session.table(), round.map)
        elif is_page(path):
            self.session.page(round).save(path)
        else:
            names = dict.fromkeys(name for name in (self.session.data.color, *round.recipe.known) if name)
            colors = [
                self.session.data.column(name)
                for name in names
                if name in (*self.session.data.columns, *self.session.data.in_map)
            ]
            save_picture(path, self.session.maps(round), colors)

    def code(self) -> str:
        """Return the calls that make the current map again. They read added columns from selections.csv."""
        return self.session.code(self.session.round())[0]

    def __repr__(self) -> str:
        return f"<Exploration of {self.session.data.n_rows:,} rows: {self.session.history.recipe.title}>"

    def _repr_mimebundle_(self, **options: Any) -> Any:
        from torchctsne.explorer._widget import widget_for

        self._widget = self._widget or widget_for(self.session)
        return self._widget._repr_mimebundle_(**options)
