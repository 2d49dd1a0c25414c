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
from torchctsne.io._labels import display_column, holds_labels
from torchctsne.io._table import listing
from torchctsne.io._write import SEPARATORS, write_map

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

    def fit(title: str, prior: pd.DataFrame | None) -> dict[str, np.ndarray]:
        tell(f"Fitting {title} on {X.shape[0]:,} rows by {X.shape[1]:,} ...")
        start = time.perf_counter()
        estimator = _estimator(args, conditioned=prior is not None)
        Y = np.asarray(estimator.fit_transform(X, prior))
        tell(f"  done in {time.perf_counter() - start:.1f} s")
        for line in () if args.quiet else _scores(Y, data, getattr(estimator, "verdict_", None)):
            tell(f"  {line}")
        return {title: Y}

    _, plain, conditioned = _METHODS[args.method]
    title = f"{conditioned} given {', '.join(data.priors)}" if data.priors else plain
    maps = fit(title, data.prior)
    if args.output:
        write_map(args.output, {name: data.table.columns[name] for name in data.left_out}, maps[title])
        tell(f"Wrote {args.output}")
    if args.plot and data.priors:
        maps = fit(plain, None) | maps
    for path in args.plot:
        _save_plot(path, maps, data)
        tell(f"Wrote {path}")


def _check_outputs(args: Namespace) -> None:
    if args.output:
        check_suffix(args.output, SEPARATORS)
    for path in args.plot:
        check_plot(path)
    check_writable([args.output, *args.plot] if args.output else args.plot, [args.data, *args.labels])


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
        if name not in data.priors and holds_labels(column):
            purity = label_purity(Y, pd.factorize(column)[0], k=k)
            yield f"purity of {name}: {purity:.2f} (the share of neighbours with the same label)"


def _save_plot(path: Path, maps: dict[str, np.ndarray], data: Dataset) -> None:
    if not is_page(path):
        save_picture(path, maps, list((data.colors | data.priors).values()))
        return
    from torchctsne.plot import Explorer

    columns = {name: display_column(data.table, name) for name in data.left_out}
    columns |= {name: column for name, column in data.colors.items() if name not in data.features.names}
    columns |= data.priors
    Explorer(
        maps,
        columns,
        features=data.features.values,
        feature_names=data.features.names,
        color=next(iter(data.colors | data.priors), None),
        title=data.table.source,
    ).save(path)
