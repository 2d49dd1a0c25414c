"""Taking polars wherever pandas is taken, without importing it."""

from typing import Any

import pandas as pd


def without_polars(values: Any) -> Any:
    """A polars frame or series as that of pandas, with its names. Anything else as it is."""
    if type(values).__module__.partition(".")[0] != "polars":
        return values
    if hasattr(values, "collect"):  # a LazyFrame
        values = values.collect()
    if hasattr(values, "columns"):
        return pd.DataFrame({name: without_polars(values[name]) for name in values.columns})
    return pd.Series(values.to_numpy(), name=values.name or None)
