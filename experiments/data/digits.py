"""The 8 × 8 digits that come with scikit-learn (Alpaydin and Kaynak, UCI)."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.datasets import load_digits


def sample_digits(n_samples: int, seed: int) -> tuple[NDArray[np.float32], pd.Series]:
    """The pixels of some images, and which digit each shows."""
    X, digit = load_digits(return_X_y=True)
    rows = np.random.default_rng(seed).choice(len(X), n_samples, replace=False)
    return X[rows].astype(np.float32), pd.Series(digit[rows], name="digit")
