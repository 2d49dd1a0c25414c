"""Harmony, at harmonypy's defaults."""

from typing import Any

import numpy as np
import pandas as pd


def harmony(X: np.ndarray, labels: Any, seed: int = 0) -> np.ndarray:
    """Return the corrected rows. Each column of the labels is a factor of its own."""
    import harmonypy

    factors = pd.DataFrame(labels).astype(str).rename(columns=str)
    fit = harmonypy.run_harmony(X.astype(float), factors, list(factors), random_state=seed, verbose=False)
    corrected = np.asarray(fit.Z_corr)  # older releases return one column per point
    return corrected if len(corrected) == len(X) else corrected.T
