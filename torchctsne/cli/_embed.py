"""`torchctsne embed`: from a file to a map and its pictures."""

import sys
import time
from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import torchctsne
from torchctsne.cli._console import say
from torchctsne.cli._outputs import check_plot, check_suffix, check_writable, is_page, save_picture
from torchctsne.cli._prepare import Dataset, load, preprocess
from torchctsne.io._extras import import_extra
from torchctsne.io._labels import display_column, holds_labels
from torchctsne.io._numbers import as_text
from torchctsne.io._table import Matrix, listing, unused_name
from torchctsne.io._write import SEPARATORS, write_h5ad, write_map
from torchctsne.priors.compose import compose

_METHODS = {  # the estimator, and the method's name without and with a prior
    "tsne": ("ConditionalTSNE", "t-SNE", "ct-SNE"),
    "largevis": ("ConditionalLargeVis", "LargeVis", "conditional LargeVis"),
    "umap": ("ConditionalUMAP", "UMAP", "conditional UMAP"),
}
_SCORED_NEIGHBOURS = 30


def run(args: Namespace) -> None:
    tell: Callable[[str], None] = (lambda _: None) if args.quiet else say
    _check_outputs(args)
    data = load(args)
    for line in _describe(data):
        tell(line)
    _check_device(args.device)
    X = preprocess(data.features, standardize=args.standardize, pca=args.pca, seed=args.seed)

    def fit(title: str, prior: Any) -> dict[str, np.ndarray]:
        tell(f"Fitting {title} on {X.shape[0]:,} rows by {X.shape[1]:,} ...")
        start = time.perf_counter()
        estimator = _estimator(args, conditioned=prior is not None)
        Y = np.asarray(estimator.fit_transform(X, prior))
        tell(f"  done in {time.perf_counter() - start:.1f} s")
        for line in () if args.quiet else _scores(Y, data, getattr(estimator, "verdict_", None)):
            tell(f"  {line}")
        return {title: Y}

    _, plain, conditioned = _METHODS[args.method]
    title = f"{conditioned} given {', '.join(data.known)}" if data.known else plain
    maps = fit(title, compose(data.priors, data.covariates, args.separately))
    if args.output:
        if _is_h5ad(args.output):
            write_h5ad(args.output, _written_columns(data), maps[title], data.features, args.data, data.rows)
        else:
            write_map(args.output, _written_columns(data), maps[title])
        tell(f"Wrote {args.output}")
    if args.plot and data.known:
        maps = fit(plain, None) | maps
    for path in args.plot:
        _save_plot(path, maps, data)
        tell(f"Wrote {path}")


def _is_h5ad(path: Path) -> bool:
    return path.suffix.lower() == ".h5ad"


def _written_columns(data: Dataset) -> dict[str, pd.Series]:
    """The columns that are not features, and the rows' numbers if no ID leads back to the input."""
    columns = {name: data.table.columns[name] for name in data.left_out}
    ids = (
        columns[name]
        for name, reason in data.left_out.items()
        if name not in data.table.joined and reason != "covariate"
    )
    has_id = any(
        as_text(column).is_unique and not as_text(column).str.fullmatch(r"|-?\d*[.,]\d+").any()
        for column in ids
    )
    numbers = {} if has_id else {unused_name("row", columns): pd.Series(data.rows + 1)}
    return numbers | {name: data.mapped(column) for name, column in columns.items()}


def _check_outputs(args: Namespace) -> None:
    if args.output:
        check_suffix(args.output, [*SEPARATORS, ".h5ad"])
        if _is_h5ad(args.output):
            import_extra("h5ad", "anndata")
    for path in args.plot:
        check_plot(path)
    check_writable(
        [args.output, *args.plot] if args.output else args.plot,
        [args.data, *args.labels, *(args.data.iterdir() if args.data.is_dir() else ())],
    )


def _check_device(device: str | None) -> None:
    if device is None:
        return
    import torch

    try:
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:  # which one depends on the build of torch
        cause = str(error).splitlines()[0][:100]
        raise ValueError(f"--device {device} cannot be used here ({cause}). Try --device cpu.") from None


def _describe(data: Dataset) -> Iterator[str]:
    origin = f" from {data.features.origin}" if data.features.origin else ""
    yield f"Read {data.table.n_rows:,} rows from {data.table.source}"
    yield f"Features ({len(data.features.names):,}){origin}: {listing(data.features.names)}"
    by_reason = defaultdict(list)
    for name, reason in data.left_out.items():
        by_reason[reason].append(name)
    for reason, names in by_reason.items():
        yield f"Left out ({reason}): {listing(names)}"
    for name, labels in data.priors.items():
        counts = labels.value_counts()
        yield f"Prior {name}: {listing((f'{label} ({count:,})' for label, count in counts.items()), 8)}"
        if n_unknown := labels.isna().sum():
            yield f"  and {n_unknown:,} rows without a label, of which nothing is assumed"
    for name, numbers in data.covariates.items():
        yield f"Covariate {name}: from {numbers.min():g} to {numbers.max():g}"


def _estimator(args: Namespace, conditioned: bool) -> Any:
    options = {
        "perplexity": args.perplexity,
        "n_neighbors": args.neighbors,
        "metric": args.metric,
        "random_state": args.seed,
        "device": args.device,
        "n_jobs": args.jobs,
        "verbose": sys.stderr.isatty() and not args.quiet,
    }
    if conditioned:
        options |= {"beta": args.beta, "align": args.align}
    estimator = getattr(torchctsne, _METHODS[args.method][0])
    return estimator(**{name: value for name, value in options.items() if value is not None})


def _scores(Y: np.ndarray, data: Dataset, verdict: pd.DataFrame | None) -> Iterator[str]:
    from torchctsne.metrics import label_purity

    k = min(_SCORED_NEIGHBOURS, max(1, len(Y) // 4))
    for name, before, after, outcome in () if verdict is None else verdict.itertuples():
        scores = f"{after:.2f}, from {before:.2f} in the data (0 is separated, 1 is mixed)"
        yield f"mixing of {name}: {scores}: {outcome}"
    for name, column in data.colors.items():
        if name not in data.known and holds_labels(column):
            purity = label_purity(Y, pd.factorize(column)[0], k=k)
            yield f"purity of {name}: {purity:.2f} (the share of neighbours with the same label)"


def _save_plot(path: Path, maps: dict[str, np.ndarray], data: Dataset) -> None:
    if not is_page(path):
        save_picture(path, maps, list((data.colors | data.known).values()))
        return
    from torchctsne.plot import Explorer

    features: Matrix = data.features
    if data.table.genes:  # which say more than their principal components
        genes = data.table.genes()
        features = Matrix(genes.values[data.rows], genes.names)
    columns = {name: data.mapped(display_column(data.table, name)) for name in data.left_out}
    columns |= {name: column for name, column in data.colors.items() if name not in features.names}
    columns |= data.known
    Explorer(
        maps,
        columns,
        features=features.values,
        feature_names=features.names,
        color=next(iter(data.colors | data.known), None),
        title=data.table.source,
    ).save(path)
