"""What is explored: the features to map, and the columns and features to read the map by."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from torchctsne._labels import as_numbers, holds_labels
from torchctsne.io._gaps import filled
from torchctsne.io._prepare import Dataset
from torchctsne.io._table import Matrix, find_name
from torchctsne.plot._style import Categories
from torchctsne.priors.factors import LABELS, NUMBERS


@dataclass
class Data:
    title: str
    dataset: Dataset
    columns: dict[str, pd.Series]
    notes: list[str]  # of reading and preparing it
    read_labels: Callable[[list[str]], dict[str, pd.Series]] = lambda _: {}  # if a file has its own way
    color: str | None = None
    added: list[str] = field(default_factory=list)  # the names of the columns that came later
    _labels: dict[str, Categories | None] = field(default_factory=dict)

    @property
    def features(self) -> Matrix:
        """With no origin they are columns of a table, which can be discounted like the others."""
        return self.dataset.features

    @property
    def explanatory(self) -> Matrix:
        return self.dataset.explanatory

    @property
    def n_rows(self) -> int:
        return self.dataset.table.n_rows

    @property
    def numbers(self) -> np.ndarray:
        """Each row's number in the input, from 1."""
        return self.dataset.table.row_numbers

    @cached_property
    def in_map(self) -> dict[str, int]:
        """The features that can be discounted, and their places."""
        return {} if self.features.origin else {name: j for j, name in enumerate(self.features.names)}

    def find(self, name: str, option: str) -> str:
        if not isinstance(name, str):
            raise TypeError(f"{option} takes names of columns, not {type(name).__name__}. See add_column.")
        return find_name(name, [*self.columns, *self.in_map], option)

    def column(self, name: str) -> pd.Series:
        if name in self.columns:
            return self.columns[name]
        return self.features.column(self.in_map[name]).astype(np.float64)

    def labels(self, name: str) -> Categories | None:
        """A column of the table as labels, or None if it holds measurements."""
        if name not in self._labels:
            column = self.columns[name]
            self._labels[name] = Categories.of(column) if holds_labels(column) else None
        return self._labels[name]

    def kinds(self, name: str) -> list[str]:
        """What a column can be discounted as, the likelier first."""
        column = self.column(name)
        if not pd.api.types.is_numeric_dtype(column):
            return [LABELS]
        if any((as_numbers(part) % 1 > 0).any() for part in (column.head(100), column)):  # the first is quick
            return [NUMBERS]
        return [LABELS, NUMBERS] if holds_labels(column) else [NUMBERS, LABELS]

    def prior(self, names: Collection[str]) -> pd.DataFrame:
        read = self.read_labels([name for name in names if name not in self.added])
        return pd.DataFrame({name: read[name] if name in read else self.column(name) for name in names})

    def covariate(self, name: str) -> pd.Series:
        if NUMBERS not in self.kinds(name):
            raise ValueError(f"The covariate {name!r} does not hold numbers. For labels, pass it as a prior.")
        numbers = Matrix(as_numbers(self.column(name))[:, None], [name])
        return filled(numbers, remedy="")[0].column(0)
