"""What a search knows of each query: its group, and the order in which it takes rows that are equally near.

If all took ties in one order, a few rows would be everybody's neighbours, and the order of the file would
show in the map. So each query ranks row r by (r + 1) · salt modulo 2³², with an odd salt of its own.
"""

from typing import NamedTuple

import numpy as np


class QueryTags(NamedTuple):
    groups: np.ndarray  # a query never finds a row of its own group
    salts: np.ndarray

    @classmethod
    def among(cls, groups: np.ndarray, rows: np.ndarray) -> "QueryTags":
        """Rows of the data itself. Their salts are their numbers, scrambled."""
        bits = rows.astype(np.uint64) + np.uint64(1)
        for _ in range(3):
            bits = (bits ^ bits >> np.uint64(31)) * np.uint64(0x9E3779B97F4A7C15)
        return cls(groups[rows].astype(np.int32), (bits >> np.uint64(32)).astype(np.uint32) | np.uint32(1))

    @classmethod
    def new(cls, count: int) -> "QueryTags":
        """Rows from outside. They take ties in order, so that none depends on its place in the call."""
        return cls(np.full(count, -1, np.int32), np.ones(count, np.uint32))

    def take(self, which: np.ndarray | slice) -> "QueryTags":
        return QueryTags(self.groups[which], self.salts[which])


def tie_ranks(rows: np.ndarray, salts: np.ndarray) -> np.ndarray:
    return (rows + 1).astype(np.uint32) * salts


def rows_at(ranks: np.ndarray, salts: np.ndarray) -> np.ndarray:
    """Undo `tie_ranks`. Rank 0 is no row's, and gives −1."""
    inverse = salts
    for _ in range(4):  # Newton's method, which doubles the correct bits from 3
        inverse = inverse * (np.uint32(2) - salts * inverse)
    return (ranks * inverse).view(np.int32) - 1
