"""How the points of an inverted file are cut into lists, and which of those a query scans."""

from functools import partial
from typing import NamedTuple, Self

import numpy as np
from sklearn.utils.extmath import randomized_svd

from .._labels import order_by
from .._ranks import Ranks
from .cells import Centres
from .lists import Lists
from .queries import QueryTags
from .recall import turns_needed
from .scaled import Points

_IN_SHORTLIST = 0.997  # of the true neighbours


class Check(NamedTuple):
    """A sample of the points as queries, with their true neighbours."""

    numbers: np.ndarray
    rows: np.ndarray
    tags: QueryTags
    truth: np.ndarray
    is_lost: np.ndarray  # which of those no scan would bring


class Plan(NamedTuple):
    centres: Centres
    cell_of_point: np.ndarray
    list_of_point: np.ndarray
    cell_of_list: np.ndarray
    radii: np.ndarray | None  # of lists that are shells; they are added to the distance from the centre
    sole_group: np.ndarray  # of each list, or −1 if it has several
    shortlists: np.ndarray | None = None  # for each cell, the only cells that its queries consider
    n_probes: int = 0
    cost: float = 0.0  # the share of all points that a query meets

    @classmethod
    def of(
        cls, points: Points, groups: np.ndarray, centres: Centres, shell: int | None, ranks: Ranks
    ) -> Self:
        """Make a list of each cell, or of each of its shells of so many points."""
        cells = ranks.map_rows(partial(centres.cells_of, points), np.arange(len(points)))
        lists, cell_of_list, radii = cells, np.arange(len(centres)), None
        if shell is not None:
            of_points = centres.radii(points, cells)
            lists, cell_of_list = _shells(cells, of_points, shell)
            radii = (np.bincount(lists, of_points) / np.bincount(lists)).astype(np.float32)
        some_group = np.full(len(cell_of_list), -1)
        some_group[lists] = groups
        strangers = np.bincount(lists, groups != some_group[lists], len(cell_of_list))
        return cls(centres, cells, lists, cell_of_list, radii, np.where(strangers, -1, some_group))

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.list_of_point, minlength=len(self.cell_of_list))

    def lists_of(self, points: Points, groups: np.ndarray) -> Lists:
        return Lists(points, groups, order_by(self.list_of_point), self.sizes)

    def points_by_region(self) -> np.ndarray:
        """Cell after cell, along the first principal axis of their centres."""
        centres = self.centres.points.astype(np.float64)
        along = randomized_svd(centres - centres.mean(axis=0), 1, random_state=0)[0].ravel()
        return order_by(along.argsort().argsort()[self.cell_of_point])

    def scores(self, rows: np.ndarray, tags: QueryTags, homes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return some lists, and their scores for each query. The lower, the sooner a list is scanned."""
        lists, scores = self.centres.distances(rows, homes, self.shortlists)
        if self.radii is not None:
            cells, lists = lists, np.flatnonzero(np.isin(self.cell_of_list, lists))
            scores = scores.take(cells.searchsorted(self.cell_of_list[lists]), axis=1)
            scores += self.radii[lists]
        pure = np.flatnonzero(self.sole_group[lists] >= 0)
        queries, own = np.nonzero(tags.groups[:, None] == self.sole_group[lists[pure]])
        scores[queries, pure[own]] = np.inf
        return lists, scores

    def calibrated(self, check: Check) -> Self:
        """See how many lists it takes to find the true neighbours: with shortlists, if they allow it."""
        centres, homes = self.centres, self.cell_of_point[check.numbers]
        ranking = centres.distances(centres.points[homes])[1].argsort(axis=1)
        turns = _turns(ranking, self.cell_of_point, check.truth)
        count = 1 + int(np.quantile(turns, _IN_SHORTLIST, method="higher"))
        is_short = 4 * count < len(centres)
        plan = self._replace(shortlists=centres.around(count))._with_probes(check) if is_short else None
        everything = self._replace(n_probes=len(self.cell_of_list), cost=1.0)  # slow, but it misses no list
        return plan or self._with_probes(check) or everything

    def _with_probes(self, check: Check) -> Self | None:
        """None, if no number of them reaches the recall."""
        scores = np.full((len(check.numbers), len(self.cell_of_list)), np.inf, np.float32)
        lists, scores[:, lists] = self.scores(check.rows, check.tags, self.cell_of_point[check.numbers])
        ranking, truth = scores.argsort(axis=1), check.truth
        is_listed = np.isfinite(np.take_along_axis(scores, self.list_of_point[truth], axis=1)) | (truth < 0)
        turns = np.where(is_listed & ~check.is_lost, _turns(ranking, self.list_of_point, truth), np.inf)
        if not (needed := turns_needed(turns)) < np.inf:
            return None
        met = self.sizes[ranking[:, : int(needed)]].sum(axis=1)
        return self._replace(n_probes=int(needed), cost=met.mean() / len(self.cell_of_point))


def _turns(ranking: np.ndarray, of_point: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The place of each true neighbour's cell, or list, in its query's ranking of them."""
    return np.take_along_axis(ranking.argsort(axis=1), of_point[truth], axis=1) * (truth >= 0)


def _shells(cells: np.ndarray, radii: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Number the runs of so many points within each cell, from its centre outwards, and give their cells."""
    order = np.lexsort((radii, cells))
    begins = (np.arange(len(cells)) - np.searchsorted(cells[order], cells[order])) % size == 0
    shells = np.empty_like(cells)
    shells[order] = np.cumsum(begins) - 1
    return shells, cells[order[begins]]
