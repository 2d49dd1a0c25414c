"""From a command's options to data that is ready to fit. Every mistake in a file is found here."""

from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from torchctsne._inputs import warn
from torchctsne._labels import holds_labels
from torchctsne._memory import require_memory
from torchctsne.estimators.repeats import fingerprints
from torchctsne.io._features import choose_features, numbers_in
from torchctsne.io._gaps import filled, places_of
from torchctsne.io._join import join_labels, read_labels
from torchctsne.io._labels import covariate_column, display_column, numbered_labels, prior_column
from torchctsne.io._numbers import read_numbers
from torchctsne.io._read import read_table
from torchctsne.io._reshape import transposed, with_vectors
from torchctsne.io._table import Matrix, Table, find_name, listing, name_key
from torchctsne.io._write import AXES

_MANY_REPEATS = 0.1  # of the rows
_DOMINANT_SHARE = 0.9
_MANY_FEATURES = 1_000


@dataclass(frozen=True)
class Dataset:
    """All but `table` holds only the rows that are mapped."""

    table: Table
    rows: np.ndarray
    features: Matrix
    left_out: dict[str, str]  # the other columns, each with the reason
    priors: pd.DataFrame
    covariates: pd.DataFrame
    colors: dict[str, pd.Series]  # the kept columns among them
    kept: list[str]

    @property
    def known(self) -> dict[str, pd.Series]:
        return {str(name): column for part in (self.priors, self.covariates) for name, column in part.items()}

    def mapped(self, column: pd.Series) -> pd.Series:
        return column.iloc[self.rows].reset_index(drop=True)

    def shown_columns(self) -> dict[str, pd.Series]:
        """The columns that are not features, as a page shows them."""
        columns = {name: self.mapped(display_column(self.table, name)) for name in self.left_out}
        return columns | self.known

    def telling_features(self) -> Matrix:
        """The genes if there are any, which say more than their principal components. Else the features."""
        if self.table.genes is None:
            return self.features
        genes = self.table.genes()
        return (
            genes
            if len(self.rows) == self.table.n_rows
            else Matrix(genes.values[self.rows], genes.names, "X")
        )

    def description(self) -> Iterator[str]:
        origin = f" from {self.features.origin}" if self.features.origin else ""
        yield f"Read {self.table.n_rows:,} rows from {self.table.source}"
        yield f"Features ({len(self.features.names):,}){origin}: {listing(self.features.names)}"
        by_reason = defaultdict(list)
        for name, reason in self.left_out.items():
            by_reason[reason].append(name)
        for reason, names in by_reason.items():
            yield f"Left out ({reason}): {listing(names)}"
        for name, labels in self.priors.items():
            counts = labels.value_counts()
            yield f"Prior {name}: {listing((f'{label} ({count:,})' for label, count in counts.items()), 8)}"
            if n_unknown := labels.isna().sum():
                yield f"  and {n_unknown:,} rows without a label, of which nothing is assumed"
        for name, numbers in self.covariates.items():
            yield f"Covariate {name}: from {numbers.min():g} to {numbers.max():g}"


def load(args: Namespace) -> Dataset:
    table, gaps = _read(args), args.missing != "stop"
    prior_names = [find_name(name, table.columns, "--prior") for name in args.prior]
    numbers = {
        name: covariate_column(table, name, gaps)
        for name in (find_name(name, table.columns, "--covariate") for name in args.covariate)
    }
    kept = [find_name(name, table.columns, "--keep") for name in args.keep]
    if twice := set(kept) & {*prior_names, *numbers}:
        raise ValueError(f"{min(twice)!r} is both to be kept and to be factored out. Name it once.")
    colors = {str(column.name): column for column in (_color(table, name) for name in [*args.color, *kept])}
    # Classes to colour by are what the user hopes to see, so they must not shape the map. A measurement may.
    reserved = {
        name: "kept" if name in kept else "colour" for name, column in colors.items() if holds_labels(column)
    }
    reserved |= dict.fromkeys(prior_names, "prior") | dict.fromkeys(numbers, "covariate")
    is_of_vectors = table.matrix is not None and args.features == [table.matrix.origin] and not args.matrix
    features, left_out = choose_features(
        table, [] if is_of_vectors else args.features, args.exclude, reserved, gaps
    )
    if not (table.matrix or args.features):
        _warn_of_colours(table, [name for name, reason in left_out.items() if reason == "colour"])
    index = pd.RangeIndex(table.n_rows)
    priors = pd.DataFrame(read_priors(table, prior_names, args.bins, gaps), index)
    covariates = pd.DataFrame(numbers, index)

    rows = _complete_rows(features, priors, covariates) if args.missing == "drop" else np.arange(table.n_rows)
    if len(rows) < table.n_rows:
        features = Matrix(features.values[rows], features.names, features.origin)
        priors, covariates = (part.iloc[rows].reset_index(drop=True) for part in (priors, covariates))
        colors = {name: column.iloc[rows].reset_index(drop=True) for name, column in colors.items()}
    features = filled(features)
    covariates[:] = filled(Matrix(covariates.to_numpy(float), list(covariates))).values
    _warn_of_repeats(features)
    return Dataset(table, rows, features, left_out, priors, covariates, colors, kept)


def _read(args: Namespace) -> Table:
    options = {
        name: getattr(args, name) for name in ("matrix", "sheet", "encoding", "decimal", "header_line")
    }
    table = read_table(args.data, **options)
    table = transposed(table) if args.transpose else with_vectors(table, among=args.features or None)
    for path in args.labels:
        table = join_labels(table, read_labels(path, table))
    return table


def read_start(path: Path, n_rows: int) -> np.ndarray:
    """The map in an earlier output."""
    table = read_table(path)
    axes = [numbers_in(table, find_name(name, table.columns, "--init"), insist=True) for name in AXES]
    if table.n_rows != n_rows or not all(axis is not None and np.isfinite(axis).all() for axis in axes):
        raise ValueError(
            f"--init: {path.name} does not hold a place for each of the {n_rows:,} rows. "
            "Give a map that -o wrote for the same rows."
        )
    return np.array(axes).T


def estimator_options(args: Namespace) -> dict[str, Any]:
    """The settings that hold with or without a prior."""
    _check_device(args.device)
    options = {
        "perplexity": args.perplexity,
        "n_neighbors": args.neighbors,
        "metric": args.metric,
        "layout": args.layout,
        "random_state": args.seed,
        "device": args.device,
        "n_jobs": args.jobs,
    }
    return {name: value for name, value in options.items() if value is not None}


def _check_device(device: str | None) -> None:
    if device is None:
        return
    import torch

    try:
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:  # which one depends on the build of torch
        cause = str(error).splitlines()[0][:100]
        raise ValueError(f"--device {device} cannot be used here ({cause}). Try --device cpu.") from None


def read_priors(table: Table, names: list[str], bins: int | None, gaps: bool) -> dict[str, pd.Series]:
    """--bins is for measurements. It merges numbered labels only if there is nothing else to bin."""
    numeric = [
        name for name in names if bins and read_numbers(table.columns[name], table.decimal) is not None
    ]
    binned = [name for name in numeric if not numbered_labels(table, name)]
    priors = {
        name: prior_column(table, name, bins if name in (binned or numeric) else None, gaps) for name in names
    }
    merged = [name for name in names if isinstance(priors[name].dtype, pd.CategoricalDtype)]
    if merged and (not binned or len(merged) > 1):
        warn(
            f"--bins merges values of {listing(merged)}. If any is a numbered label, leave --bins out and "
            "pass the measurements as --covariate."
        )
    return priors


def _complete_rows(features: Matrix, *known: pd.DataFrame) -> np.ndarray:
    has_gap = pd.concat(known, axis=1).isna().any(axis=1).to_numpy(copy=True)
    has_gap[places_of(features.values)[0]] = True
    if (~has_gap).sum() < 2:
        raise ValueError("Fewer than 2 rows have no empty cell. Pass --missing fill, or --exclude a column.")
    if has_gap.any():
        warn(f"{has_gap.sum():,} of {len(has_gap):,} rows have an empty cell, and are dropped.")
    return np.flatnonzero(~has_gap)


def _warn_of_colours(table: Table, names: list[str]) -> None:
    if numeric := [name for name in names if read_numbers(table.columns[name], table.decimal) is not None]:
        warn(
            f"As a --color with few whole numbers, {listing(numeric)} is taken for classes and is no "
            "feature, which changes the map. Name it in --features or --exclude to settle it."
        )


def _warn_of_repeats(features: Matrix) -> None:
    prints = fingerprints(features.values)
    if (n_distinct := len(pd.unique(prints))) < (1 - _MANY_REPEATS) * len(prints):
        warn(
            f"Only {n_distinct:,} of the {len(prints):,} rows are distinct. Identical rows spread out into "
            "patches, whose size shows their number and whose inner shape means nothing."
        )


def preprocess(features: Matrix, *, standardize: bool, pca: int | None, seed: int) -> Any:
    """The matrix to fit: standardised, then reduced, as asked."""
    X = features.values
    if pca is not None and pca >= min(X.shape):
        warn(f"Skipping --pca {pca}: the data is only {X.shape[0]:,} by {X.shape[1]:,}.")
        pca = None
    if pca is None and X.shape[1] > _MANY_FEATURES:
        warn(f"With {X.shape[1]:,} features, --pca 50 is usually faster and clearer.")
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
    """A column of the table or, failing that, a feature or a gene."""
    matrix = table.matrix
    keys = {name_key(name) for name in [*table.columns, *(matrix.names if matrix else ())]}
    if table.genes and name_key(wanted) not in keys:
        matrix = table.genes()
    names = list(dict.fromkeys([*table.columns, *(matrix.names if matrix else ())]))
    name = find_name(wanted, names, "--color")
    if matrix is None or name in table.columns:
        return display_column(table, name)
    return matrix.column(matrix.names.index(name))


def _warn_of_dominant_feature(features: Matrix) -> None:
    """The columns of a table are often in different units, and then the largest unit draws the map."""
    variances = features.values.var(axis=0)
    if len(variances) > 2 and variances.max() > _DOMINANT_SHARE * variances.sum():
        warn(
            f"The feature {features.names[variances.argmax()]!r} has {variances.max() / variances.sum():.0%} "
            "of all the variance, so the map will show little else. Consider --standardize."
        )
