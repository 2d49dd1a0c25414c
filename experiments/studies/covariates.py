"""Priors that are not one column of labels: a number, and two crossed factors, beside the usual remedies."""

import warnings
from importlib.util import find_spec

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import torchctsne as ct
from experiments.drawing import recoloured
from experiments.methods.harmony import harmony
from experiments.study import Report, Settings
from torchctsne.metrics import covariate_mixing, label_mixing, label_purity

_COLUMNS, _KINDS, _LEVELS = 20, 8, 30


def run(settings: Settings) -> Report:
    rng, n_rows = np.random.default_rng(settings.seed), settings.pick(2400, quick=240)
    kind = pd.Series(rng.integers(_KINDS, size=n_rows), name="kind")
    rows = rng.normal(0, 0.9, (_KINDS, _COLUMNS))[kind] + rng.normal(size=(n_rows, _COLUMNS))
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the tables show what they warn of
        return _of_a_number(rows, kind, rng, settings) | _of_two_factors(rows, kind, rng, settings)


def _of_a_number(rows: NDArray, kind: pd.Series, rng: np.random.Generator, settings: Settings) -> Report:
    """Age moves all rows along a curve, and each kind a little in a direction of its own."""
    age = pd.Series(rng.uniform(20, 80, len(rows)), name="age")
    t = (age.to_numpy()[:, None] - 50) / 30
    X = rows + np.hstack([t, np.cos(3 * t), np.sin(5 * t)]) @ rng.normal(0, 1.2, (3, _COLUMNS))
    X += t * rng.normal(0, 0.6, (_KINDS, _COLUMNS))[kind]
    design, bins = np.hstack([np.ones_like(t), t]), pd.qcut(age, 5, labels=False)
    plain, aligned = (ct.ConditionalTSNE(align=align, **settings.fit) for align in (False, True))
    maps = {
        "t-SNE": plain.fit_transform(X),
        "Linear residuals": plain.fit_transform(X - design @ np.linalg.lstsq(design, X)[0]),
        **({"Harmony on 5 bins": plain.fit_transform(harmony(X, bins))} if find_spec("harmonypy") else {}),
        "5 bins, aligned": aligned.fit_transform(X, bins),
        "ContinuousPrior, aligned": aligned.fit_transform(X, ct.ContinuousPrior(age)),
    }
    scores = [
        {"map": title, "mixing of age": covariate_mixing(Y, age, kind), "purity": label_purity(Y, kind)}
        for title, Y in maps.items()
    ]
    return Report({"covariate": recoloured(maps, age, kind)}, {"covariate": pd.DataFrame(scores)})


def _of_two_factors(rows: NDArray, kind: pd.Series, rng: np.random.Generator, settings: Settings) -> Report:
    factors = pd.DataFrame(rng.integers(_LEVELS, size=(len(rows), 2)), columns=["donor", "day"])
    X = rows + sum(rng.normal(size=(_LEVELS, _COLUMNS))[factors[name]] for name in factors)
    plain, aligned = (ct.ConditionalTSNE(align=align, **settings.fit) for align in (False, True))
    maps = {
        "t-SNE": plain.fit_transform(X),
        **({"Harmony on both": plain.fit_transform(harmony(X, factors))} if find_spec("harmonypy") else {}),
        "Combinations, aligned": aligned.fit_transform(X, factors),
        "A sum of priors, aligned": aligned.fit_transform(
            X, ct.LabelPrior(factors["donor"]) + ct.LabelPrior(factors["day"])
        ),
    }
    scores = [
        {"map": title}
        | {f"mixing of {name}": label_mixing(Y, factors[name], kind) for name in factors}
        | {"purity": label_purity(Y, kind)}
        for title, Y in maps.items()
    ]
    return Report(tables={"crossed": pd.DataFrame(scores)})
