"""ComBat, as scanpy has it."""

from typing import Any

import numpy as np
import pandas as pd


def combat(X: np.ndarray, labels: Any) -> np.ndarray:
    """Return the corrected rows."""
    import scanpy

    data = scanpy.AnnData(X.astype(float))
    data.obs["batch"] = pd.Categorical(pd.factorize(labels)[0].astype(str))
    return scanpy.pp.combat(data, "batch", inplace=False)
