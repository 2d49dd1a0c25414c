"""The rows that stand for each label while its moves are fitted."""

from typing import NamedTuple, Self

import numpy as np

from .._labels import UNKNOWN, members_of
from .centroids import FEWEST_CENTROIDS, Centroids

_ROWS = 4096  # of a label; also the centroids, and the validation rows, of all labels together
_MOST_CENTROIDS = 256  # of one label


class Sample(NamedTuple):
    """All rows with their labels and kept classes, and the numbers of those that were drawn."""

    X: np.ndarray
    codes: np.ndarray
    classes: np.ndarray
    drawn: list[np.ndarray]  # of each label
    validation: np.ndarray  # the rows whose mixing judges a move

    @classmethod
    def draw(
        cls, X: np.ndarray, codes: np.ndarray, classes: np.ndarray | None, rng: np.random.Generator
    ) -> Self:
        members = members_of(codes)
        share = _share(len(members))
        drawn = [rng.permutation(own)[: min(_ROWS, share * _ROWS // _MOST_CENTROIDS)] for own in members]
        sizes = np.maximum(share, _ROWS * np.bincount(codes) // len(X))
        validation = np.concatenate([own[:size] for own, size in zip(drawn, sizes, strict=True)])
        return cls(X, codes, np.full(len(X), UNKNOWN) if classes is None else classes, drawn, validation)

    @property
    def of_label(self) -> list[np.ndarray]:
        return [self.X[own] for own in self.drawn]

    def centroids(self, rng: np.random.Generator) -> Centroids:
        most = min(_share(len(self.drawn)), _MOST_CENTROIDS)
        return Centroids(self.of_label, [self.classes[own] for own in self.drawn], most, rng)


def _share(n_labels: int) -> int:
    return max(FEWEST_CENTROIDS, _ROWS // n_labels)
