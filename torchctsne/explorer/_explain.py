"""What sets a selection apart from the rows that it is compared with."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from torchctsne.explorer._data import Data
from torchctsne.io._table import Matrix
from torchctsne.metrics import rank_features

_MOST_ROWS = 10_000  # on each side; a ranking from more would be no better
_MOST_VALUES = 4_000_000  # on each side, which keeps the answer within a second or two
_FEWEST_ROWS = 500
_LEAST_EXCESS = 0.01
_BINS = 24


class Explanation(NamedTuple):
    features: pd.DataFrame
    labels: pd.DataFrame


class Comparison:
    """The selected rows and the others, with a weight for each row.

    With `strata`, the others are weighed so that each stratum has the same share on both sides.
    """

    def __init__(self, data: Data, selected: np.ndarray, strata: np.ndarray | None) -> None:
        if selected.all() or not selected.any():
            raise ValueError(
                f"{selected.sum():,} of {len(selected):,} rows are selected. Select some, not all."
            )
        strata = np.zeros(len(selected), np.intp) if strata is None else strata
        n_inside, n_outside = (np.bincount(strata, side) for side in (selected, ~selected))
        if not (n_inside * n_outside).any():
            raise ValueError("No other row has the selection's prior labels. Compare it with all rows.")
        self.data = data
        self.weights = (
            selected * (n_outside > 0)[strata],
            ~selected * (n_inside / n_outside.clip(1))[strata],
        )

        values = data.explanatory.values
        size = int(np.clip(_MOST_VALUES * len(selected) / max(values.size, 1), _FEWEST_ROWS, _MOST_ROWS))
        inside, outside = (_drawn(weights, size) for weights in self.weights)
        self.sample = Matrix(
            values[np.concatenate([inside, outside])].astype(np.float64), data.explanatory.names
        )
        self.sides = slice(len(inside)), slice(len(inside), None)
        stored = self.sample.values.data if sparse.issparse(values) else self.sample.values
        stored[~np.isfinite(stored)] = 0  # genes are not checked as the mapped features are

    def features(self) -> pd.DataFrame:
        """The logistic regression's weights and each side's mean. The index holds the features' places."""
        values = self.sample.values
        weights = rank_features(values, np.arange(values.shape[0]) < self.sides[0].stop, max_samples=None)
        inside, outside = (np.ravel(values[side].mean(axis=0)) for side in self.sides)
        table = pd.DataFrame({"feature": self.sample.names, "weight": weights.sort_index()})
        return table.assign(inside=inside, outside=outside).loc[weights.index]

    def histograms(self, feature: pd.Series) -> dict[str, object]:
        """Counts inside and outside, over the same bins, given a feature of `sample`."""
        low, high = np.quantile(feature, [0.005, 0.995])
        low, high = (low, high) if low < high else (feature.min(), feature.max())
        bins = ((feature.to_numpy() - low) / (high - low or 1) * _BINS).clip(0, _BINS - 1).astype(int)
        counts = [np.bincount(bins[side], minlength=_BINS).tolist() for side in self.sides]
        return {"low": float(low), "high": float(high), "counts": counts}

    def labels(self) -> pd.DataFrame:
        """The labels that are more common inside, the greatest excess first."""
        found = []
        for name in list(self.data.columns):
            if (labels := self.data.labels(name)) is not None:
                codes = labels.codes.astype(np.intp) + 1
                inside, outside = (np.bincount(codes, side)[1:] / side.sum() for side in self.weights)
                is_shared = inside * self.weights[0].sum() > 1.5  # or every row's own ID would be listed
                for code in np.flatnonzero(is_shared & (inside > outside + _LEAST_EXCESS)):
                    found.append((name, labels.names[code], inside[code], outside[code]))
        found.sort(key=lambda label: label[3] - label[2])
        return pd.DataFrame(found, columns=["column", "label", "inside", "outside"])


def _drawn(weights: np.ndarray, most: int) -> np.ndarray:
    """Rows in proportion to their weights, at even steps. With equal weights none is drawn twice."""
    rows = np.random.default_rng(0).permutation(np.flatnonzero(weights))
    reached, size = weights[rows].cumsum(dtype=np.float64), min(most, len(rows))
    return np.sort(rows[reached.searchsorted((np.arange(size) + 0.5) * (reached[-1] / size))])
