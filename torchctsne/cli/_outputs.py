"""The files that a command writes: checked before the long computation, and each written whole."""

import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from torchctsne._files import replacing
from torchctsne.io._extras import import_extra

_PAGES = (".html", ".htm")
_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def is_page(path: Path) -> bool:
    return path.suffix.lower() in _PAGES


def check_plot(path: Path) -> None:
    check_suffix(path, _PICTURES + _PAGES)
    if is_page(path):
        import_extra("html", "plotly")


def check_suffix(path: Path, suffixes: Collection[str]) -> None:
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"Cannot tell how to write {path}. End its name with one of {', '.join(suffixes)}.")


def check_writable(outputs: Sequence[Path], inputs: Sequence[Path] = ()) -> None:
    for position, path in enumerate(outputs):
        folder = path.resolve().parent
        if any(_same_file(path, source) for source in inputs):
            raise ValueError(f"Writing {path} would replace an input. Choose another name.")
        if any(_same_file(path, earlier) for earlier in outputs[:position]):
            raise ValueError(f"{path} is named twice as an output. Choose another name.")
        if not folder.is_dir():
            raise FileNotFoundError(f"Cannot write {path}: the folder {folder} does not exist. Create it.")
        if path.exists() and not path.is_file():
            raise OSError(f"Cannot write {path}: it is a folder or a device. Give the name of a file.")
        if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
            raise PermissionError(f"Cannot write {path}: it or its folder is read-only. Choose another.")


def save_picture(path: Path, maps: Mapping[str, np.ndarray], colors: Sequence[pd.Series]) -> None:
    """Draw the maps side by side, in one row for each colouring."""
    from matplotlib.figure import Figure  # not pyplot, which would look for a display

    from torchctsne.plot import side_by_side

    rows = list(colors) or [None]
    figure = Figure(figsize=(4.2 * len(maps) + 3, 4.4 * len(rows)), layout="compressed")
    for axes, color in zip(figure.subplots(len(rows), len(maps), squeeze=False), rows, strict=True):
        side_by_side(maps, color, axes=axes)
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=150, bbox_inches="tight")


def _same_file(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    return first.resolve() == second.resolve()
