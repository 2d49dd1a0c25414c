"""A prior that holds only within classes, so that it cannot overlay them."""

from typing import Any, Self

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .._holder import Holder
from .base import Prior
from .memberships import Memberships, total_overlap


class PriorWithin(Prior):
    """Pairs of one class weigh as in the given prior, and all others 1, as in the plain method.

    Where a class has few labels, so that its pairs would weigh more than 1 on average, their overlap is
    scaled down. A class with one label is thus not discounted at all. With c_ij = 1 for a pair of one class,

        w_ij = β′ + s_ij + (1 − β′)(1 − c_ij).
    """

    classes: Tensor

    def __init__(self, prior: Prior, classes: np.ndarray) -> None:
        Holder.__init__(self)
        classes = np.unique(classes, return_inverse=True)[1]
        entries = prior.membership_entries.to_scipy().tocoo()
        of_entry = classes[entries.row]
        groups = np.unique(of_entry * entries.shape[1] + entries.col, return_inverse=True)[1]

        sizes = np.bincount(classes)
        with_others = entries.data * (np.bincount(groups, entries.data)[groups] - entries.data)
        in_class = np.bincount(of_entry, with_others, len(sizes)) / np.maximum(sizes * (sizes - 1.0), 1)
        overall = total_overlap(sp.csr_array(entries)) / (len(classes) * (len(classes) - 1))
        scales = overall / np.maximum(in_class, overall)

        weights = entries.data * np.sqrt(prior.overlap_gain * scales[of_entry])
        self._adopt(sp.csr_array((weights, (entries.row, groups)), (len(classes), groups.max() + 1)), "cpu")
        self.hold(classes=torch.from_numpy(classes))
        self.known_factors, self._beta, self._rho = prior.known_factors, prior.beta, 1.0

    @property
    def kept_classes(self) -> Memberships:
        return Memberships(self.classes)

    @property
    def overlap_gain(self) -> float:
        return 1.0  # it is in the memberships

    def gain_at(self, beta: Any) -> Any:
        return (1 - beta) / (1 - self.beta)

    def subset(self, rows: np.ndarray) -> Self:
        part = super().subset(rows)
        part.hold(classes=self.classes[torch.from_numpy(rows).to(self.classes.device)])
        return part
