"""The clusters of a map: hills of its density, merged by persistence as in ToMATo (Chazal et al., 2013)."""

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree

from torchctsne.metrics._points import sample

_GRID = 256  # cells along a side
_PROBES, _NEIGHBOURS = 15_000, 10  # the bandwidth follows the distance to this neighbour, among so many rows
# For each level, the bandwidth in such distances, and the height of a saddle that joins two hills, as a share
# of the lower one's.
_LEVELS = ((0.7, 0.45), (0.7, 0.85), (0.35, 0.9))


def find_clusters(Y: np.ndarray) -> list[np.ndarray]:
    """A code for each row at each level, the coarsest first. A cluster lies inside one of the level above."""
    probes = Y[sample(np.arange(len(Y)), _PROBES)].astype(np.float64)
    low, high = np.quantile(probes, [0.001, 0.999], axis=0)  # a stray point must not take the grid
    side = ((high - low).max() or 1.0) / (0.9 * _GRID)
    cells = ((Y - (low + high) / 2) / side + _GRID / 2).clip(0, _GRID - 1).astype(np.intp) @ [_GRID, 1]
    counts = np.bincount(cells, minlength=_GRID**2).reshape(_GRID, _GRID).astype(float)
    spacing = np.median(KDTree(probes).query(probes, [min(_NEIGHBOURS + 1, len(probes))])[0]) / side

    levels, codes = [], np.zeros(len(Y), np.intp)
    for bandwidth, saddle in _LEVELS:
        density = ndimage.gaussian_filter(counts, max(bandwidth * spacing, 1), mode="constant")
        hills = _merged(_peaks(density), density, saddle)
        levels.append(codes := pd.factorize(codes * _GRID**2 + hills[cells])[0])
    return levels


def _peaks(density: np.ndarray) -> np.ndarray:
    """For each cell, the cell at which steepest ascent ends."""
    steps = [(0, 0), *((down, right) for down in (-1, 0, 1) for right in (-1, 0, 1))]  # on a tie it stays
    padded = np.pad(density, 1, constant_values=-1)
    heights = [padded[1 + down :, 1 + right :][:_GRID, :_GRID] for down, right in steps]
    uphill = np.arange(_GRID**2) + (np.array(steps) @ [_GRID, 1])[np.argmax(heights, axis=0).ravel()]
    while (uphill[uphill] != uphill).any():
        uphill = uphill[uphill]
    return uphill


def _merged(peaks: np.ndarray, density: np.ndarray, share: float) -> np.ndarray:
    """The same, after hills have been joined over their saddles, the highest first."""
    cells, height = np.arange(_GRID**2).reshape(_GRID, _GRID), density.ravel()
    here = np.r_[cells[:-1].ravel(), cells[:, :-1].ravel()]
    there = np.r_[cells[1:].ravel(), cells[:, 1:].ravel()]
    borders = pd.DataFrame(
        {"a": peaks[here], "b": peaks[there], "saddle": np.minimum(height[here], height[there])}
    )
    borders = borders[(borders["a"] != borders["b"]) & (borders["saddle"] > 0)]
    borders = borders.sort_values("saddle", ascending=False, kind="stable").drop_duplicates(["a", "b"])

    hills, summit = DisjointSet(np.unique(borders[["a", "b"]]).tolist()), height.copy()
    for a, b, saddle in borders.itertuples(index=False):
        summits = summit[hills[a]], summit[hills[b]]
        if saddle >= share * min(summits) and hills.merge(a, b):
            summit[hills[a]] = max(summits)
    roots = np.arange(_GRID**2)
    roots[list(hills)] = [hills[peak] for peak in hills]
    return roots[peaks]
