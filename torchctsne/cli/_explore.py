"""`torchctsne explore`: from a file to the live explorer in a browser."""

import threading
import webbrowser
from argparse import Namespace
from contextlib import closing, suppress
from functools import partial

import numpy as np
import pandas as pd

from torchctsne.cli._console import say
from torchctsne.cli._prepare import estimator_options, load
from torchctsne.explorer import Exploration
from torchctsne.explorer._data import Data
from torchctsne.explorer._repeat import commands
from torchctsne.explorer._rounds import Recipe
from torchctsne.io._extras import import_extra
from torchctsne.io._labels import read_priors
from torchctsne.io._numbers import gaps_in
from torchctsne.io._prepare import Dataset, noting

# The options that are the same in every round, and the values that need no mention.
_FIXED = (
    *("labels", "color", "features", "exclude", "matrix", "transpose", "missing", "sheet", "standardize"),
    *("normalize", "pca", "encoding", "decimal", "header_line", "metric", "seed", "device", "jobs"),
)
_USUAL = {"missing": "fill", "metric": "euclidean", "seed": 0}


def run(args: Namespace) -> None:
    for module in ("starlette", "uvicorn"):
        import_extra("explore", module)
    from torchctsne.explorer._server import Server, listen

    with listen(args.port) as listener, closing(exploration_of(args)) as exploration:
        server = Server(exploration.session, listener)
        with suppress(KeyboardInterrupt):
            say(f"Open {server.link}")
            if not args.quiet:
                say("The link gives access to the data. Press Ctrl-C to stop.")
            if not args.no_browser:  # some browsers do not return until they close
                threading.Thread(target=webbrowser.open, args=[server.link], daemon=True).start()
            server.run()


def exploration_of(args: Namespace) -> Exploration:
    with noting() as notes:
        dataset = load(args)
    for line in () if args.quiet else dataset.description():
        say(line)
    color, read_labels = next(iter(dataset.colors | dataset.known), None), partial(_read_labels, dataset)
    data = Data(dataset.table.source, dataset, dataset.shown_columns(), notes, read_labels, color)
    # Columns that are named together combine, as in `embed`. Those that are ticked one by one do not.
    separately = args.separately or len(dataset.known) < 2
    first = Recipe(
        tuple(dataset.priors), tuple(dataset.covariates), separately, args.method, args.beta, args.align
    )
    return Exploration(data, first, estimator_options(args), commands(partial(_options_for, args, dataset)))


def _read_labels(dataset: Dataset, names: list[str]) -> dict[str, pd.Series]:
    """As `embed` reads them, with --bins and --missing."""
    return read_priors(dataset.table, names, dataset.options.bins, dataset.options.missing != "stop")


def _options_for(args: Namespace, dataset: Dataset, recipe: Recipe) -> list[str]:
    """What `embed` must be told to map the same features in the same way."""
    columns = dataset.table.columns
    for name in (*recipe.known, *dataset.known):
        has_gaps = name in dataset.had_gaps or (name in columns and gaps_in(columns[name]).any())
        if args.missing != "fill" and has_gaps:
            raise ValueError(
                f"No command repeats this: {name!r} has empty cells, so with --missing {args.missing} the "
                "rounds would map other rows. Take the table instead, or remove those rows from the file."
            )
    size = "neighbors" if recipe.method == "umap" else "perplexity"
    names = [*_FIXED, size, *["bins"] * bool(recipe.prior)]
    words = [f"./{args.data}" if str(args.data).startswith("-") else str(args.data)]
    for name in names:
        value, flag = getattr(args, name), f"--{name.replace('_', '-')}"
        if value is not None and value is not False and value != _USUAL.get(name):
            words += [flag] if value is True else [f"{flag}={each}" for each in np.ravel(value)]
    # What was reserved at the start is no feature in any round, and nor is what this round discounts.
    elsewhere = (*recipe.known, *dataset.features.names, *dataset.table.joined)
    barred = [name for name in dataset.known if name not in elsewhere]
    barred += [name for name in recipe.known if args.features and name in dataset.features.names]
    return words + [f"--exclude={name}" for name in barred if dataset.table.matrix is None]
