"""Whether labels are mixed where they meet, whatever their shares of the clusters."""

from typing import NamedTuple, Self

import numpy as np

NEIGHBOURS = 30
_NEAR = 5
_SIGNIFICANT = 4  # standard errors
_MIXED, _NEARLY_MIXED = (0.93, 0.75), (0.85, 0.65)  # the ratio of all labels together, and that of each
_ISOLATED = 0.05  # of the share that chance gives


class LocalMixing(NamedTuple):
    """For each label, the share of other labels among its rows' neighbours.

    A label that only favours some clusters has as many strangers among its nearest neighbours as a little
    farther out. One that is displaced has fewer.
    """

    near: np.ndarray  # among the 5 nearest
    far: np.ndarray  # among the 16th to the 30th
    chance: np.ndarray
    sizes: np.ndarray  # the rows that were scored

    @classmethod
    def among(cls, neighbours: np.ndarray, rows: np.ndarray, codes: np.ndarray) -> Self:
        """From some rows' neighbours, nearest first."""
        is_other = codes[neighbours] != codes[rows, None]
        chance = (len(codes) - np.bincount(codes)) / (len(codes) - 1)
        sizes = np.bincount(codes[rows], minlength=len(chance))
        near, far = (
            np.bincount(codes[rows], part.mean(axis=1), len(chance)) / np.maximum(sizes, 1)
            for part in (is_other[:, :_NEAR], is_other[:, neighbours.shape[1] // 2 :])
        )
        return cls(near, far, chance, sizes)

    @property
    def ratio(self) -> float:
        """1 if the labels are mixed where they meet, and 0 if they are displaced or never meet."""
        return float(self.sizes @ self.near / (self.sizes @ np.maximum(self.far, _ISOLATED * self.chance)))

    @property
    def evenness(self) -> float:
        """1 if the labels are found in the same places, and 0 if each keeps to its own."""
        return float(self.sizes @ self.far / (self.sizes @ self.chance))

    @property
    def is_isolated(self) -> np.ndarray:
        """Which labels have next to no neighbours of another."""
        return (self.near < _ISOLATED * self.chance) & (self._deficits(self.chance) > _SIGNIFICANT)

    @property
    def is_mixed(self) -> bool:
        return self._reaches(*_MIXED)

    @property
    def is_nearly_mixed(self) -> bool:
        """As far as labels are that have no effect, and favour classes that touch."""
        return self._reaches(*_NEARLY_MIXED)

    def _reaches(self, overall: float, of_each: float) -> bool:
        deficits = self._deficits(self.far)
        is_displaced = (self.near < of_each * self.far) & (deficits > _SIGNIFICANT)
        together = deficits @ np.sqrt(self.sizes / self.sizes.sum())
        return not (is_displaced | self.is_isolated).any() and (
            self.ratio > overall or together < _SIGNIFICANT
        )

    def _deficits(self, expected: np.ndarray) -> np.ndarray:
        """In standard errors. The arcsine evens out a share's variance, and mutual neighbours count half."""
        gaps = np.arcsin(np.sqrt(expected)) - np.arcsin(np.sqrt(self.near))
        return 2 * np.sqrt(self.sizes * _NEAR / 2) * gaps
