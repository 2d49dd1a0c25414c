"""Links between the sites of different labels, and where they ask each site to go."""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .sites import Gaps, Sites

_SLACK = 3  # a third of the gaps are taken to join counterparts, and a link may span three times theirs
_SHARPNESS = 20  # a link's weight falls by e to this power over that span
_BALANCING_ROUNDS = 6


class Requests(NamedTuple):
    targets: np.ndarray
    weights: np.ndarray  # 0 for a site without counterparts, and about its number of rows otherwise


def ask(sites: Sites, start: np.ndarray, places: np.ndarray, bold: bool) -> Requests:
    """Link the sites at `places`, to which they have come from `start`. Each is to meet its counterparts.

    Unless `bold`, the sites' own noise is not taken for a sign of wide gaps.
    """
    links = _link(sites, places, bold)
    totals = links.sum(axis=1)
    theirs = sites.n_partners / (sites.n_partners + 1)
    pulls = sp.diags_array(theirs / (totals + 1e-9)) @ links

    def consensus(values: np.ndarray) -> np.ndarray:
        return pulls @ values + (1 - pulls.sum(axis=1))[:, None] * values

    # What counterparts are all asked to do closes no gap. It would only draw them to their cluster's middle.
    steps = consensus(places) - start
    linked = totals / (totals + totals.mean() / _SLACK + 1e-3)
    return Requests(start + steps - consensus(steps), linked * sites.counts)


def _link(sites: Sites, places: np.ndarray, bold: bool) -> sp.csr_array:
    """Match each two labels softly. A site's links add up to about 1 for each label with a counterpart."""
    # Two labels with no cluster in common have nearest sites too, so the best gaps of all set a limit.
    best = np.full(len(places) + 1, np.inf, places.dtype)
    for numbers, nearest in sites.compare(places, lambda gaps: (gaps.sites, gaps.nearest)):
        np.minimum.at(best, numbers.ravel(), nearest.ravel())
    widest = _SLACK * np.quantile(best[:-1], 1 / _SLACK) - (0 if bold else sites.spacing)
    widest = np.clip(widest, sites.reach, _SLACK * sites.reach)
    weights, i, j = map(
        np.concatenate, zip(*sites.compare(places, partial(_match, float(widest))), strict=True)
    )
    i, j = np.concatenate([i, j]), np.concatenate([j, i])
    return sp.csr_array((np.tile(weights, 2) / sites.masses[i], (i, j)), shape=(len(places),) * 2)


def _match(widest: float, gaps: Gaps) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mass that each link carries, and its two ends."""
    n_sites = (gaps.sites >= 0).sum(axis=2, keepdims=True)
    usual = np.take_along_axis(np.sort(gaps.nearest), n_sites // _SLACK, axis=2).min(axis=0)
    spans = np.minimum(gaps.squares / np.clip(_SLACK * usual, 1e-6 * widest, widest)[:, None], 1)
    plan = _balanced(
        np.exp(_SHARPNESS * (1 - spans)) - 1, gaps.masses[0, :, :, None], gaps.masses[1, :, None]
    )
    pair, i, j = np.nonzero(plan > 1e-3 * gaps.masses[0, :, :, None])
    return plan[pair, i, j], gaps.sites[0, pair, i], gaps.sites[1, pair, j]


def _balanced(plan: np.ndarray, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Scale rows and columns towards the sites' masses (Sinkhorn), or links would join only the hubs.

    It stops early, since labels differ in their shares of the clusters. The 1 keeps weak links weak.
    """
    u, v = ours, theirs
    for _ in range(_BALANCING_ROUNDS):
        rows, columns = plan @ v.swapaxes(1, 2) + 1, u.swapaxes(1, 2) @ plan + 1
        u, v = np.sqrt(u * ours / rows), np.sqrt(v * theirs / columns)
    return u * plan * v
