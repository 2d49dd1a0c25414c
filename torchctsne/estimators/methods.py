"""The estimators by the names that the command line, scanpy and the explorer give them."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np


class Method(NamedTuple):
    class_name: str
    plain: str
    conditioned: str
    scale: float  # the spread of a first map

    @property
    def estimator(self) -> Any:
        return getattr(import_module("torchctsne"), self.class_name)

    def title(self, known: Sequence[str]) -> str:
        return f"{self.conditioned} given {', '.join(known)}" if known else self.plain

    def start_from(self, Y: np.ndarray) -> np.ndarray:
        """A finished map as a first one. At its own size it is too set for its clusters to regroup."""
        centred = Y.astype(np.float32) - Y.astype(np.float32).mean(axis=0, dtype=np.float64)
        return centred * (self.scale / (centred.std() or 1.0))


METHODS = {
    "tsne": Method("ConditionalTSNE", "t-SNE", "ct-SNE", 1e-4),
    "largevis": Method("ConditionalLargeVis", "LargeVis", "conditional LargeVis", 1.0),
    "umap": Method("ConditionalUMAP", "UMAP", "conditional UMAP", 1.0),
}


def method_named(name: str) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise ValueError(f"method must be one of {list(METHODS)}, not {name!r}.")
    return METHODS[name]
