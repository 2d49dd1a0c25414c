"""What the three estimators share: the course of a fit, `transform` and `save`."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin, clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from .._compiled import noting_interrupts, using_threads
from .._inputs import (
    Matrix,
    MatrixLike,
    as_generator,
    as_matrix,
    as_points,
    collecting_warnings,
    in_form_of,
    to_device,
    warn,
)
from .._labels import Labels
from .._ranks import ALONE, Ranks
from ..affinity.graph import Affinities
from ..alignment import Aligner
from ..alignment.conditioning import Conditioning
from ..alignment.keep import encode_keep
from ..diagnostics.advice import advice
from ..diagnostics.verdict import as_table, judge
from ..optim.monitor import Monitor
from ..placement.reference import Reference
from ..priors.base import Prior
from ..priors.factors import warn_if_reordered
from ..priors.labels import LabelPrior
from .archive import save_model
from .conditioning import as_prior, condition, with_weights
from .descent import Descent, at_scale, best_run, first_map
from .repeats import shuffle_repeats
from .settings import Settings, check_data, check_settings, given_start, resolve_device

_FINISHED = 100  # steps; what a shorter fit shows says nothing of the prior


class RowGraph(NamedTuple):
    """What a fit works out before its descent, and another may use again."""

    conditioning: Conditioning
    P: Affinities


GraphSource = Callable[[Matrix, Prior | None, np.ndarray | None], RowGraph]


class ConditionalEmbedding(Settings, ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator, ABC):
    """A neighbour embedding that discounts a prior. A subclass names its affinities and its descent."""

    @abstractmethod
    def _check(self, like: Tensor) -> None:
        """Refuse bad settings of the subclass's own, given an empty map of the right shape and device."""

    @abstractmethod
    def _affinities(self, X: Matrix, prior: Prior | None) -> Affinities: ...

    @abstractmethod
    def _descent(self, P: Affinities, prior: Prior | None) -> Descent: ...

    def fit(self, X: MatrixLike, y: Labels | Prior = None, *, keep: Any = None) -> Self:
        """Map the rows of X, discounting `y`.

        Parameters
        ----------
        X : array, tensor, data frame or sparse matrix
            One row per point.
        y : sequence, table or Prior, optional
            What to factor out: labels, of which several columns stand for their combinations, or a prior. One
            that was built without weights takes `beta`. None is the plain method.
        keep : sequence or table, optional
            What must survive: a class, a condition or numbers, with None or NaN where it is not known. `y` is
            then removed only within its classes, both by `align` and in the map.
        """
        return self._fit_with(self._graph, X, y, keep)

    def _fit_with(self, graph_of: GraphSource, X: MatrixLike, y: Labels | Prior, keep: Any = None) -> Self:
        check_settings(self)
        ranks, interrupts = Ranks.of(self.process_group), list[BaseException]()
        with noting_interrupts(interrupts, raising=True), using_threads(self.n_jobs):
            points = as_points(X)
            like = torch.empty((), device=resolve_device(self.device, points))
            self._check(like.expand(points.shape[0], self.n_components))
            prior, classes = as_prior(self, y, points.shape[0]), encode_keep(keep, X, points.shape[0])
            check_data(self, X, points, prior, classes, ranks)
            monitor = Monitor(self.callbacks, self.verbose, ranks, interrupts)
            with torch.inference_mode(False), torch.enable_grad():
                embedding, prior, conditioning, fitted = self._fit(graph_of, points, prior, classes, monitor)
                embedding = in_form_of(points, embedding)
                fitted["verdict_"] = self._judge(points, embedding, prior, conditioning, fitted["n_iter_"])
            fitted["_reference"] = Reference.of(
                points, self.metric, embedding, prior, conditioning.aligner, conditioning.aligned
            )
        if interrupts:
            raise interrupts[0]
        validate_data(self, X, skip_check_array=True)  # last, so that a failed fit leaves the old model whole
        if conditioning.aligner is not None:
            validate_data(conditioning.aligner, X, skip_check_array=True)
        self.__dict__.update(fitted, embedding_=embedding if isinstance(X, Tensor) else embedding.numpy())
        return self

    def fit_transform(self, X: MatrixLike, y: Labels | Prior = None, *, keep: Any = None) -> Any:
        """Fit, and return the map: a tensor if X is one, else an array."""
        embedding = self.fit(X, y, keep=keep).embedding_
        return embedding.clone() if isinstance(embedding, Tensor) else embedding.copy()

    def transform(self, X: MatrixLike, y: Labels | Prior = None, *, align: bool = False) -> Any:
        """Place new rows in the fitted map, which stays as it is.

        A row settles among the places of its nearest fitted rows, whatever else is in the call. A row of the
        fit lands on its fitted place, or on that of its first duplicate. Above 50,000 fitted rows the search
        is approximate, through an index that the first call builds.

        Parameters
        ----------
        X : array, tensor, data frame or sparse matrix
            With `metric="precomputed"`, the distances from each new row to the fitted ones.
        y : sequence, table or Prior, optional
            The rows' labels, or a prior of them that is built like the fit's. Labels choose among
            duplicates. After `align=True` a row is first moved by `aligner_`.
        align : bool
            First move the rows of each label that the fit did not see onto the fitted rows, as `Aligner`
            does. A row then depends on the others of its label. Without labels, all rows are one new batch.
        """
        check_is_fitted(self)
        with using_threads(self.n_jobs):
            points = as_matrix(X)
            warn_if_reordered(X, y)
            validate_data(self, X, reset=False, skip_check_array=True)
            places = in_form_of(points, torch.from_numpy(self._reference.place(points, y, align)))
        return places if isinstance(X, Tensor) else places.numpy()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to one file, for `torchctsne.load`. It includes the fitted rows."""
        check_is_fitted(self)
        save_model(self, self._reference, path)

    def restored(self, fitted: dict[str, Any], reference: Reference) -> Self:
        # For `load`: this model, with the state that `save` wrote.
        self.__dict__.update(
            {name: fitted[name] for name in fitted if name.endswith("_")}, _reference=reference
        )
        return self

    @property
    def aligned_(self) -> np.ndarray | None:
        """A copy of the rows after alignment, or None if there was none."""
        check_is_fitted(self)
        return None if self._reference.aligned is None else self._reference.aligned.copy()

    @property
    def aligner_(self) -> Aligner | None:
        """The fitted model that moved the rows, or None if there was no alignment."""
        check_is_fitted(self)
        return self._reference.aligner

    def _graph(self, X: Matrix, prior: Prior | None, classes: np.ndarray | None) -> RowGraph:
        conditioning, device = condition(self, X, prior, classes), resolve_device(self.device, X)
        rows = to_device(conditioning.rows_of(X), device)
        return RowGraph(conditioning, self._affinities(rows, prior).to(device, torch.float32))

    def _fit(
        self,
        graph_of: GraphSource,
        X: Matrix,
        prior: Prior | None,
        classes: np.ndarray | None,
        monitor: Monitor,
    ) -> tuple[Tensor, Prior | None, Conditioning, dict[str, Any]]:
        """Return the map, the prior with its weights, what was done about it, and the fitted attributes."""
        ranks, device, given = monitor.ranks, resolve_device(self.device, X), given_start(self, X.shape[0])
        rng = ranks.from_first(as_generator(self.random_state))
        known = prior if prior is not None and prior.is_informative else None
        conditioning, P = graph_of(X, known, classes)
        X = to_device(conditioning.rows_of(X), device)
        prior = prior and with_weights(self, prior, conditioning.outcomes)
        descent = self._descent(P, conditioning.within_classes(prior))
        start = first_map(self, X, P, descent.scale, rng, ranks) if given is None else given
        start = start if given is None else at_scale(start, descent.scale)
        del P  # the loss has a copy

        best = best_run(self, descent, ranks.from_first(start.cpu().float()).to(device), rng, monitor)
        y = shuffle_repeats(best.embedding, X) if known else best.embedding
        fitted = descent.attributes(y, best.objective) | {
            "alpha_": 1.0 if prior is None else prior.alpha if isinstance(prior, LabelPrior) else None,
            "beta_": 1.0 if prior is None else prior.beta,
            "cross_label_share_": None if prior is None else 1 - descent.loss.share_within,
            "n_iter_": best.n_steps,
        }
        return y, prior, conditioning, fitted

    def _judge(
        self, X: Matrix, y: Tensor, prior: Prior | None, conditioning: Conditioning, n_steps: int
    ) -> pd.DataFrame | None:
        """Return the verdict, and warn once of all that went wrong."""
        if prior is None or not prior.is_informative:
            return None
        paired, finished = (
            bool(self.align) or self.same_label_weight < 1,
            n_steps >= max(self.max_iter, _FINISHED),
        )
        small_map = self._small_map if finished else None
        rulings = judge(
            X, y.cpu().numpy(), self.metric, prior, conditioning, paired=paired, small_map=small_map
        )
        can_align = not self.align and self.metric != "precomputed"
        if (prior.overlap_gain or paired) and (message := advice(rulings, can_align, is_finished=finished)):
            warn(message)
        return as_table(rulings)

    def _small_map(self, X: Matrix, prior: Prior | None) -> np.ndarray:
        """A map of a few rows as they are, for comparison."""
        model, rng = clone(self), np.random.default_rng(0)
        vars(model).update(init="pca", n_init=1, process_group=None, same_label_weight=1.0)
        X = to_device(X, device := resolve_device(self.device, X))
        with collecting_warnings():
            P = model._affinities(X, None).to(device, torch.float32)
            descent = model._descent(P, prior)
            start = first_map(model, X, P, descent.scale, rng, ALONE).float().to(device)
            return (
                best_run(model, descent, start, rng, Monitor(None, False, ALONE, [])).embedding.cpu().numpy()
            )

    @property
    def _n_features_out(self) -> int:
        return self.embedding_.shape[1]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = tags.input_tags.positive_only = self.metric == "precomputed"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
