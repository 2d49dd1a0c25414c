"""Three losses that a user wrote beside the three built-in ones, on real data, with and without a prior."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import torchctsne as ct
from experiments.data.digits import sample_digits
from experiments.drawing import map_rows
from experiments.methods.variants import NCVis, NegTSNE, PaCMAPLike
from experiments.removal.runs import unless_undefined
from experiments.study import Report, Settings
from torchctsne.metrics import label_match, label_mixing, label_purity, neighbours_kept

LOSSES: dict[str, Any] = {
    "t-SNE": ct.CTSNELoss,
    "LargeVis": ct.LargeVisLoss,
    "UMAP": ct.UMAPLoss,
    "Neg-t-SNE": partial(NegTSNE, gamma=5.0),
    "NCVis": NCVis,
    "PaCMAP-like": partial(PaCMAPLike, gamma=2.0),
}
_SAMPLES = 2000


class DataSet(NamedTuple):
    X: NDArray
    batch: NDArray
    classes: NDArray


def run(settings: Settings) -> Report:
    """All losses get the same graph. The table holds means over the sets, and the figure shows digits."""
    digits = _tinted_digits(settings)
    plain, conditioned = _embeddings(digits, settings)
    figure = map_rows(
        (plain, pd.Series(digits.batch, name="tint")),
        ({f"{name}, with prior": Y for name, Y in conditioned.items()}, pd.Series(digits.batch, name="tint")),
        (
            {f"{name}, with prior": Y for name, Y in conditioned.items()},
            pd.Series(digits.classes, name="digit"),
        ),
    )
    rows = []
    for data in _sets_in_folder(settings) or [digits]:
        both = (plain, conditioned) if data is digits else _embeddings(data, settings)
        for prior, embeddings in zip(("none", "batch labels"), both, strict=True):
            rows += [{"prior": prior, "loss": name} | _scores(data, Y) for name, Y in embeddings.items()]
    table = pd.DataFrame(rows).groupby(["prior", "loss"], sort=False).mean().reset_index()
    return Report({"variants": figure}, {"variants": table})


def _embeddings(data: DataSet, settings: Settings) -> list[dict[str, NDArray]]:
    """Each loss's embedding without a prior, and then with one."""
    P = ct.perplexity_affinities(data.X)
    models = {name: ct.ConditionalEmbedding(loss, **settings.fit) for name, loss in LOSSES.items()}
    with warnings.catch_warnings(action="ignore"):  # The scores say what the verdicts would.
        return [
            {name: model.fit_transform(data.X, prior=prior, affinities=P) for name, model in models.items()}
            for prior in (None, data.batch)
        ]


def _scores(data: DataSet, Y: NDArray) -> dict[str, float]:
    return {
        "mixing": min(1.0, label_mixing(Y, data.batch, within=data.classes)),
        "match": unless_undefined(label_match, Y, data.batch, data.classes),
        "purity": label_purity(Y, data.classes),
        "neighbours kept": unless_undefined(neighbours_kept, data.X, Y, data.batch),
    }


def _tinted_digits(settings: Settings) -> DataSet:
    """scikit-learn's digits, of which every other one has a brighter left half."""
    pixels, digit = sample_digits(settings.pick(1797, quick=300), settings.seed)
    tint = np.arange(len(pixels)) % 2
    return DataSet(pixels + 4.0 * np.outer(tint, np.arange(64) % 8 < 4), tint, np.asarray(digit))


def _sets_in_folder(settings: Settings) -> list[DataSet]:
    sets = []
    for path in [] if settings.sets is None else sorted(settings.sets.glob("*.npz")):
        with np.load(path) as arrays:
            if {"X", "prior", "target"} <= arrays.keys():
                rows = np.random.default_rng(settings.seed).permutation(len(arrays["prior"]))[:_SAMPLES]
                sets.append(DataSet(*(arrays[name][rows] for name in ("X", "prior", "target"))))
    return sets
