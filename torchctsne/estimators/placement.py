"""Placing new rows in a finished map, each on its own unless asked otherwise."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .._compiled import for_blocks
from .._inputs import Matrix, Rows, densified, on_host, warn
from .._labels import Labels, encode_labels, in_columns, label_name, members_of
from ..affinity.bandwidth import conditional_probabilities
from ..alignment import align_labels
from ..neighbours import Neighbours, Search, unit_rows
from ..priors.base import Prior
from ..priors.labels import LabelPrior
from .effects import Effect, describe_moves, moves_for

UNKNOWN = -1  # the code of a label that is not given, or that the fit did not see

_NEIGHBOURS = 30
_PERPLEXITY = 10.0
_ROUNDS = 20
_SAME_ROW = 1e-4  # of the distance to the farthest neighbour; anything nearer is rounding


@dataclass(frozen=True, eq=False)
class Reference:
    """What a fit keeps in order to place new rows. It lives on the host and shares no memory with callers."""

    metric: str
    embedding: np.ndarray
    rows: Rows  # without columns, if the metric is "precomputed"
    aligned: np.ndarray | None  # the rows after alignment
    codes: np.ndarray | None
    label_names: list[str]
    label_columns: list[str]
    # After aligning by a prior that is not one of labels: its effects, and their sum for each row.
    effects: list[Effect] = field(default_factory=list)
    explained: np.ndarray | None = None

    @classmethod
    def of(
        cls, X: Matrix, metric: str, y: Tensor, aligned: Tensor | None, prior: Prior | None
    ) -> "Reference":
        rows = np.empty((len(y), 0)) if metric == "precomputed" else host_copy(X)
        moved = None if aligned is None else aligned.cpu().numpy()
        arrays = (metric, host_copy(y), rows, moved)
        if isinstance(prior, LabelPrior):
            (labels,) = prior._factors
            return cls(*arrays, labels.codes, list(map(label_name, labels.key)), prior._column_names)
        if prior is None or moved is None:
            return cls(*arrays, None, [], [])
        moves = moved - dense_rows(_as_matrix(rows), metric).numpy()
        return cls(*arrays, None, [], [], *describe_moves(prior, moves))

    def __post_init__(self) -> None:
        """Compiled loops will index these arrays, which may have come from a file."""
        for table in (self.rows, self.aligned, self.codes, self.explained):
            if table is not None and table.shape[0] != len(self.embedding):
                raise ValueError("its arrays differ in length")

    def __getstate__(self) -> dict[str, Any]:
        """What a copy or a file holds. The searches are set up again at need."""
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}

    @cached_property
    def _in_rows(self) -> Search:
        return self._search(self.rows)

    @cached_property
    def _in_aligned(self) -> Search:
        return self._search(self.aligned)

    def place(self, X: Matrix, labels: Labels | Prior, align: bool = False) -> np.ndarray:
        """Return the place of each row of X in the map."""
        prior, labels = self._prior_and_labels(labels)
        X, codes = _as_matrix(host_copy(X)), self._codes_of(labels, X.shape[0])
        neighbours = self._nearest(self._in_rows, X)
        twins = self._twins(X, codes, neighbours)
        if self.aligned is not None:
            neighbours = self._nearest(self._in_aligned, self._align(X, codes, neighbours, prior))
        if align:
            for batch in self._new_batches(labels, codes):
                neighbours.indices[batch], neighbours.distances[batch] = self._nearest_once_aligned(X[batch])
                twins[batch] = -1
        weights = _weights(neighbours)
        if not weights.any(axis=1).all():
            raise ValueError(f"Row {weights.any(axis=1).argmin()} of X holds no distance to any fitted row.")

        def settle(block: slice) -> np.ndarray:
            return _settle(self.embedding[neighbours.indices[block]].astype(np.float64), weights[block])

        places = np.concatenate(for_blocks(settle, len(weights), size=256))
        return np.where(twins[:, None] >= 0, self.embedding[twins], places)

    def _prior_and_labels(self, y: Labels | Prior) -> tuple[Any, Labels]:
        """y as whichever of the two the fit can use."""
        if self.effects:
            return y, None
        if isinstance(y, Prior) and not isinstance(y, LabelPrior):
            if self.codes is not None:
                raise ValueError(
                    "The fit's prior was of labels, and y is not. Pass the new rows' labels, or None."
                )
            return None, None
        return None, y._labels() if isinstance(y, LabelPrior) else y

    def _codes_of(self, labels: Labels, n_rows: int) -> np.ndarray:
        if labels is None or self.codes is None:
            return np.full(n_rows, UNKNOWN)
        codes, levels = encode_labels(in_columns(labels, self.label_columns), n_rows)
        known = {name: code for code, name in enumerate(self.label_names)}
        unseen = {label_name(level) for level in levels} - known.keys()
        if lookalikes := {name.replace("'", "") for name in unseen} & {
            name.replace("'", "") for name in known
        }:
            warn(
                f"The label {min(lookalikes)} counts as new: it is text here and a number in the fit, "
                "or the reverse. Give labels of the same type."
            )
        return np.array([known.get(label_name(level), UNKNOWN) for level in levels])[codes]

    def _new_batches(self, labels: Labels, codes: np.ndarray) -> list[np.ndarray]:
        """The rows of each label that the fit did not see."""
        if self.metric == "precomputed":
            raise ValueError("align=True moves the new rows, so it needs them rather than their distances.")
        if self.effects:
            raise ValueError(
                "align=True places a new label, and the fit's prior was not one of labels. Leave it out."
            )
        own = np.zeros_like(codes) if labels is None else encode_labels(labels, len(codes))[0]
        return [rows for rows in members_of(own) if codes[rows[0]] == UNKNOWN]

    def _nearest_once_aligned(self, X: Matrix) -> Neighbours:
        """Align a new batch along with the fitted rows, as a fit of all of them would, and search there."""
        fitted, new = (dense_rows(rows, self.metric) for rows in (_as_matrix(self.rows), X))
        known = np.zeros(len(fitted), int) if self.aligned is None or self.codes is None else self.codes
        both = align_labels(torch.cat([fitted, new]), np.concatenate([known, np.full(len(new), UNKNOWN)]))
        return self._nearest(Search(both[: len(fitted)], self.metric), both[len(fitted) :])

    def _search(self, rows: Rows) -> Search:
        return Search(_as_matrix(rows), self.metric)

    def _nearest(self, search: Search, X: Matrix) -> Neighbours:
        return search.for_new_rows(X, min(_NEIGHBOURS, len(self.embedding)))

    def _of_own_label(self, X: Matrix, codes: np.ndarray, of_any_label: Neighbours) -> Neighbours:
        """Search again, among the fitted rows of the same label, for each row whose label is known."""
        indices, distances = (array.copy() for array in of_any_label)
        for code in np.unique(codes[codes != UNKNOWN]):
            asking, members = np.flatnonzero(codes == code), np.flatnonzero(self.codes == code)
            queries = X[asking][:, members] if self.metric == "precomputed" else X[asking]
            k = min(indices.shape[1], len(members))
            found = self._search(self.rows[members]).for_new_rows(queries, k, exact=True)
            indices[asking], distances[asking] = -1, np.inf
            indices[asking, :k] = np.where(found.indices < 0, -1, members[found.indices])
            distances[asking, :k] = found.distances
        return Neighbours(indices, distances)

    def _twins(self, X: Matrix, codes: np.ndarray, neighbours: Neighbours) -> np.ndarray:
        """The fitted row that each row equals, or −1. Among duplicates, the first of its own label."""
        rounding = _SAME_ROW * np.nan_to_num(neighbours.distances, posinf=0).max(axis=1)
        twins = np.where(neighbours.distances[:, 0] <= rounding, neighbours.indices[:, 0], -1)
        if self.codes is None:
            return twins
        own = self._of_own_label(
            X, np.where((twins >= 0) & (self.codes[twins] != codes), codes, UNKNOWN), neighbours
        )
        return np.where(own.distances[:, 0] <= rounding, own.indices[:, 0], twins)

    def _align(self, X: Matrix, codes: np.ndarray, neighbours: Neighbours, prior: Any) -> Tensor:
        """Move each row as alignment moved the fitted rows around it: those of its label, if known."""
        assert self.aligned is not None
        fitted = dense_rows(_as_matrix(self.rows), self.metric).numpy()
        moved = dense_rows(X, self.metric).numpy().astype(self.aligned.dtype)
        if prior is not None and self.explained is not None:  # the effects come first, and then neighbours
            fitted = fitted + self.explained
            moved += moves_for(self.effects, prior, len(moved)).astype(moved.dtype)
            neighbours = self._nearest(self._search(fitted), torch.from_numpy(moved))
        else:
            neighbours = self._of_own_label(X, codes, neighbours)
        for nearby, weight in zip(neighbours.indices.T, _weights(neighbours).T, strict=True):
            moved += weight[:, None] * (self.aligned[nearby] - fitted[nearby])
        return torch.from_numpy(moved)


def dense_rows(X: Matrix, metric: str) -> Tensor:
    """The rows as alignment takes them: dense, and of unit length if only their direction counts."""
    return unit_rows(densified(X)) if metric == "cosine" else densified(X)


def host_copy(X: Matrix) -> Rows:
    return on_host(X).copy()


def _as_matrix(rows: Rows) -> Matrix:
    return rows if sp.issparse(rows) else torch.from_numpy(np.require(rows, requirements="W"))


def _weights(neighbours: Neighbours) -> np.ndarray:
    return conditional_probabilities(neighbours.distances, [_PERPLEXITY], np.dtype(np.float64))


def _settle(anchors: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Minimise each row's attraction Σ_j p_j log(1 + ‖y − anchor_j‖²), from the best of its anchors.

    Each round is a weighted mean that can only lower it. A plain mean would put a row whose neighbours lie in
    two clusters in the gap between them.
    """
    axes = np.ascontiguousarray(anchors.transpose(2, 0, 1))  # so that no sum runs along a short axis
    single = (axes - axes[:, :, :1]).astype(np.float32)  # which is enough to choose a start
    between = np.square(single[:, :, :, None] - single[:, :, None]).sum(axis=0)
    best = np.einsum("rab,rb->ra", np.log(1 + between), p.astype(np.float32)).argmin(axis=1)
    y = axes[:, np.arange(len(anchors)), best, None]
    for _ in range(_ROUNDS):
        pull = p / (1 + np.square(y - axes).sum(axis=0))
        y = (pull * axes).sum(axis=2, keepdims=True) / pull.sum(axis=1, keepdims=True)
    return y[:, :, 0].T
