"""The two decorators that compile a loop with numba."""

from collections.abc import Callable
from typing import Any

import numba

# Loops get all their arrays from Python and allocate none, so numba's reference counting can go: it would
# cost an atomic operation for each array in each call. NumPy's error model spares a test at each division.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop that Python calls. It runs without the interpreter's lock and is cached on disk."""
    try:
        return numba.njit(function, nogil=True, cache=True, **_OPTIONS)
    except RuntimeError:  # no folder is writable, so each process compiles for itself
        return numba.njit(function, nogil=True, **_OPTIONS)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a part of a loop. It has no entry for Python, which halves the time to compile it."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)
