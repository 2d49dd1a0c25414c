"""A prior that holds only within classes, so that it cannot overlay them."""

import numpy as np
import scipy.sparse as sp
import torch

from .._checkpoints import State
from .._holder import Holder
from .base import Prior, weights_of
from .factors import Factor
from .memberships import Memberships, total_overlap
from .terms import Strength, Term


class PriorWithin(Prior):
    """Pairs of one class weigh as in the given prior, and all others 1, as in the plain method.

    Where a class has few labels, so that its pairs would weigh more than 1 on average, their overlap is
    scaled down. A class with one label is thus not discounted at all. With c_ij = 1 for a pair of one class,

        w_ij = β′ + s_ij + (1 − β′)(1 − c_ij).
    """

    _classes: Memberships

    def __init__(self, prior: Prior, classes: np.ndarray) -> None:
        Holder.__init__(self)
        classes = np.unique(classes, return_inverse=True)[1]
        given = weights_of(prior)
        entries = given.members.to_scipy().tocoo()
        of_entry = classes[entries.row]
        groups = np.unique(of_entry * entries.shape[1] + entries.col, return_inverse=True)[1]

        sizes = np.bincount(classes)
        with_others = entries.data * (np.bincount(groups, entries.data)[groups] - entries.data)
        in_class = np.bincount(of_entry, with_others, len(sizes)) / np.maximum(sizes * (sizes - 1.0), 1)
        overall = total_overlap(sp.csr_array(entries)) / (len(classes) * (len(classes) - 1))
        scales = overall / np.maximum(in_class, overall)

        weights = entries.data * np.sqrt(given.gain * scales[of_entry])
        matrix = sp.csr_array((weights, (entries.row, groups)), (len(classes), groups.max() + 1))
        self._adopt([Term(Factor.of_matrix(matrix), Strength.with_gain(given.beta, 1.0))], "cpu")
        self._hold(_classes=Memberships(torch.from_numpy(classes)))

    def _state(self) -> State:
        return super()._state() | {"classes": self._classes.groups}

    def _numbers(self) -> State:
        return {"beta": self.beta, "gain": self._strength.gain}

    def _restore(self, state: State) -> None:
        if state["classes"].shape != (self.n_rows,):
            raise RuntimeError("The state has a size mismatch for classes: it was saved for other rows.")
        super()._restore(state)
        self._hold(_classes=Memberships(state["classes"]))
