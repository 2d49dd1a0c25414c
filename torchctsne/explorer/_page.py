"""Putting the explorer's front end together from the files in `page/`, and columns in the form it reads."""

import json
import re
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_hex

from torchctsne._labels import as_numbers, holds_labels
from torchctsne.plot import _style

_SHARED = ("dom.js", "scatter.js", "panel.js", "colors.js", "explanation.js", "explorer.js")


def asset(name: str) -> str:
    return (files(__package__) / "page" / name).read_text("utf-8")


def script(*sources: str) -> str:
    """The front end as one script, followed by the code of its source of data."""
    parts = {"MARKUP": "explorer.html", "STYLE": "explorer.css"}
    constants = [f"const {name} = {_in_script(asset(file))};" for name, file in parts.items()]
    return "\n".join([*constants, *map(asset, _SHARED), *sources])


def page(
    code: str,
    source: str,
    data: Any = None,
    pack: Callable[[Any], Any] | None = None,
    may_connect_to: str = "'none'",
) -> str:
    """A whole page. `source` is the expression that makes its source, and `pack` turns arrays into JSON."""
    parts = {
        "script": code,
        "source": source,
        "data": _in_script(data, pack),
        "may_connect_to": may_connect_to,
    }
    return re.sub(r"\{\{(\w+)\}\}", lambda slot: parts[slot[1]], asset("shell.html"))


def _in_script(value: Any, pack: Callable[[Any], Any] | None = None) -> str:
    """With no "<" left in it, no text can close its script element."""
    return json.dumps(value, separators=(",", ":"), default=pack).replace("<", "\\u003c")


def colours() -> dict[str, Any]:
    scale = [to_hex(colormaps[_style.COLORMAP](step)) for step in np.linspace(0, 1, 64)]
    return {"palette": _style.PALETTE, "missing": _style.MISSING, "scale": scale}


def contents(column: pd.Series) -> dict[str, Any]:
    """A column of the table as labels and their codes, or as numbers."""
    if holds_labels(column):
        labels = _style.Categories.of(column)
        return {"labels": labels.names, "values": labels.codes.astype(np.int32)}
    return {"values": as_numbers(column)}  # float32 would round IDs


def as_bytes(array: np.ndarray) -> bytes:
    """The bytes of a JavaScript typed array: a third the size of JSON, and NaN survives."""
    return array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()
