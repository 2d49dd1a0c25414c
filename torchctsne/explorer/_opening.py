"""From an array, a data frame or AnnData to an exploration."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from torchctsne._frames import without_polars
from torchctsne._inputs import as_generator, as_points, collecting_warnings, on_host, warn
from torchctsne._labels import holds_labels
from torchctsne._messages import DIALECT, EXCLUDE, EXCLUDE_ONE, FEATURES, worded
from torchctsne.explorer._data import Data
from torchctsne.explorer._exploration import Exploration
from torchctsne.explorer._repeat import python_calls
from torchctsne.explorer._rounds import Recipe
from torchctsne.explorer._session import names_in
from torchctsne.io._binary import columns_of
from torchctsne.io._features import choose_features
from torchctsne.io._gaps import filled
from torchctsne.io._table import Matrix, Table, distinct_names, find_name
from torchctsne.plot._inputs import as_column
from torchctsne.scanpy import expression, representation

Names = str | Sequence[str] | None

_ARGUMENTS = {FEATURES: "features", EXCLUDE: "exclude", EXCLUDE_ONE: "exclude=", DIALECT: ""}


def explore(
    data: Any,
    table: pd.DataFrame | Mapping[str, Any] | None = None,
    *,
    prior: Names = None,
    covariate: Names = None,
    separately: bool = True,
    method: str = "tsne",
    beta: float | str = "auto",
    align: bool = False,
    color: str | None = None,
    features: Names = None,
    exclude: Names = None,
    use_rep: str | None = None,
    random_state: int | None = 0,
    **options: Any,
) -> Exploration:
    """Start to map the data, and return the `Exploration`, which a notebook shows as a live widget.

    The widget needs the ``explore`` extra. Everything else works without it, and without a browser.

    Parameters
    ----------
    data : array, tensor, sparse matrix, data frame or AnnData
        One row per point. Of a data frame, the numeric columns that are not IDs are mapped, and empty cells
        get their column's median. Of AnnData, `obs` is the table, and the genes explain a selection.
    table : DataFrame or mapping of str to array-like, optional
        More columns to colour by or to discount, in the order of the rows.
    prior, covariate : str or sequence of str, optional
        Columns of labels, and of numbers, to discount from the start. The plain map is fitted first.
    separately : bool
        Discount each column on its own, rather than their combinations.
    method : {"tsne", "largevis", "umap"}
        The loss.
    beta, align
        As for the estimators.
    color : str, optional
        The column or feature to colour by at first.
    features, exclude : str or sequence of str, optional
        The columns of a data frame to map, and those to leave out.
    use_rep : str, optional
        What to map of AnnData, as in `scanpy.ctsne`.
    random_state : int or None
        The seed of every fit. None draws one.
    **options
        Passed to the estimator, such as `perplexity` or `metric`.
    """
    data, known = without_polars(data), [*names_in(prior), *names_in(covariate)]
    if not all(isinstance(name, str) for name in known):
        raise TypeError("prior and covariate take names of columns. Put the values in the table.")
    is_frame, is_anndata = isinstance(data, pd.DataFrame), hasattr(data, "obsm")
    if ((features or exclude) and not is_frame) or (use_rep and not is_anndata):
        raise ValueError(
            "features and exclude are for a data frame, and use_rep is for AnnData. Leave it out."
        )
    if is_frame:
        source, exclude = _of_frame(data, names_in(features), names_in(exclude), known, color)
    else:
        source = _of_anndata(data, use_rep, random_state) if is_anndata else _of_matrix(data)
    _add_table(source, without_polars(table))
    if color is not None:
        source.color = find_name(color, [*source.columns, *source.explanatory.names], "color")

    labels, numbers = (
        tuple(source.find(name, kind) for name in names_in(names))
        for kind, names in (("prior", prior), ("covariate", covariate))
    )
    given = {"separately": separately, "method": method, "beta": beta, "align": align}
    first = Recipe(labels, numbers, separately, method, beta, align)
    settings = {name: value for name, value in given.items() if value != getattr(Recipe, name)}
    settings |= {k: v for k, v in {"features": features, "exclude": exclude, "use_rep": use_rep}.items() if v}
    is_number = isinstance(random_state, int | np.integer)  # only a number gives every fit the same seed
    options["random_state"] = random_state if is_number else int(as_generator(random_state).integers(2**32))
    calls = python_calls(["data"] if table is None else ["data", "table"], settings | options)
    return Exploration(source, first, options, calls)


def _of_matrix(X: Any) -> Data:
    values = on_host(as_points(X)).copy()  # the fits go on after the caller has moved on
    features = Matrix(values, [f"feature {j + 1}" for j in range(values.shape[1])], "X")
    return Data("torchctsne", features, {}, lambda: features)


def _of_frame(
    frame: pd.DataFrame, include: list[str], exclude: list[str], known: list[str], color: str | None
) -> tuple[Data, list[str]]:
    """Also return all that is excluded. What is known, or is a class to colour by, must not shape the map."""
    columns = columns_of(frame.copy())
    is_class = color in columns and holds_labels(columns[color])
    reserved = [name for name in [*known, *[color] * is_class] if name in columns]
    exclude = [*exclude, *(name for name in reserved if pd.api.types.is_numeric_dtype(columns[name]))]
    table = Table("the data frame", len(frame), columns)
    try:
        with collecting_warnings() as messages:
            features, left_out = choose_features(table, include, exclude, gaps=True)
    except ValueError as error:
        raise ValueError(worded(error, _ARGUMENTS)) from None
    for message in messages:
        warn(worded(message, _ARGUMENTS))
    features = filled(features, remedy="")
    return Data("torchctsne", features, {name: columns[name] for name in left_out}, lambda: features), exclude


def _of_anndata(adata: Any, use_rep: str | None, seed: int | None) -> Data:
    data = _of_matrix(representation(adata, use_rep, None, seed))
    data.columns = columns_of(adata.obs.copy())
    if adata.n_vars and (adata.isbacked or adata.X is not None):
        values = expression(adata)
        values = sparse.csr_array(values) if sparse.issparse(values) else np.asarray(values)
        data.read_explanatory = lambda: Matrix(values, distinct_names(list(adata.var_names)), "X")
    return data


def _add_table(data: Data, table: Any) -> None:
    if not isinstance(table, pd.DataFrame | Mapping | None):
        raise TypeError("Give the table as a DataFrame, or as columns by name: {'batch': batch}.")
    columns = columns_of(table) if isinstance(table, pd.DataFrame) else table or {}
    for name, values in columns.items():
        column = as_column(values, data.n_rows).reset_index(drop=True).rename(name := str(name)).copy()
        if name in data.in_map or not data.columns.setdefault(name, column).astype(object).equals(
            column.astype(object)
        ):
            raise ValueError(
                f"The data and the table both have {name!r}, with other values. Rows are paired by position: "
                "put them in the same order, or rename it in one."
            )
