"""Print how well each method removes a known factor (mixing, match) and keeps the rest (kept, purity)."""

import argparse
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

import torchctsne as ct
from experiments.methods.harmony import harmony
from experiments.publish import markdown
from experiments.reading import scores
from experiments.removal_sets import FAMILY, LabelledSet, generate
from experiments.study import Settings
from torchctsne.metrics import label_match, neighbours_kept

Method = Callable[[np.ndarray, np.ndarray, Settings], np.ndarray]

HARMONY = "Harmony"
_CELL = "{mixing:.2f} / {match:.3f} / {kept:.2f} / {purity:.3f}"
_ROWS, _QUICK_ROWS = 6000, 200


def plain(X: np.ndarray, prior: np.ndarray, settings: Settings) -> np.ndarray:
    return ct.ConditionalTSNE(**settings.fit).fit_transform(X)


def centred(X: np.ndarray, prior: np.ndarray, settings: Settings) -> np.ndarray:
    return plain(X - pd.DataFrame(X).groupby(prior).transform("mean").to_numpy(), prior, settings)


def z_scored(X: np.ndarray, prior: np.ndarray, settings: Settings) -> np.ndarray:
    """Give every label the same mean, and in each column the same spread: the usual one within labels."""
    by_label = pd.DataFrame(X).groupby(prior)
    spreads = by_label.transform("std", ddof=0).to_numpy()
    deviations = (X - by_label.transform("mean").to_numpy()) / np.where(spreads > 0, spreads, 1)
    return plain(deviations * np.sqrt(np.square(spreads).mean(axis=0)), prior, settings)


def after_harmony(X: np.ndarray, prior: np.ndarray, settings: Settings) -> np.ndarray:
    return plain(harmony(X, prior, settings.seed), prior, settings)


def conditioned(X: np.ndarray, prior: np.ndarray, settings: Settings, **options: Any) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the table shows what it warns of
        return ct.ConditionalTSNE(**options, **settings.fit).fit_transform(X, prior)


def refitted(X: np.ndarray, prior: np.ndarray, settings: Settings, **options: Any) -> np.ndarray:
    """As the explorer does it: from the plain map."""
    return ct.explore(X, {"prior": prior}, prior="prior", **options, **settings.fit).map


METHODS: dict[str, Method] = {
    "t-SNE": plain,
    "Centred": centred,
    "Z-scored": z_scored,
    HARMONY: after_harmony,
    "ct-SNE": conditioned,
    "`align=True`": partial(conditioned, align=True),
}
REFITS: dict[str, Method] = {
    "ct-SNE": conditioned,
    "ct-SNE, other seeds": lambda X, prior, settings: conditioned(
        X, prior, replace(settings, seed=settings.seed + 100)
    ),
    "ct-SNE, refit": refitted,
    "`align=True`": partial(conditioned, align=True),
    "`align=True`, refit": partial(refitted, align=True),
}


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(argv)
    try:
        sets = read_folder(options.folder) if options.folder else {name: generate(name) for name in FAMILY}
    except (OSError, ValueError) as error:
        raise SystemExit(str(error)) from error
    methods = dict(REFITS if options.refits else METHODS)
    if HARMONY in methods and find_spec("harmonypy") is None:
        warnings.warn("Harmony is left out. To include it: pip install harmonypy", stacklevel=1)
        del methods[HARMONY]
    runs = measure(sets, methods, options.seeds, options.quick)
    total = len(sets) * len(methods) * options.seeds
    print(markdown(summarise(pd.DataFrame(tqdm(runs, total=total, unit="fit", leave=False, disable=None)))))


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m experiments.removal", description=__doc__)
    add = parser.add_argument
    add("folder", nargs="?", type=Path, help=".npz files with X, prior and target (default: generated sets)")
    add("--seeds", type=int, default=3, help="fits to average for each cell (default: 3)")
    add("--refits", action="store_true", help="compare fresh fits with those from the plain map")
    add("--quick", action="store_true", help="tiny runs that only check that the methods work")
    options = parser.parse_args(argv)
    if options.seeds < 1:
        parser.error("--seeds must be 1 or more")
    return options


def read_folder(folder: Path) -> dict[str, LabelledSet]:
    """Read each .npz file that holds X, prior and target, and pass over the others."""
    sets = {}
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as arrays:
            if set(LabelledSet._fields) <= set(arrays):
                sets[path.stem] = LabelledSet(*(arrays[name] for name in LabelledSet._fields))
    if not sets:
        raise ValueError(f"{folder} has no .npz file with the arrays X, prior and target. Check the path.")
    return sets


def measure(
    sets: dict[str, LabelledSet], methods: dict[str, Method], n_seeds: int, quick: bool
) -> Iterator[dict[str, Any]]:
    """Fit and score each set with each method and seed. No method sees the target."""
    for name, data in sets.items():
        rows = np.sort(np.random.default_rng(0).permutation(len(data.X))[: _QUICK_ROWS if quick else _ROWS])
        X, prior, target = (array[rows] for array in data)
        for title, method in methods.items():
            for seed in range(n_seeds):
                Y = method(X, prior, Settings(quick, seed))
                kept = neighbours_kept(X, Y, prior) if pd.Series(prior).value_counts().max() > 30 else np.nan
                overlay = {"match": label_match(Y, prior, target), "kept": kept}
                yield {"set": name, "method": title} | scores(Y, prior, target) | overlay


def summarise(runs: pd.DataFrame) -> pd.DataFrame:
    """One row per set and a mean, in which mixing counts up to 1: more than chance is no better."""
    by_set = runs.groupby(["set", "method"], sort=False).mean()
    means = by_set.clip(upper=1).groupby("method", sort=False).mean()
    table = pd.concat([by_set, pd.concat({"**mean**": means}, names=["set"])])
    cells = table.apply(lambda row: _CELL.format(**row), axis=1)
    return cells.unstack().loc[table.index.unique("set"), means.index].reset_index(names="Set")


if __name__ == "__main__":
    main()
