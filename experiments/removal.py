"""Print how well each method removes a known factor (mixing) and keeps the other structure (purity)."""

import argparse
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

import torchctsne as ct
from experiments.publish import markdown
from experiments.reading import scores
from experiments.removal_sets import FAMILY, LabelledSet, generate
from experiments.study import Settings

Method = Callable[[np.ndarray, np.ndarray, Settings], np.ndarray]

HARMONY = "Harmony, then t-SNE"
_QUICK_ROWS = 200


def plain(X: np.ndarray, prior: np.ndarray, settings: Settings) -> np.ndarray:
    return ct.ConditionalTSNE(**settings.fit).fit_transform(X)


def after_harmony(X: np.ndarray, prior: np.ndarray, settings: Settings) -> np.ndarray:
    import harmonypy

    batches = pd.DataFrame({"batch": prior.astype(str)})
    fit = harmonypy.run_harmony(X.astype(float), batches, "batch", random_state=settings.seed, verbose=False)
    corrected = np.asarray(fit.Z_corr)  # older releases return one column per point
    return plain(corrected if len(corrected) == len(X) else corrected.T, prior, settings)


def conditioned(X: np.ndarray, prior: np.ndarray, settings: Settings, **options: Any) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*Try align=True")  # the table shows what it warns of
        return ct.ConditionalTSNE(**options, **settings.fit).fit_transform(X, prior)


METHODS: dict[str, Method] = {
    "t-SNE": plain,
    HARMONY: after_harmony,
    "ct-SNE": conditioned,
    "Revised ct-SNE": partial(conditioned, same_label_weight=1e-4, beta=1),
    "`align=True`": partial(conditioned, align=True),
}


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(argv)
    try:
        sets = read_folder(options.folder) if options.folder else {name: generate(name) for name in FAMILY}
    except (OSError, ValueError) as error:
        raise SystemExit(str(error)) from error
    methods = dict(METHODS)
    if find_spec("harmonypy") is None:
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
        X, prior, target = (array[:: 1 + len(array) // _QUICK_ROWS if quick else 1] for array in data)
        for title, method in methods.items():
            for seed in range(n_seeds):
                Y = method(X, prior, Settings(quick, seed))
                yield {"set": name, "method": title} | scores(Y, prior, target)


def summarise(runs: pd.DataFrame) -> pd.DataFrame:
    """One row per set and a mean, in which mixing counts up to 1: more than chance is no better."""
    by_set = runs.groupby(["set", "method"], sort=False).mean()
    means = by_set.clip(upper=1).groupby("method", sort=False).mean()
    table = pd.concat([by_set, pd.concat({"**mean**": means}, names=["set"])])
    cells = table["mixing"].map("{:.2f}".format) + " / " + table["purity"].map("{:.3f}".format)
    return cells.unstack().loc[table.index.unique("set"), means.index].reset_index(names="Set")


if __name__ == "__main__":
    main()
