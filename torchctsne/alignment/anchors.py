"""The sample of rows that alignment works on, and carrying its moves over to all rows."""

import numpy as np
import torch

from .._compiled import for_blocks
from .._labels import members_of
from ..neighbours import nearest_to_new_rows
from .geometry import sparse_rows

_ANCHORS = 12_000
_ANCHORS_PER_LABEL = 32  # at least, however many labels there are
_FOLLOWED = 8  # anchors, by a row that is not one
_FARTHEST = 1e6  # in typical distances from the centre; squares of more could overflow


def standardise(X: np.ndarray) -> tuple[np.ndarray, float]:
    """Return X in float32, with its typical row about 1 from the origin, and that unit of length."""
    centre = np.median(X[:: len(X) // 1000 + 1], axis=0).astype(np.float64)
    size = 2**16 // X.shape[1] + 1
    extents = np.concatenate(for_blocks(lambda rows: abs(X[rows] - centre).max(axis=1), len(X), size))
    unit = float(np.median(extents[extents > 0]))
    standard = np.empty(X.shape, np.float32)

    def rescale(rows: slice) -> None:
        standard[rows] = ((X[rows] - centre) / unit).clip(-_FARTHEST, _FARTHEST)

    for_blocks(rescale, len(X), size)
    return standard, unit


def choose_anchors(X: np.ndarray, codes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Choose distinct rows of each label. Small labels keep all theirs, and large ones share the rest."""
    sizes = np.sort(np.bincount(codes))
    left_for_each = (_ANCHORS - (sizes.cumsum() - sizes)) // np.arange(len(sizes), 0, -1)
    limit = max(_ANCHORS_PER_LABEL, left_for_each.max())
    chosen = []
    for members in members_of(codes):
        sample = np.sort(rng.permutation(members)[:limit])
        chosen.append(sample[np.sort(np.unique(_as_keys(X[sample]), return_index=True)[1])])
    return np.concatenate(chosen)


def spread_moves(X: np.ndarray, codes: np.ndarray, anchors: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Move each row like the nearest anchors of its label, and exactly like one that it equals."""
    all_moves, is_anchor = np.empty_like(X), np.zeros(len(X), bool)
    all_moves[anchors], is_anchor[anchors] = moves, True
    for members in members_of(codes):
        leaders, followers = members[is_anchor[members]], members[~is_anchor[members]]
        if len(followers) > 0:
            indices, distances = nearest_to_new_rows(
                torch.from_numpy(X[leaders]), torch.from_numpy(X[followers]), min(_FOLLOWED, len(leaders))
            )
            weights = (
                np.divide(distances[:, :1], distances, out=np.ones_like(distances), where=distances > 0) ** 4
            )
            weights /= weights.sum(axis=1, keepdims=True)
            all_moves[followers] = sparse_rows(indices, weights, len(leaders)) @ all_moves[leaders]
    return all_moves


def _as_keys(rows: np.ndarray) -> np.ndarray:
    """Each row as one value, which sorts far faster than `np.unique(axis=0)` does."""
    return rows.view(f"V{rows.shape[1] * rows.itemsize}").ravel()
