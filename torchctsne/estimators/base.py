"""What the three estimators share: checks, restarts, `transform` and `save`."""

import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin, clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor, nn

from .._compiled import using_threads
from .._inputs import (
    Matrix,
    MatrixLike,
    as_generator,
    as_matrix,
    as_points,
    device_of,
    float_type,
    on_host,
    warn,
)
from .._labels import Labels, column_names, encode_columns, encode_labels
from .._ranks import ALONE, Ranks
from ..affinity.graph import Affinities, summarise
from ..affinity.initial import initial_embedding
from ..alignment import align_labels
from ..neighbours import unit_rows
from ..priors.labels import DEFAULT_BETA, LabelPrior, same_label_share
from .archive import save_model
from .monitor import Monitor
from .placement import Reference, dense_rows, host_copy, label_name
from .repeats import deal_places
from .settings import Settings, check_data, check_settings, given_start, resolve_device
from .verdict import UNPAIRED, advice, judge

# After alignment the prior has little left to explain, and a stronger one overlays unrelated clusters.
_ALIGNED_BETA = 1 / 3
_ALIGNED_ALPHA = 12  # at most; with many labels, a larger one would tear each of them apart
_FINISHED = 100  # steps; what a shorter fit shows says nothing of the prior


class _Run(NamedTuple):
    objective: float
    embedding: Tensor
    n_steps: int


class ConditionalEmbedding(Settings, ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator, ABC):
    """A neighbour embedding that discounts known labels. A subclass names its affinities, loss and steps."""

    @abstractmethod
    def _initial_scale(self) -> float:
        """The spread of the first map."""

    @abstractmethod
    def _check(self, like: Tensor) -> None:
        """Refuse bad settings of the subclass's own, given an empty map of the right shape and device."""

    @abstractmethod
    def _affinities(self, X: Matrix, prior: LabelPrior | None) -> Affinities: ...

    @abstractmethod
    def _loss(self, P: Affinities, prior: LabelPrior | None, rng: np.random.Generator) -> nn.Module: ...

    @abstractmethod
    def _steps(self, loss: Any, y: nn.Parameter, rng: np.random.Generator) -> Iterator[Tensor]:
        """Move `y` downhill `max_iter` times, and yield the loss each time."""

    def _objective(self, loss: Any, y: Tensor) -> float:
        """The value by which restarts are compared."""
        return loss(y).item()

    def _record(self, loss: Any, y: Tensor, objective: float) -> None:
        """Set the fitted attributes of the subclass's own."""

    def _prior(self, codes: np.ndarray, beta: float) -> LabelPrior:
        return LabelPrior(codes, beta=beta)

    def _has_remedy(self) -> bool:
        """Whether something ties matching clusters of different labels together."""
        return bool(self.align)

    def _ranks(self) -> Ranks:
        return ALONE

    def fit(self, X: MatrixLike, y: Labels = None) -> Self:
        """Map the rows of X, discounting the labels `y`.

        Parameters
        ----------
        X : array, tensor, data frame or sparse matrix
            One row per point.
        y : sequence or table, optional
            The labels to factor out. Several columns stand for their combinations. None is the plain method.
        """
        check_settings(self)
        with using_threads(self.n_jobs), torch.inference_mode(False), torch.enable_grad():
            points = as_points(X)
            codes, levels = (None, []) if y is None else encode_labels(y, points.shape[0])
            check_data(self, X, points, codes, self._ranks())
            embedding, aligned = self._fit(points, codes, y)
            self.verdict_ = self._judge(points, embedding, codes, y)
            embedding = embedding.to(device_of(points), float_type(points))
            self._reference = Reference(
                metric=self.metric,
                embedding=host_copy(embedding),
                rows=np.empty((len(embedding), 0)) if self.metric == "precomputed" else host_copy(points),
                aligned=None if aligned is None else aligned.cpu().numpy(),
                codes=codes,
                label_names=[label_name(level) for level in levels],
                label_columns=[] if y is None else column_names(y),
            )
        validate_data(self, X, skip_check_array=True)  # last, so that a failed fit leaves the old model whole
        self.embedding_ = embedding if isinstance(X, Tensor) else embedding.numpy()
        return self

    def fit_transform(self, X: MatrixLike, y: Labels = None) -> Any:
        """Fit, and return the map: a tensor if X is one, else an array."""
        embedding = self.fit(X, y).embedding_
        return embedding.clone() if isinstance(embedding, Tensor) else embedding.copy()

    def transform(self, X: MatrixLike, y: Labels = None, *, align: bool = False) -> Any:
        """Place new rows in the fitted map, which stays as it is.

        A row settles among the places of its nearest fitted rows, whatever else is in the call. A row of the
        fit lands on its fitted place, or on that of its first duplicate. The search is exact, so its time
        grows with new rows × fitted rows.

        Parameters
        ----------
        X : array, tensor, data frame or sparse matrix
            With `metric="precomputed"`, the distances from each new row to the fitted ones.
        y : sequence or table, optional
            The rows' labels. They choose among duplicates, and after `align=True` a row is moved like the
            nearby rows of its label. Without one, or with a new one, it is moved like its nearest rows.
        align : bool
            First move the rows of each label that the fit did not see onto the fitted rows, as `align_labels`
            would. A row then depends on the others of its label. Without labels, all rows are one new batch.
        """
        check_is_fitted(self)
        with using_threads(self.n_jobs):
            points = as_matrix(X)
            validate_data(self, X, reset=False, skip_check_array=True)
            places = torch.from_numpy(self._reference.place(points, y, align)).to(
                device_of(points), float_type(points)
            )
        return places if isinstance(X, Tensor) else places.numpy()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to one file, for `torchctsne.load`. It includes the fitted rows."""
        check_is_fitted(self)
        save_model(self, path)

    @property
    def aligned_(self) -> np.ndarray | None:
        """A copy of the rows after alignment, or None if there was none."""
        check_is_fitted(self)
        return None if self._reference.aligned is None else self._reference.aligned.copy()

    def _judge(self, X: Matrix, y: Tensor, codes: np.ndarray | None, labels: Labels) -> pd.DataFrame | None:
        if codes is None or not 0 < codes.max() < len(codes) - 1:
            return None
        finished = self.n_iter_ >= max(self.max_iter, _FINISHED)
        verdict = judge(
            X,
            y.cpu().numpy(),
            self.metric,
            encode_columns(labels),
            codes,
            paired=self._has_remedy(),
            plain_map=self._plain_map if finished else None,
        )
        said = verdict if finished else verdict[verdict["outcome"] == UNPAIRED]
        if (self.beta_ < 1 or self._has_remedy()) and (
            message := advice(said, can_align=not self.align and self.metric != "precomputed")
        ):
            warn(message)
        return verdict

    def _plain_map(self, X: Matrix) -> np.ndarray:
        alone = {"process_group": None} if "process_group" in self.get_params() else {}
        quick = {"init": "pca", "n_init": 1, "callbacks": None, "random_state": 0, "verbose": False}
        with warnings.catch_warnings(action="ignore"):
            return clone(self).set_params(**alone, **quick).fit_transform(on_host(X))

    def _fit(self, X: Matrix, codes: np.ndarray | None, labels: Labels) -> tuple[Tensor, Tensor | None]:
        """Return the map, and the aligned rows if there are any."""
        ranks, device = self._ranks(), resolve_device(self.device, X)
        self._check(torch.empty((), device=device).expand(X.shape[0], self.n_components))
        monitor, start = Monitor(self.callbacks, self.verbose, ranks), given_start(self, X.shape[0])
        rng = ranks.from_first(as_generator(self.random_state))
        prior = None if codes is None else self._prior(codes, _resolve_beta(self, codes))
        informative = codes is not None and 0 < codes.max() < len(codes) - 1

        X = X.to(device) if isinstance(X, Tensor) else X
        aligned = _align(X, labels, self.metric) if self.align and informative else None
        X = X if aligned is None else aligned
        P = self._affinities(X, prior if informative else None).to(device, torch.float32)
        across = None if prior is None else 1 - summarise(P, prior.codes).same_label_share
        start = ranks.from_first(self._first_start(X, P, rng) if start is None else start)
        loss = self._loss(P, prior, rng)
        del P  # the loss has a copy

        runs = []
        for _ in range(self.n_init):
            runs.append(self._run(loss, start.to(device, torch.float32), rng, monitor))
            if runs[-1].n_steps < self.max_iter:  # a callback has stopped the fit
                break
            start = torch.from_numpy(self._initial_scale() * rng.standard_normal(start.shape))
        best = min(runs, key=lambda run: run.objective)

        if informative:
            best = best._replace(embedding=deal_places(best.embedding, X))
        self._record(loss, best.embedding, best.objective)
        self.alpha_, self.beta_ = (1.0, 1.0) if prior is None else (prior.alpha, prior.beta)
        self.cross_label_share_, self.n_iter_ = across, best.n_steps
        return best.embedding, aligned

    def _first_start(self, X: Matrix, P: Affinities, rng: np.random.Generator) -> Tensor:
        method = "spectral" if self.init == "pca" and self.metric == "precomputed" else self.init
        method = "random" if method == "spectral" and self._ranks().count > 1 else method
        X = unit_rows(X) if self.metric == "cosine" else X
        return initial_embedding(
            X, self.n_components, method=method, affinities=P, scale=self._initial_scale(), random_state=rng
        )

    def _run(self, loss: nn.Module, start: Tensor, rng: np.random.Generator, monitor: Monitor) -> _Run:
        y = nn.Parameter(start.clone(memory_format=torch.contiguous_format))
        n_steps = monitor.follow(self._steps(loss, y, rng), self.max_iter, y, type(self).__name__)
        with torch.no_grad():
            return _Run(self._objective(loss, y), y.detach(), n_steps)

    @property
    def _n_features_out(self) -> int:
        return self.embedding_.shape[1]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = tags.input_tags.positive_only = self.metric == "precomputed"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _resolve_beta(settings: Settings, codes: np.ndarray) -> float:
    if settings.beta != "auto":
        return float(settings.beta)
    rho = min(same_label_share(codes), 1 / _ALIGNED_ALPHA)
    return max(_ALIGNED_BETA, (1 - _ALIGNED_ALPHA * rho) / (1 - rho)) if settings.align else DEFAULT_BETA


def _align(X: Matrix, labels: Labels, metric: str) -> Tensor:
    aligned = align_labels(dense_rows(X, metric), labels)
    if (aligned == aligned[0]).all():
        raise ValueError(
            "After alignment all rows are equal: X holds nothing but the labels. Add other columns, or leave "
            "align=True out."
        )
    return aligned
