"""Opening a saved model of any format version."""

import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ..placement.legacy import LegacyReference
from ..placement.reference import Reference
from .archive import FORMAT, VERSION, Arrays, decode_each
from .methods import METHODS

_ESTIMATORS = {method.estimator.__name__: method.estimator for method in METHODS.values()}
_OF_LEGACY = {"effects", "explained"}
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    LookupError,
    TypeError,
    ValueError,
    RuntimeError,
)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that an estimator's `save` wrote. No code in the file is run.

    Tensors come back on the CPU. A truncated, foreign or newer file raises ValueError.
    """
    with Path(path).expanduser().open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = header_of(archive, FORMAT)
                if header["version"] <= VERSION:
                    return _rebuild(header, dict(archive))
        except DAMAGE as error:
            raise ValueError(
                f"{path} is not a torchctsne model, or is truncated or damaged ({error}). "
                "Copy it again, or fit and save the model anew."
            ) from error
    raise too_new(path, header["version"], VERSION)


def header_of(archive: np.lib.npyio.NpzFile, format: str) -> dict[str, Any]:
    header = json.loads(archive["header"].tobytes())
    if header["format"] != format:
        raise ValueError(f"its header says {str(header['format'])[:40]!r}")
    return header


def too_new(path: str | os.PathLike[str], version: int, newest: int) -> ValueError:
    return ValueError(
        f"{path} has format version {version}, which is newer than the {newest} that this release reads. "
        "Upgrade torchctsne."
    )


def _rebuild(header: dict[str, Any], arrays: Arrays) -> Any:
    settings, fitted, reference = (
        decode_each(header[part], arrays) for part in ("settings", "fitted", "reference")
    )
    model = _ESTIMATORS[header["estimator"]](**settings)
    fitted = {"verdict_": None} | fitted  # version 1 has none
    if reference["aligned"] is not None and reference.get("aligner") is None:
        return model.restored(fitted, LegacyReference(**reference))
    return model.restored(
        fitted, Reference(**{name: reference[name] for name in reference.keys() - _OF_LEGACY})
    )
