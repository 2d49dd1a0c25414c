"""The moves of one column of labels: a shift, then each suppler move for which there is evidence."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.utils.extmath import randomized_svd

from .._labels import UNKNOWN, one_hot
from .centroids import Centroids
from .correspondences import Targets, find_targets, fit_moves, register
from .evidence import draw_folds, held_out_misfit, misfit, shared_clusters, shared_shape
from .geometry import means_by
from .mixing import LocalMixing
from .moves import KernelWarp, Procrustes, Shift
from .sample import Sample
from .shifts import ASSUMED, KEPT_CLASSES, OVERLAP, choose_shifts

ALREADY_MIXED, NO_EVIDENCE = "already mixed", "none"

_AXES = 64  # wider rows are rotated and warped in their principal components
_BLOCK = 4096  # rows
_CLEAR_GAIN = 0.25  # in misfit, which speaks for a shift even if it leaves the mixing as it is
_HELD_OUT_NOISE = 0.15  # in misfit, which a move may lose as far as the labels are still displaced
_MIXING_SHARE = 0.3  # of what the mixing lacks, which a move must bring
_LEAST_GAIN, _AMPLE_GAIN = 0.03, 0.05  # bounds on that
_ONE_SHAPE = 0.3
_NEARLY_MIXED, _EVEN = 0.85, 0.97
_SUPPLE: tuple[Any, ...] = (Procrustes, KernelWarp, KernelWarp)


@dataclass(frozen=True, eq=False)
class LabelMoves:
    """Each label's shift, and then its moves along the `axes`, stage by stage."""

    shifts: np.ndarray
    axes: np.ndarray
    stages: list[list[Procrustes] | list[KernelWarp]]
    reference: int | None = None  # the label that does not move

    def displacement(self, X: np.ndarray, memberships: sp.csr_array) -> np.ndarray:
        """How far each row moves. One that has several labels in part takes the mean of their moves."""
        result, by_label = np.zeros_like(X), memberships.tocsc()
        for label in np.flatnonzero(np.diff(by_label.indptr)):
            if label == self.reference:
                continue
            for first in range(by_label.indptr[label], by_label.indptr[label + 1], _BLOCK):
                entries = slice(first, min(first + _BLOCK, by_label.indptr[label + 1]))
                rows = by_label.indices[entries]
                result[rows] += by_label.data[entries, None] * self._of_label(X[rows], int(label))
        return result

    def _of_label(self, rows: np.ndarray, label: int) -> np.ndarray:
        if not self.stages:
            return self.shifts[label : label + 1]
        # In float64, so that the rounded result does not depend on the other rows of the call.
        moved = start = (rows.astype(np.float64) + self.shifts[label]) @ self.axes.T
        for moves in self.stages:
            moved = moves[label](moved)
        return (self.shifts[label] + (moved - start) @ self.axes).astype(rows.dtype)

    @property
    def action(self) -> str:
        names = {Procrustes: "rotated", KernelWarp: "warped"}
        done = ["shifted"] * bool(self.shifts.any()) + [names[type(moves[0])] for moves in self.stages]
        return ", ".join(dict.fromkeys(done)) or "none"


class Findings(NamedTuple):
    """What a fit of the moves has seen."""

    evidence: list[str]  # for each label
    mixing: LocalMixing  # after the moves
    shape: float  # how much more alike the shifted labels are than by chance


def fit_label_moves(
    X: np.ndarray,
    codes: np.ndarray,
    classes: np.ndarray | None = None,
    reference: int | None = None,
) -> tuple[LabelMoves, Findings]:
    """Fit the moves of standardised rows. Their codes and kept classes count from 0."""
    rng = np.random.default_rng(0)  # the result depends on the data alone
    sample = Sample.draw(X, codes, classes, rng)
    centroids, n_labels = sample.centroids(rng), len(sample.drawn)
    rows, labels = X[sample.validation], codes[sample.validation]

    def mixing_after(moves: LabelMoves) -> LocalMixing:
        return LocalMixing.of(rows + moves.displacement(rows, one_hot(labels, n_labels)), labels)

    before = LocalMixing.of(rows, labels)
    shifts, evidence, limit = choose_shifts(sample, centroids, rng)
    if reference is not None:
        shifts = shifts - shifts[reference]
    moves = LabelMoves(shifts, _leading_axes(centroids.shifted(shifts)), [], reference)
    mixing = mixing_after(moves)
    # Repeated measures look mixed, as no row has a neighbour of its own label, and yet fit far better.
    fits_better = (
        misfit(centroids, centroids.shifted(shifts)) < misfit(centroids, centroids.positions) - _CLEAR_GAIN
    )
    if before.is_mixed:
        is_worthwhile = fits_better and evidence not in (OVERLAP, ASSUMED)
    else:
        is_worthwhile = fits_better or evidence == KEPT_CLASSES or _mixes_more(mixing, before, is_rigid=True)
    if not is_worthwhile:
        moves, mixing = replace(moves, shifts=np.zeros_like(shifts)), before
    if before.is_mixed and not is_worthwhile:
        return moves, Findings([ALREADY_MIXED] * n_labels, before, 0.0)

    positions = centroids.shifted(moves.shifts) @ moves.axes.T
    shape = max(shared_shape(centroids, positions), shared_clusters(centroids, positions, rng))
    folds = draw_folds(centroids, rng)

    def with_stage(stage: list[Any]) -> LabelMoves:
        relative = stage if reference is None else [move.relative_to(stage[reference]) for move in stage]
        return replace(moves, stages=[*moves.stages, relative])

    if evidence == KEPT_CLASSES and not mixing.is_mixed:
        moves = with_stage(fit_moves(centroids, positions, KernelWarp, _class_targets(centroids, positions)))
        mixing, positions = mixing_after(moves), centroids.moved(positions, moves.stages[-1])
    # It takes several shared clusters to tell a rotation, or to trust a second warp.
    for kind in _SUPPLE if limit == np.inf else _SUPPLE[-1:]:
        # Labels of clearly one shape are also drawn together in the clusters where they do not meet yet.
        may_even_out = limit == np.inf and shape > _ONE_SHAPE and mixing.evenness < _EVEN
        if mixing.is_mixed and not may_even_out:
            break
        held_out_gain = _held_out_gain(centroids, positions, kind, limit, folds)
        if held_out_gain < -_HELD_OUT_NOISE * (1 - mixing.ratio):
            continue
        further = with_stage(register(centroids, positions, kind, limit))
        then = mixing_after(further)
        if kind is KernelWarp and _overlays_strangers(then, mixing):
            continue
        evens_out = may_even_out and held_out_gain > 0 and _is_more_even(then, mixing)
        if evens_out or _mixes_more(then, mixing, is_rigid=kind is Procrustes):
            moves, mixing, positions = further, then, centroids.moved(positions, further.stages[-1])
    each = np.where(mixing.is_isolated | (moves.action == "none"), NO_EVIDENCE, evidence)
    return moves, Findings(each.tolist(), mixing, shape)


def _leading_axes(positions: np.ndarray) -> np.ndarray:
    if positions.shape[1] <= _AXES:
        return np.eye(positions.shape[1], dtype=positions.dtype)
    return randomized_svd(positions - positions.mean(axis=0), _AXES, random_state=0)[2]


def _mixes_more(after: LocalMixing, before: LocalMixing, is_rigid: bool) -> bool:
    """Sliding labels along what they hold overlays them too, but mixes them no better where they meet."""
    gain = after.ratio - before.ratio
    if is_rigid and after.is_isolated.sum() < before.is_isolated.sum():
        return gain > -_AMPLE_GAIN
    return gain > np.clip(_MIXING_SHARE * (1 - before.ratio), _LEAST_GAIN, _AMPLE_GAIN)


def _overlays_strangers(after: LocalMixing, before: LocalMixing) -> bool:
    """Where the others are nearly mixed, a label that meets none of them holds other things."""
    return before.ratio > _NEARLY_MIXED and after.is_isolated.sum() < before.is_isolated.sum()


def _is_more_even(after: LocalMixing, before: LocalMixing) -> bool:
    return after.ratio + after.evenness > before.ratio + before.evenness + _LEAST_GAIN


def _held_out_gain(
    centroids: Centroids,
    positions: np.ndarray,
    kind: type[Procrustes | KernelWarp],
    limit: float,
    folds: np.ndarray,
) -> float:
    """How much better than a shift this move serves regions of the labels that it has not seen."""
    targets = find_targets(centroids, positions, positions, kind, limit)
    stiff, supple = (held_out_misfit(centroids, positions, each, targets, folds) for each in (Shift, kind))
    return stiff - supple


def _class_targets(centroids: Centroids, positions: np.ndarray) -> Targets:
    """Each label's part of a kept class is to have that class's mean."""
    classes = np.unique(centroids.classes, return_inverse=True)[1]
    wanted, found = (
        means_by(codes, positions, centroids.counts)[codes] for codes in (classes, centroids.cells)
    )
    return Targets(positions + wanted - found, centroids.counts * (centroids.classes != UNKNOWN))
