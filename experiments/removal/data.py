"""Reading the sets, sampling their rows, and cutting one sample into false batches."""

import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from experiments.removal_sets import FAMILY, LabelledSet, generate

_SAMPLE_ROWS = 250  # a smaller label is not cut into batches
_CLASS_ROWS = 20  # nor is one without two classes of this size
_UNEVEN_ROWS, _BATCH_ROWS = 1500, 100  # a smaller set, or one of smaller labels, is not resampled
_BATCHES = 4
_ENRICHMENT = 0.8  # the share of a class that goes to one batch


class CovariateSet(NamedTuple):
    X: np.ndarray
    covariate: np.ndarray  # one or more columns of numbers to factor out
    target: np.ndarray  # what should stay visible; for scoring only


AnySet = TypeVar("AnySet", LabelledSet, CovariateSet)


def read_sets(folder: Path, kind: type[AnySet], names: Sequence[str] = ()) -> dict[str, AnySet]:
    """Read each .npz file that holds the arrays of this kind of set, or just the named ones."""
    sets = {}
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as arrays:
            if set(kind._fields) <= set(arrays):
                sets[path.stem] = kind(*(arrays[field] for field in kind._fields))
    if not sets:
        fields = "{}, {} and {}".format(*kind._fields)
        raise ValueError(f"{folder} has no .npz file with the arrays {fields}. Check the path.")
    return {name: sets[name] for name in _chosen(names, sets)}


def generate_sets(names: Sequence[str] = ()) -> dict[str, LabelledSet]:
    return {name: generate(name) for name in _chosen(names, FAMILY)}


def _chosen(names: Sequence[str], available: Collection[str]) -> Collection[str]:
    if unknown := [name for name in names if name not in available]:
        raise ValueError(f"There is no set {unknown[0]!r}. Choose from: {', '.join(available)}.")
    return names or available


def sampled(data: AnySet, n_rows: int) -> AnySet:
    """At most so many rows, the same on every call."""
    rows = np.sort(np.random.default_rng(0).permutation(len(data.X))[:n_rows])
    return type(data)(*(array[rows] for array in data))


def false_batches(sets: dict[str, LabelledSet]) -> dict[str, LabelledSet]:
    """Each set's largest label, in batches that differ only in their shares of the classes."""
    samples = {name: _largest_label(data) for name, data in sets.items()}
    usable = {name: data for name, data in samples.items() if _can_be_cut(data)}
    need = f"{_SAMPLE_ROWS} rows, with two classes of {_CLASS_ROWS}"
    if not usable:
        raise ValueError(f"No set's largest label has {need}. Choose other sets.")
    if skipped := [name for name in sets if name not in usable]:
        warnings.warn(f"Left out, as the largest label lacks {need}: {', '.join(skipped)}", stacklevel=1)
    return {name: data._replace(prior=_enriched_batches(data.target)) for name, data in usable.items()}


def uneven_batches(sets: dict[str, LabelledSet]) -> dict[str, LabelledSet]:
    """The sets with large batches, resampled so that each batch holds the classes in shares of its own."""
    usable = {name: data for name, data in sets.items() if _can_be_resampled(data)}
    if not usable:
        raise ValueError(
            f"No set has {_UNEVEN_ROWS:,} rows, and {_BATCH_ROWS} for each label. Choose others."
        )
    return {name: _resampled(sampled(data, 4 * _UNEVEN_ROWS)) for name, data in usable.items()}


def _can_be_resampled(data: LabelledSet) -> bool:
    n_rows = min(len(data.X), 4 * _UNEVEN_ROWS)
    return n_rows >= max(_UNEVEN_ROWS, _BATCH_ROWS * len(np.unique(data.prior)))


def _resampled(data: LabelledSet) -> LabelledSet:
    """Up to half of each batch, in shares that are drawn from Dirichlet(0.5)."""
    rng, rows = np.random.default_rng(0), []
    for batch in np.unique(data.prior):
        own = np.flatnonzero(data.prior == batch)
        classes = np.unique(data.target[own])
        for kind, share in zip(classes, rng.dirichlet(np.full(len(classes), 0.5)), strict=True):
            rows.append(rng.permutation(own[data.target[own] == kind])[: round(share * len(own) / 2)])
    return LabelledSet(*(array[np.sort(np.concatenate(rows))] for array in data))


def _largest_label(data: LabelledSet) -> LabelledSet:
    rows = data.prior == pd.Series(data.prior).value_counts().idxmax()
    return type(data)(*(array[rows] for array in data))


def _can_be_cut(data: LabelledSet) -> bool:
    sizes = pd.Series(data.target).value_counts()
    return len(data.X) >= _SAMPLE_ROWS and (sizes >= _CLASS_ROWS).sum() >= 2


def _enriched_batches(target: np.ndarray) -> np.ndarray:
    """The classes, largest first, take turns at the batches. Most of a class goes to its own."""
    rng = np.random.default_rng(0)
    sizes = pd.Series(target).value_counts()
    n_batches = int(np.clip((sizes >= _CLASS_ROWS).sum(), 2, _BATCHES))
    own = sizes.index.get_indexer(target) % n_batches
    other = (own + rng.integers(1, n_batches, len(target))) % n_batches
    return np.where(rng.random(len(target)) < _ENRICHMENT, own, other)
