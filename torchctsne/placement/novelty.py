"""How unlike the fitted samples a new one is."""

import numpy as np

from ..neighbours import Neighbours, Search

NOVEL = 0.99  # A higher score counts as novel. One in a hundred samples like the fitted ones reaches it.

_NEIGHBOURS = 10
_CALIBRATED_ON = 400  # fitted samples, each of which costs a search for itself and for each neighbour


class Novelty:
    """Ranks a sample's local outlier factor among those of the fitted samples.

    The factor is the sample's mean distance to its nearest fitted samples, over the same for those samples
    (simplified from Breunig et al. 2000). A sample of a diffuse class is therefore not novel just for that.
    """

    def __init__(self, search: Search) -> None:
        n_samples = search.X.shape[0]
        self._search, self._k = search, min(_NEIGHBOURS, n_samples - 1)
        self._radii = np.full(n_samples, np.nan)  # Each is measured when it is first needed.
        rows = np.sort(np.random.default_rng(0).permutation(n_samples)[:_CALIBRATED_ON])
        own = search.for_own_rows(rows, self._k)
        # Repeated samples have a radius of 0, beside which anything else would be infinitely far.
        positive = own.distances[own.distances > 0]
        self._least_radius = 0.05 * float(np.median(positive)) if len(positive) else 1e-12
        self._usual = np.sort(self._outlier_factors(own))

    def scores(self, neighbours: Neighbours) -> np.ndarray:
        """The share of the fitted samples with a lower factor. Beyond them all, it still rises towards 1."""
        factors, usual = self._outlier_factors(neighbours), self._usual
        beyond = np.maximum(factors - usual[-1], 0)
        return (usual.searchsorted(factors) + beyond / (1 + beyond)) / (len(usual) + 1)

    def _outlier_factors(self, neighbours: Neighbours) -> np.ndarray:
        indices, distances = (part[:, : self._k] for part in neighbours)
        if len(unknown := np.unique(indices[np.isnan(self._radii[indices])])):
            self._radii[unknown] = self._search.for_own_rows(unknown, self._k).distances.mean(axis=1)
        radii = self._radii[indices].mean(axis=1)
        return distances.mean(axis=1) / (radii + self._least_radius)
