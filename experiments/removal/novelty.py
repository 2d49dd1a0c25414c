"""Whether `novelty` finds a class that the reference lacks, in a new batch."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

import torchctsne as ct
from experiments.publish import markdown
from experiments.removal.data import sampled
from experiments.removal_sets import LabelledSet
from experiments.study import Settings

_ROWS, _QUICK_ROWS = 6000, 200


def report(data: LabelledSet, seeds: Sequence[Settings]) -> Iterator[str]:
    """Each class is left out of the reference in turn, and each batch in turn is the new one."""
    X, batch, target = sampled(data, seeds[0].pick(_ROWS, quick=_QUICK_ROWS))
    table = pd.DataFrame(index=np.unique(target), columns=np.unique(batch).astype(str), dtype=float)
    for left_out in table.index:
        for new in np.unique(batch):
            is_new, is_left_out = batch == new, target == left_out
            if not 0 < is_left_out[is_new].mean() < 1:
                continue
            reference = ~is_new & ~is_left_out
            # The score does not depend on the embedding, so one step of it is enough.
            model = ct.ConditionalTSNE(align=True, max_iter=1, random_state=0)
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                scores = model.fit(X[reference], prior=batch[reference]).novelty(
                    X[is_new], prior=batch[is_new]
                )
            table.loc[left_out, str(new)] = roc_auc_score(is_left_out[is_new], scores)
    table["Mean"] = table.mean(axis=1)
    table.insert(0, "Samples", pd.Series(target).value_counts())
    yield "AUROC of `novelty` for the class that was left out, by the batch that is new:"
    yield markdown(table.reset_index(names="Class"))
