"""What the three estimators share: the course of a fit, `transform` and `save`."""

import os
from abc import ABC, abstractmethod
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
from ..losses.layout import LayoutLoss
from ..neighbours import UNMOVABLE
from ..optim import descend, levels
from ..optim.monitor import as_callbacks, ignoring_the_loss
from ..optim.pins import Pins
from ..optim.schedules import schedule_for
from ..placement.reference import Reference
from ..priors.base import Prior
from ..priors.factors import warn_if_reordered
from ..priors.labels import LabelPrior
from .archive import save_model
from .conditioning import as_prior, condition, with_weights
from .layout import layout_target
from .repeats import shuffle_repeats
from .settings import Settings, check_data, check_settings, given_graph, given_pins, resolve_device
from .start import around_pins, first_map

_FINISHED = 100  # steps; what a shorter fit shows says nothing of the prior


class Run(NamedTuple):
    objective: float
    embedding: Tensor
    n_steps: int
    penalty: float


class ConditionalEmbedding(Settings, ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator, ABC):
    """A neighbour embedding that discounts a prior. A subclass names its affinities and its loss."""

    @abstractmethod
    def _check(self, like: Tensor) -> None:
        """Refuse bad settings of the subclass's own, given an empty map of the right shape and device."""

    @abstractmethod
    def _affinities(self, X: Matrix, prior: Prior | None) -> Affinities: ...

    @abstractmethod
    def _loss(self, P: Affinities, prior: Prior | None) -> Any: ...

    @abstractmethod
    def _objective(self, loss: Any, P: Affinities, y: Tensor) -> float:
        """The value by which restarts are compared."""

    @abstractmethod
    def _attributes(self, loss: Any, y: Tensor, objective: float) -> dict[str, Any]:
        """The fitted attributes that are the method's own."""

    def _schedule(self) -> dict[str, Any]:
        """The settings of `descend`."""
        names = ("max_iter", "early_exaggeration", "learning_rate")
        return {"optimizer": "gains"} | {name: getattr(self, name) for name in names}

    def _may_thin(self, n_rows: int) -> bool:
        """Whether `descend` would go over to the thinned graph. No loss on all of P need be built then."""
        return n_rows >= levels.LARGE and schedule_for(None, **self._schedule()).has_time_for_levels

    def fit(
        self,
        X: MatrixLike,
        y: Labels | Prior = None,
        *,
        keep: Any = None,
        pinned: Any = None,
        affinities: Any = None,
    ) -> Self:
        """Map the rows of X, discounting `y`.

        Parameters
        ----------
        X : array, tensor, data frame or sparse matrix
            One row per point. A memory-mapped array of 32 MB or more is read in place, by `transform` and
            `save` too, so its file must stay as it is.
        y : sequence, table or Prior, optional
            What to factor out: labels, of which several columns stand for their combinations, or a prior. One
            that was built without weights takes `beta`. None is the plain method.
        keep : sequence or table, optional
            What must survive: a class, a condition or numbers, with None or NaN where it is not known. `y` is
            then removed only within its classes, both by `align` and in the map.
        pinned : array or tensor, optional
            Like the map, with NaN in the rows that are free. The others stay exactly there, so new rows can
            be fitted around an old map.
        affinities : Affinities or matrix, optional
            A graph over the rows, in place of the search for neighbours. With `align` it must be that of the
            aligned rows, and an `Aligner` that is fitted already is then used as it is.
        """
        check_settings(self)
        ranks, interrupts = Ranks.of(self.process_group), list[BaseException]()
        with (
            noting_interrupts(interrupts, raising=True),
            using_threads(self.n_jobs),
            torch.inference_mode(False),
        ):
            points, prior, classes = self._checked(X, y, keep, ranks)
            P, pins = given_graph(affinities, points.shape[0]), given_pins(self, pinned, points.shape[0])
            fitted = self._fit(points, prior, classes, P, pins, ranks)
        if interrupts:
            raise interrupts[0]
        validate_data(self, X, skip_check_array=True)  # last, so that a failed fit leaves the old model whole
        if not isinstance(X, Tensor):
            fitted["embedding_"] = fitted["embedding_"].numpy()
        self.__dict__.update(fitted)
        if self.aligner_ is not None:
            validate_data(self.aligner_, X, skip_check_array=True)
        return self

    def _fit(
        self,
        X: Matrix,
        prior: Prior | None,
        classes: np.ndarray | None,
        P: Affinities | None,
        pins: Pins | None,
        ranks: Ranks,
    ) -> dict[str, Any]:
        """Align the rows, build their graph and the loss, descend and judge. Return the fitted attributes."""
        device = resolve_device(self.device, X)
        known = prior if prior is not None and prior.is_informative else None

        conditioning = condition(self, X, known, classes, has_graph=P is not None)
        Z = to_device(conditioning.rows_of(X), device)
        P = (P or self._affinities(Z, known)).to(device, torch.float32)
        prior = prior and with_weights(self, prior, conditioning.outcomes)
        loss = self._loss(
            P.thinned() if self._may_thin(P.shape[0]) else P, conditioning.within_classes(prior)
        )
        best = self._best_run(loss, P, Z, known, conditioning, pins, ranks)

        Y = in_form_of(X, best.embedding)
        Y = Y if pins is None else pins.applied_to(Y)  # with the digits that the descent's float32 has lost
        return self._attributes(loss, best.embedding, best.objective) | {
            "embedding_": Y,
            "alpha_": 1.0 if prior is None else prior.alpha if isinstance(prior, LabelPrior) else None,
            "beta_": 1.0 if prior is None else prior.beta,
            "cross_label_share_": None if prior is None else 1 - loss.share_within,
            "n_iter_": best.n_steps,
            "verdict_": self._judge(X, Y, prior, conditioning, best.n_steps),
            "_reference": Reference.of(X, self.metric, Y, prior, conditioning.aligner, conditioning.aligned),
        }

    def _best_run(
        self,
        loss: Any,
        P: Affinities,
        Z: Matrix,
        prior: Prior | None,
        conditioning: Conditioning,
        pins: Pins | None,
        ranks: Ranks,
    ) -> Run:
        """Descend from the first map, and then from random ones."""
        rng, runs, steps = ranks.from_first(as_generator(self.random_state)), list[Run](), [self.max_iter]
        callbacks = as_callbacks(self.callbacks)
        if ranks.sum_numbers(len(callbacks))[0]:  # only a callback can cut a run short
            callbacks.append(ignoring_the_loss(lambda step, *_: steps.append(step)))
        scale = schedule_for(loss, **self._schedule()).scale
        start = first_map(self, Z, P, scale, rng, ranks)
        penalty = None
        if self.layout:
            target = ranks.from_first(layout_target(self, Z, P, start, prior, conditioning))
            penalty = LayoutLoss(target, self.layout).to(P.device)
            start = (
                target * (scale / target[:, 0].std())
                if isinstance(self.init, str) and self.init == "pca"
                else start
            )
        options: dict[str, Any] = self._schedule() | {
            "penalty": penalty,
            "pinned": pins and pins.places,
            "callbacks": callbacks,
        }

        for _ in range(self.n_init):
            y = (
                start
                if pins is None or (not runs and not isinstance(self.init, str))
                else around_pins(start, pins, P)
            )
            y = descend(loss, y.to(P.device), **options, verbose=self.verbose, random_state=rng)
            y = (
                y
                if prior is None
                else shuffle_repeats(y, Z, None if pins is None else pins.are_fixed.any(dim=1).numpy())
            )
            with torch.no_grad():
                runs.append(
                    Run(
                        self._objective(loss, P, y),
                        y,
                        steps[-1],
                        0.0 if penalty is None else penalty(y).item(),
                    )
                )
            if steps[-1] < self.max_iter:
                break
            start = torch.from_numpy(scale * rng.standard_normal(start.shape)).float()
        return min(runs, key=lambda run: run.objective + run.penalty)

    def fit_transform(
        self,
        X: MatrixLike,
        y: Labels | Prior = None,
        *,
        keep: Any = None,
        pinned: Any = None,
        affinities: Any = None,
    ) -> Any:
        """Fit, and return the map: a tensor if X is one, else an array."""
        given = {"keep": keep, "pinned": pinned, "affinities": affinities}
        embedding = self.fit(
            X, y, **{name: given[name] for name in given if given[name] is not None}
        ).embedding_
        return embedding.clone() if isinstance(embedding, Tensor) else embedding.copy()

    def make_affinities(self, X: MatrixLike, y: Labels | Prior = None) -> Affinities:
        """Return the graph that these settings give the rows as they are, for `fit(..., affinities=P)`.

        It aligns nothing. `y` matters only with `same_label_weight`.
        """
        check_settings(self)
        with using_threads(self.n_jobs):
            points, prior, _ = self._checked(X, y, None, Ranks.of(self.process_group))
            rows = to_device(points, resolve_device(self.device, points))
            return self._affinities(rows, prior if prior is not None and prior.is_informative else None)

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

    def _checked(
        self, X: MatrixLike, y: Labels | Prior, keep: Any, ranks: Ranks
    ) -> tuple[Matrix, Prior | None, np.ndarray | None]:
        """The rows, the prior and the kept classes. All refusals come here, before any long computation."""
        points = as_points(X)
        like = torch.empty((), device=resolve_device(self.device, points))
        schedule_for(None, **self._schedule())
        self._check(like.expand(points.shape[0], self.n_components))
        prior, classes = as_prior(self, y, points.shape[0]), encode_keep(keep, X, points.shape[0])
        check_data(self, X, points, prior, classes, ranks)
        return points, prior, classes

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
        can_align = not self.align and self.metric not in UNMOVABLE
        if (prior.overlap_gain or paired) and (message := advice(rulings, can_align, is_finished=finished)):
            warn(message)
        return as_table(rulings)

    def _small_map(self, X: Matrix, prior: Prior | None) -> np.ndarray:
        """A map of a few rows as they are, for comparison."""
        model = clone(self)
        vars(model).update(init="pca", n_init=1, process_group=None, same_label_weight=1.0, layout=0.0)
        vars(model).update(callbacks=None, verbose=False, random_state=0)
        X = to_device(X, device := resolve_device(self.device, X))
        with collecting_warnings():
            P = model._affinities(X, None).to(device, torch.float32)
            return (
                model._best_run(model._loss(P, prior), P, X, None, Conditioning(), None, ALONE)
                .embedding.cpu()
                .numpy()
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
