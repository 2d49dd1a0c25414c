"""Importing the packages that only some file formats need."""

import importlib
from types import ModuleType

_PACKAGES = {"html": "plotly", "parquet": "pyarrow", "h5ad": "anndata", "xlsx": "openpyxl"}


def import_extra(extra: str, module: str) -> ModuleType:
    """Import `module`, or say which of the project's extras brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = _PACKAGES[extra]
        raise ImportError(
            f"A .{extra} file needs {package}, the '{extra}' extra of torchctsne ({error}). "
            f"Run: pip install {package}"
        ) from error
