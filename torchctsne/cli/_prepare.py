"""From the options of `embed` to data that is ready to fit. Every mistake in a file is found here."""

import warnings
from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from torchctsne._memory import require_memory
from torchctsne.io._features import choose_features
from torchctsne.io._labels import display_column, holds_labels, prior_column
from torchctsne.io._read import join_labels, read_table
from torchctsne.io._table import Matrix, Table, find_name

_DOMINANT_SHARE = 0.9
_MANY_FEATURES = 1_000


@dataclass(frozen=True)
class Dataset:
    table: Table
    features: Matrix
    left_out: dict[str, str]  # the other columns, each with the reason
    priors: dict[str, pd.Series]
    colors: dict[str, pd.Series]

    @property
    def prior(self) -> pd.DataFrame | None:
        return pd.DataFrame(self.priors) if self.priors else None


def load(args: Namespace) -> Dataset:
    table = read_table(
        args.data,
        matrix=args.matrix,
        encoding=args.encoding,
        decimal=args.decimal,
        header_line=args.header_line,
    )
    for path in args.labels:
        table = join_labels(table, read_table(path))

    prior_names = [find_name(name, table.columns, "--prior") for name in args.prior]
    colors = {str(column.name): column for column in (_color(table, name) for name in args.color)}
    # Classes to colour by are what the user hopes to see, so they must not shape the map. A measurement may.
    reserved = {name: "colour" for name, column in colors.items() if holds_labels(column)}
    reserved |= dict.fromkeys(prior_names, "prior")
    features, left_out = choose_features(table, args.features, args.exclude, reserved)
    priors = {name: prior_column(table, name, args.bins) for name in prior_names}
    return Dataset(table, features, left_out, priors, colors)


def preprocess(features: Matrix, *, standardize: bool, pca: int | None, seed: int) -> Any:
    """The matrix to fit: standardised, then reduced, as asked."""
    X = features.values
    if pca is not None and pca >= min(X.shape):
        warnings.warn(
            f"Skipping --pca {pca}: the data is only {X.shape[0]:,} by {X.shape[1]:,}.", stacklevel=1
        )
        pca = None
    if pca is None and X.shape[1] > _MANY_FEATURES:
        warnings.warn(f"With {X.shape[1]:,} features, --pca 50 is usually faster and clearer.", stacklevel=1)
    if standardize or pca:
        require_memory(16 * X.size, "Standardising or reducing the features", "Choose fewer with --features.")

    if standardize:
        from sklearn.preprocessing import StandardScaler

        X = StandardScaler(with_mean=not sparse.issparse(X)).fit_transform(X)  # centring would fill it in
    elif not features.origin:
        _warn_of_dominant_feature(features)
    if pca:
        from sklearn.decomposition import PCA

        X = PCA(pca, random_state=seed).fit_transform(X)
    return X


def _color(table: Table, wanted: str) -> pd.Series:
    """A column of the table or, failing that, of its matrix, such as a gene."""
    in_matrix = table.matrix.names if table.matrix else []
    name = find_name(wanted, list(dict.fromkeys([*table.columns, *in_matrix])), "--color")
    if table.matrix is None or name in table.columns:
        return display_column(table, name)
    values = table.matrix.values[:, [in_matrix.index(name)]]
    return pd.Series(np.ravel(values.toarray() if sparse.issparse(values) else values), name=name)


def _warn_of_dominant_feature(features: Matrix) -> None:
    """The columns of a table are often in different units, and then the largest unit draws the map."""
    variances = features.values.var(axis=0)
    if len(variances) > 2 and variances.max() > _DOMINANT_SHARE * variances.sum():
        warnings.warn(
            f"The feature {features.names[variances.argmax()]!r} has {variances.max() / variances.sum():.0%} "
            "of all the variance, so the map will show little else. Consider --standardize.",
            stacklevel=1,
        )
