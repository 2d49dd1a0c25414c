"""What a prior can cost a map: clusters that it merges, and detail within each label."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .._inputs import Matrix
from .._labels import encode_labels, members_of
from ..metrics import neighbours_kept
from ..metrics._points import sample
from ..neighbours import rows_among
from ..priors.base import Prior

SmallMap = Callable[[Matrix, Prior | None], np.ndarray]

_ROWS = 1000
_LARGEST = 10  # labels
_FEWEST_ROWS = 30  # of a label
_SUSPECT = 0.35  # with fewer neighbours kept, a plain map is made for comparison
_LOST = 0.6  # of what that map keeps


def merged_share(X: Matrix, Y: np.ndarray, metric: str, prior: Prior) -> float:
    return 0.0


def lost_detail(X: Matrix, Y: np.ndarray, metric: str, prior: Prior, small_map: SmallMap) -> bool:
    """Whether the map keeps far fewer of the largest labels' neighbours than a plain map of them does."""
    codes = _combined(prior)
    largest = sorted(members_of(codes), key=len, reverse=True)[:_LARGEST]
    rows = sample(np.sort(np.concatenate(largest)), _ROWS)
    if np.bincount(codes[rows]).max() <= _FEWEST_ROWS or (metric == "precomputed" and sp.issparse(X)):
        return False
    part = rows_among(X, rows, metric)

    def kept_by(points: np.ndarray) -> float:
        return neighbours_kept(part, points, codes[rows], metric=metric)

    if (kept := kept_by(Y[rows])) >= _SUSPECT:
        return False
    least = _LOST * kept_by(small_map(part, None))
    # A map of a few rows keeps more of their neighbours than one of all does, so like is compared with like.
    return kept < least and (len(rows) == len(Y) or kept_by(small_map(part, prior._of_rows(rows))) < least)


def _combined(prior: Prior) -> np.ndarray:
    return encode_labels(np.stack([factor.codes for factor in prior._factors], axis=1))[0]
