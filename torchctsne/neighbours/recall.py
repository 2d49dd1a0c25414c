"""What an approximate search must find, and how a sample of the rows vouches for that."""

import math

import numpy as np

RECALL = 0.97
CHECKED_ROWS = 512


def recall_at_least(is_found: np.ndarray) -> float:
    """The sample's recall less three standard errors, from a mask of each row's true neighbours."""
    of_each_row = is_found.mean(axis=1)
    return of_each_row.mean() - 3 * of_each_row.std() / math.sqrt(len(of_each_row))


def turns_needed(turns: np.ndarray, recall: float = RECALL) -> float:
    """How many turns reach the recall, if each true neighbour is found in the one given; perhaps none do."""
    count = 1 + np.quantile(turns, recall, method="lower")
    while count < np.inf and recall_at_least(turns < count) < recall:
        later = turns[turns >= count]
        count = max(1 + later.min(), count + count // 200)
    return float(count)


def places_in(found: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The place of each true neighbour among those found for its row, or infinity."""
    places = np.full(truth.shape, np.inf)
    for row, (theirs, true) in enumerate(zip(found, truth, strict=True)):
        order = theirs.argsort()
        at = order[theirs.searchsorted(true, sorter=order).clip(max=len(order) - 1)]
        places[row] = np.where(theirs[at] == true, at, np.inf)
    return np.where(truth < 0, 0, places)
