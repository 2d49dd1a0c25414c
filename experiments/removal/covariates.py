"""Removing numbers: `ContinuousPrior` beside the residuals of a linear fit."""

from collections.abc import Iterator, Sequence

import numpy as np
from sklearn.linear_model import LinearRegression

import torchctsne as ct
from experiments.publish import markdown
from experiments.removal.data import CovariateSet
from experiments.removal.methods import ALIGNED, PLAIN, Method, plain
from experiments.removal.runs import measure, summarise
from experiments.study import Settings
from torchctsne.metrics import covariate_mixing, label_purity


def _residuals(X: np.ndarray, covariate: np.ndarray, settings: Settings) -> np.ndarray:
    columns = covariate.reshape(len(X), -1).astype(float)
    return plain(X - LinearRegression().fit(columns, X).predict(columns), covariate, settings)


def _aligned(X: np.ndarray, covariate: np.ndarray, settings: Settings) -> np.ndarray:
    return ct.ConditionalTSNE(align=True, **settings.fit).fit_transform(X, ct.ContinuousPrior(covariate))


_METHODS: dict[str, Method] = {PLAIN: plain, "Linear residuals": _residuals, ALIGNED: _aligned}


def report(sets: dict[str, CovariateSet], seeds: Sequence[Settings]) -> Iterator[str]:
    yield "Mixing of the covariate within the target / purity:"
    yield markdown(summarise(measure(sets, _METHODS, seeds, _fit_and_score), "mixing", "purity"))


def _fit_and_score(method: Method, data: CovariateSet, settings: Settings) -> dict[str, float]:
    X, covariate, target = data
    Y = method(X, covariate, settings)
    return {"mixing": covariate_mixing(Y, covariate, within=target), "purity": label_purity(Y, target)}
