"""`layout` beside other methods: the arrangement of the data at large, against the neighbours kept."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import NDArray
from sklearn.datasets import load_digits

import torchctsne as ct
from experiments.study import Report, Settings
from torchctsne.metrics import layout_correlation, neighbours_kept

Method = Callable[[NDArray, Settings], NDArray]

_ROWS = 2000
_OURS, _PACMAP = "layout=1", "PaCMAP"


def _ours(X: NDArray, settings: Settings, layout: float) -> NDArray:
    return ct.ConditionalTSNE(layout=layout, **settings.fit).fit_transform(X)


def _pacmap(X: NDArray, settings: Settings) -> NDArray:
    from pacmap import PaCMAP

    return PaCMAP(random_state=settings.seed).fit_transform(X)


def _open_tsne(X: NDArray, settings: Settings) -> NDArray:
    from openTSNE import TSNE

    return np.asarray(TSNE(n_jobs=-1, random_state=settings.seed).fit(X))


def _umap(X: NDArray, settings: Settings) -> NDArray:
    from umap import UMAP

    return UMAP(random_state=settings.seed, n_jobs=1).fit_transform(X)


_PEERS = {_PACMAP: ("pacmap", _pacmap), "openTSNE": ("openTSNE", _open_tsne), "umap-learn": ("umap", _umap)}


def run(settings: Settings) -> Report:
    """Peers that are not installed are left out, and so are all in a quick run."""
    methods: dict[str, Method] = {
        f"layout={weight:g}": partial(_ours, layout=weight) for weight in (0, 0.2, 1, 4)
    }
    methods |= {
        name: fit for name, (package, fit) in _PEERS.items() if find_spec(package) and not settings.quick
    }
    runs = pd.DataFrame(
        {"set": name, "method": title} | _scores(X, method(X, settings))
        for name, X in _sets(settings).items()
        for title, method in methods.items()
    )
    means = runs.groupby("method", sort=False)[["layout", "recall"]].mean()
    cells = runs.assign(cell=runs["layout"].map("{:.2f} / ".format) + runs["recall"].map("{:.2f}".format))
    shown = [title for title in ("layout=0", _OURS, *_PEERS) if title in methods]
    by_set = cells.pivot(index="set", columns="method", values="cell")[shown].reset_index()
    return Report({"layout": _draw(means)}, {"layout": means.reset_index(), "layout_sets": by_set})


def _sets(settings: Settings) -> dict[str, NDArray]:
    if settings.sets is None:
        sets = {
            "digits": load_digits().data,
            "synthetic": ct.datasets.make_synthetic(random_state=settings.seed)[0],
        }
    else:
        sets = {path.stem: np.load(path)["X"] for path in sorted(settings.sets.glob("*.npz"))}
    if not sets:
        raise FileNotFoundError(f"{settings.sets} has no .npz file. Check the path.")
    n_rows = settings.pick(_ROWS, quick=150)
    return {name: np.random.default_rng(settings.seed).permutation(X)[:n_rows] for name, X in sets.items()}


def _scores(X: NDArray, Y: NDArray) -> dict[str, float]:
    return {"layout": layout_correlation(X, Y), "recall": neighbours_kept(X, Y)}


def _draw(means: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(5.5, 3.8), layout="constrained")
    axes = figure.subplots()
    is_ours = means.index.str.startswith("layout")
    axes.plot("layout", "recall", "o-", data=means[is_ours])
    axes.plot("layout", "recall", "s", data=means[~is_ours], color="grey")
    for at, (title, place) in enumerate(means.iterrows()):
        axes.annotate(
            str(title), tuple(place), (0, -14 if at % 2 else 7), textcoords="offset points", ha="center"
        )
    axes.set(xlabel="layout correlation", ylabel="of 10 neighbours kept")
    axes.margins(0.15)
    return figure
