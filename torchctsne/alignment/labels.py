"""The moves of one column of labels: a shift, then each suppler move for which there is evidence."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from sklearn.utils.extmath import randomized_svd

from .._compiled import for_blocks
from .._labels import UNKNOWN, one_hot
from .centroids import Centroids
from .correspondences import Targets, find_targets, fit_moves, register
from .evidence import draw_folds, held_out_misfit, misfit, shared_clusters, shared_shape
from .geometry import means_by
from .mixing import LocalMixing
from .moves import KernelWarp, Procrustes, Shift
from .sample import Sample
from .shifts import ASSUMED, KEPT_CLASSES, OVERLAP, Start, choose_shifts
from .subspace import coordinates, find_subspace

ALREADY_MIXED, NO_EVIDENCE = "already mixed", "none"

_AXES = 64  # wider rows are rotated and warped in their principal components
_BLOCK = 256  # rows
_CLEAR_GAIN = 0.25  # in misfit, which speaks for a shift even if it leaves the mixing as it is
# The held-out gain in misfit that a move needs for each unit of mixing that it brings. A warp can lay any
# cluster on any other, so its gain must be borne out. A rigid move cannot, so its gain may outweigh a loss.
_BORNE_OUT = {Procrustes: -1.0, KernelWarp: 0.35}
_MIXING_SHARE = 0.3  # of what the mixing lacks, which a move must bring
_LEAST_GAIN, _AMPLE_GAIN = 0.03, 0.05  # bounds on that
_ONE_SHAPE = 0.3  # the shared shape that leaves no doubt
_NEARLY_MIXED, _EVEN = 0.85, 0.97
_TORN = 0.15  # a loss of mixing that shows clusters that coincided to have been parted
_ROWS_PER_AXIS = 3  # of the usual label


@dataclass(frozen=True, eq=False)
class LabelMoves:
    """Each label's shift, and then its moves along the `axes`, stage by stage."""

    shifts: np.ndarray
    axes: np.ndarray
    stages: list[list[Procrustes] | list[KernelWarp]]
    reference: int | None = None  # the label that does not move

    def displacement(self, X: np.ndarray, memberships: sp.csr_array) -> np.ndarray:
        """How far each row moves. One that has several labels in part takes the mean of their moves."""
        result, by_label = np.zeros(X.shape, X.dtype), memberships.tocsc()

        def add(label: int, block: slice) -> None:
            own = slice(*by_label.indptr[label : label + 2])
            rows, shares = by_label.indices[own][block], by_label.data[own][block]
            result[rows] += shares[:, None] * self._of_label(X[rows], label)

        for label, size in enumerate(np.diff(by_label.indptr)):
            if label != self.reference:
                for_blocks(partial(add, label), size, _BLOCK)
        return result

    def _of_label(self, rows: np.ndarray, label: int) -> np.ndarray:
        if not self.stages:
            return self.shifts[label : label + 1]
        # In float64, so that the rounded result does not depend on the other rows of the call.
        moved = start = np.add(rows, self.shifts[label], dtype=np.float64) @ self.axes.T
        for moves in self.stages:
            moved = moves[label](moved)
        return (self.shifts[label] + (moved - start) @ self.axes).astype(rows.dtype)

    def then(self, stage: list[Any]) -> Self:
        """These moves and one more stage, in which the reference stays where it is."""
        if self.reference is not None:
            stage = [move.relative_to(stage[self.reference]) for move in stage]
        return replace(self, stages=[*self.stages, stage])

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
    if (axes := find_subspace(X, codes, classes)) is not None:
        moves, findings = fit_label_moves(coordinates(X, axes), codes, classes, reference)
        return replace(moves, shifts=moves.shifts @ axes, axes=moves.axes @ axes), findings
    rng = np.random.default_rng(0)  # the result depends on the data alone
    sample = Sample.draw(X, codes, classes, rng)
    centroids, n_labels = sample.centroids(rng), len(sample.drawn)
    rows, labels = X[sample.validation], codes[sample.validation]

    def mixing_after(moves: LabelMoves) -> LocalMixing:
        return LocalMixing.of(rows + moves.displacement(rows, one_hot(labels, n_labels)), labels)

    before = LocalMixing.of(rows, labels)
    start = choose_shifts(sample, centroids, before.ratio, rng)
    shifts = start.shifts if reference is None else start.shifts - start.shifts[reference]
    moves = LabelMoves(shifts, _leading_axes(centroids.shifted(shifts)), [], reference)
    mixing = mixing_after(moves)
    if not _is_worth_shifting(centroids, start, mixing, before):
        moves, mixing = replace(moves, shifts=np.zeros_like(shifts)), before
        if before.is_nearly_mixed:  # an effect that small would still call for a shift
            return moves, Findings([ALREADY_MIXED] * n_labels, before, 0.0)

    positions = centroids.shifted(moves.shifts) @ moves.axes.T
    shape = max(shared_shape(centroids, positions), shared_clusters(centroids, positions, rng))
    folds = draw_folds(centroids, rng)
    if start.evidence == KEPT_CLASSES and not mixing.is_mixed:
        moves = moves.then(fit_moves(centroids, positions, KernelWarp, _class_targets(centroids, positions)))
        mixing, positions = mixing_after(moves), centroids.moved(positions, moves.stages[-1])

    for kind in _kinds_of_move(start, codes, len(moves.axes)):
        # Labels of clearly one shape are also drawn together in the clusters where they do not meet yet.
        may_even_out = start.is_unlimited and shape > _ONE_SHAPE and mixing.evenness < _EVEN
        if mixing.is_mixed and not may_even_out:
            break
        further = moves.then(register(centroids, positions, kind, start.limit))
        after = mixing_after(further)
        held_out_gain = _held_out_gain(centroids, positions, kind, start.limit, folds)
        if _is_supported(kind, after, mixing, held_out_gain, may_even_out):
            moves, mixing, positions = further, after, centroids.moved(positions, further.stages[-1])
        elif kind is KernelWarp:
            break
    evidence = np.where(mixing.is_isolated | (moves.action == "none"), NO_EVIDENCE, start.evidence)
    return moves, Findings(evidence.tolist(), mixing, shape)


def find_mixing(X: np.ndarray, codes: np.ndarray) -> Findings:
    """What can be said of labels that are not to be moved."""
    rows = Sample.draw(X, codes, None, np.random.default_rng(0)).validation
    mixing = LocalMixing.of(X[rows], codes[rows])
    return Findings([ALREADY_MIXED if mixing.is_mixed else NO_EVIDENCE] * len(mixing.sizes), mixing, 0.0)


def _leading_axes(positions: np.ndarray) -> np.ndarray:
    if positions.shape[1] <= _AXES:
        return np.eye(positions.shape[1], dtype=positions.dtype)
    return randomized_svd(positions - positions.mean(axis=0), _AXES, random_state=0)[2]


def _is_worth_shifting(centroids: Centroids, start: Start, after: LocalMixing, before: LocalMixing) -> bool:
    if after.ratio < before.ratio - _TORN and start.evidence != KEPT_CLASSES:
        return False
    gain = misfit(centroids, centroids.positions) - misfit(centroids, centroids.shifted(start.shifts))
    # Repeated measures look mixed, as no row has a neighbour of its own label, and yet fit far better.
    if before.is_mixed:
        return gain > _CLEAR_GAIN and start.evidence not in (OVERLAP, ASSUMED)
    return (
        gain > _CLEAR_GAIN
        or start.evidence == KEPT_CLASSES
        or _mixes_more(after, before, is_rigid=True)
        or (start.is_unlimited and _is_more_even(after, before))
    )


def _kinds_of_move(start: Start, codes: np.ndarray, n_axes: int) -> list[Any]:
    """It takes several shared clusters to trust a second warp, and enough rows too to tell a rotation."""
    if not start.is_unlimited:
        return [KernelWarp]
    usual_size = np.median(np.bincount(codes)[codes])
    return [Procrustes] * int(usual_size >= _ROWS_PER_AXIS * n_axes) + [KernelWarp, KernelWarp]


def _is_supported(
    kind: type[Procrustes | KernelWarp],
    after: LocalMixing,
    before: LocalMixing,
    held_out_gain: float,
    may_even_out: bool,
) -> bool:
    if held_out_gain < _BORNE_OUT[kind] * (after.ratio - before.ratio):
        return False
    # Where the others are nearly mixed, a label that meets none of them holds other things.
    joins_a_label = after.is_isolated.sum() < before.is_isolated.sum()
    if kind is KernelWarp and joins_a_label and before.ratio > _NEARLY_MIXED:
        return False
    evens_out = may_even_out and held_out_gain > 0 and _is_more_even(after, before)
    return evens_out or _mixes_more(after, before, is_rigid=kind is Procrustes)


def _mixes_more(after: LocalMixing, before: LocalMixing, is_rigid: bool) -> bool:
    """Sliding labels along what they hold overlays them too, but mixes them no better where they meet."""
    gain = after.ratio - before.ratio
    if is_rigid and after.is_isolated.sum() < before.is_isolated.sum():
        return gain > -_AMPLE_GAIN
    return gain > np.clip(_MIXING_SHARE * (1 - before.ratio), _LEAST_GAIN, _AMPLE_GAIN)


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
