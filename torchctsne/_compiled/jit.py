"""The decorators that compile a loop with numba."""

import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

# Loops get all their arrays from Python and allocate none, so numba's reference counting can go: it would
# cost an atomic operation for each array in each call. NumPy's error model spares a test at each division.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile a loop that Python calls. It runs without the interpreter's lock and is cached on disk."""
    try:
        loop = numba.njit(function, nogil=True, cache=True, **_OPTIONS, **options)
    except RuntimeError:  # no folder is writable, so each process compiles for itself
        return numba.njit(function, nogil=True, **_OPTIONS, **options)
    # numba stamps a cached loop with its own file alone, and would go on running the old code of its helpers.
    if index := getattr(getattr(loop, "_cache", None), "_cache_file", None):
        index._source_stamp = (index._source_stamp, _checksum_of_sources())
    return loop


def compiled_in_any_order(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `compiled`, but the terms of a sum may be added in another order, which lets SIMD take several."""
    return compiled(function, fastmath={"reassoc", "nsz"})


@cache
def _checksum_of_sources() -> int:
    """Of every file that compiled code can come from."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    marks = (b"@compiled", b"@inlined", b"@intrinsic")
    return zlib.crc32(b"".join(source for source in sources if any(mark in source for mark in marks)))


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a part of a loop. It has no entry for Python, which halves the time to compile it."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)
