"""What is explored: the features to map, and the columns and features to read the map by."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from torchctsne._inputs import collecting_warnings
from torchctsne._labels import FEW_VALUES, as_numbers, holds_labels
from torchctsne.explorer._recipe import Recipe
from torchctsne.explorer._words import in_plain_words
from torchctsne.io._gaps import filled
from torchctsne.io._labels import read_priors
from torchctsne.io._prepare import Dataset
from torchctsne.io._table import Matrix, find_name, unused_name
from torchctsne.priors.factors import LABELS, NUMBERS


@dataclass
class Data:
    title: str
    dataset: Dataset
    columns: dict[str, pd.Series]  # that are not features; replaced, never changed, as threads read it
    notes: list[str]  # of reading and preparing it
    is_from_file: bool = False  # then labels are read from the cells' text, as `embed` reads them
    color: str | None = None
    added: list[str] = field(default_factory=list)  # the names of the columns that came later
    subsets: dict[str, np.ndarray] = field(default_factory=dict)  # masks of the rows that some round maps

    def __post_init__(self) -> None:
        with collecting_warnings() as on_units:  # each round has its own
            self.dataset.warn_of_units()
        self.notes = [note for note in self.notes if note not in map(in_plain_words, on_units)]

    @property
    def n_rows(self) -> int:
        return self.dataset.table.n_rows

    @property
    def numbers(self) -> np.ndarray:
        """Each row's number in the input, from 1."""
        return self.dataset.table.row_numbers

    @cached_property
    def measured(self) -> Matrix:
        """The genes or the features, with NaN where a gap was filled."""
        return self.dataset.measured()

    @cached_property
    def choices(self) -> list[str]:
        """What a round can leave out: features, and encoded columns as a whole. Counts choose their own."""
        if self.dataset.options.normalize:
            return []
        parts = {part for parts in self.dataset.encoded.values() for part in parts}
        return [*(name for name in self.dataset.features.names if name not in parts), *self.dataset.encoded]

    @cached_property
    def in_map(self) -> dict[str, int]:
        """The features that are columns of a table, and so can be discounted, with their places."""
        features, choices = self.dataset.features, set(self.choices)
        return (
            {} if features.origin else {name: j for j, name in enumerate(features.names) if name in choices}
        )

    def find(self, name: str, option: str) -> str:
        if not isinstance(name, str):
            raise TypeError(f"{option} takes names of columns, not {type(name).__name__}. See add_column.")
        if option == "exclude" and not self.choices:
            raise ValueError("Normalised counts choose their own genes. Exclude others when you open them.")
        return find_name(name, self.choices if option == "exclude" else [*self.columns, *self.in_map], option)

    def free_name(self, name: str) -> str:
        return unused_name(name, {*self.dataset.table.columns, *self.columns, *self.in_map, *self.subsets})

    def column(self, name: str) -> pd.Series:
        """A column of the table, a feature or a gene."""
        if name in self.columns:
            return self.columns[name]
        return self.measured.column(self.measured.names.index(name)).astype(np.float64)

    def kinds(self, name: str) -> list[str]:
        """What a column can be discounted as, the likelier first."""
        column = self.column(name)
        if column.dtype.kind in "mM":
            return [LABELS, NUMBERS] if column.nunique() <= FEW_VALUES else [NUMBERS, LABELS]
        if not pd.api.types.is_numeric_dtype(column):
            return [LABELS]
        if any((as_numbers(part) % 1 > 0).any() for part in (column.head(100), column)):  # the first is quick
            return [NUMBERS]
        return [LABELS, NUMBERS] if holds_labels(column) else [NUMBERS, LABELS]

    def prior(self, names: Collection[str]) -> pd.DataFrame:
        table, options = self.dataset.table, self.dataset.options
        columns = {name: self.column(name) for name in names}
        if self.is_from_file or options.bins:
            cells = {name: table.columns.get(name, columns[name]) for name in names if name not in self.added}
            allows_gaps = options.missing != "stop"
            columns |= read_priors(replace(table, columns=cells), list(cells), options.bins, allows_gaps)
        return pd.DataFrame(columns, pd.RangeIndex(self.n_rows))

    def covariate(self, name: str) -> pd.Series:
        if NUMBERS not in self.kinds(name):
            raise ValueError(f"The covariate {name!r} does not hold numbers. For labels, pass it as a prior.")
        numbers = Matrix(as_numbers(self.column(name))[:, None], [name])
        return filled(numbers, remedy="")[0].column(0)

    def shown(self, recipe: Recipe) -> np.ndarray:
        """Which rows a recipe maps."""
        return self.subsets[recipe.only] if recipe.only else np.ones(self.n_rows, bool)

    def unmapped(self, recipe: Recipe) -> list[str]:
        """The features that a recipe leaves out. What is known, or a class to keep, must not draw a map."""
        classes = [name for name in recipe.kept if holds_labels(self.column(name))]
        named = (
            name for name in (*recipe.known, *classes) if name in self.in_map or name in self.dataset.encoded
        )
        return sorted({*named, *recipe.exclude})
