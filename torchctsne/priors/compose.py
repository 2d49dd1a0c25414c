"""A prior from the columns of a table, as the command line and scanpy name them."""

from functools import reduce
from operator import add

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._labels import encode_labels
from .base import MembershipPrior, Prior
from .continuous import ContinuousPrior
from .labels import LabelPrior


def compose(labels: pd.DataFrame, numbers: pd.DataFrame, separately: bool) -> Prior | pd.DataFrame | None:
    """An estimator's `y`. Columns of a kind combine unless `separately`. A missing label is unknown."""
    if (
        numbers.shape[1] == 0
        and not labels.isna().any(axis=None)
        and not (separately and labels.shape[1] > 1)
    ):
        return labels if labels.shape[1] else None
    parts: list[Prior] = []
    for table, make in ((labels, _of_labels), (numbers, ContinuousPrior)):
        parts += [
            make(part) for part in ([table[[name]] for name in table] if separately else [table]) if part.size
        ]
    return reduce(add, parts)


def _of_labels(table: pd.DataFrame) -> Prior:
    known = np.flatnonzero(table.notna().all(axis=1))
    if len(known) == len(table):
        return LabelPrior(table)
    name = " × ".join(map(str, table.columns))
    if len(known) == 0:
        raise ValueError(f"No row has a label for {name!r}. Leave it out of the prior.")
    codes, levels = encode_labels(table.iloc[known])
    return MembershipPrior(
        sp.csr_array((np.ones(len(known)), (known, codes)), (len(table), len(levels))), name=name
    )
