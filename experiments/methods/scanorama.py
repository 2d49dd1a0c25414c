"""Scanorama, at its defaults, on rows that are already reduced."""

from typing import Any

import numpy as np
import pandas as pd

_MOST_LABELS = 200  # it indexes all other rows anew for each label, and compares every pair of labels


def scanorama(X: np.ndarray, labels: Any) -> np.ndarray:
    """Return the corrected rows.

    Its `integrate` would normalise each row and reduce them again, so this calls the step after those. That
    step's kernel has a fixed width, meant for rows of about unit length, so X is scaled to that as a whole.
    """
    from scanorama import assemble

    codes, names = pd.factorize(labels)
    if len(names) > _MOST_LABELS:
        raise ValueError(f"too slow for {len(names):,} labels")
    centre = X.mean(axis=0, dtype=float)
    length = np.linalg.norm(X - centre, axis=1).mean()
    scaled = (X - centre) / length
    members = [np.flatnonzero(codes == code) for code in range(len(names))]
    batches = assemble([scaled[rows] for rows in members], verbose=0)
    scaled[np.concatenate(members)] = np.concatenate(batches)
    return centre + length * scaled
