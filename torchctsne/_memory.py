"""Refusing a job that cannot fit, before the operating system ends it without a word."""

import os
from contextlib import suppress
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def total_memory() -> float:
    """Bytes that this process could ever hold: the machine's, or its container's. Infinite if unknown."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):  # absent, or the word "max"
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(n_bytes: float, what: str, remedy: str, available: float | None = None) -> None:
    """Raise MemoryError, with the estimate, if `what` needs more than there is."""
    available = total_memory() if available is None else available
    if n_bytes > available:
        raise MemoryError(
            f"{what} needs about {n_bytes / 1e9:,.1f} GB of memory, "
            f"and there are {available / 1e9:,.1f} GB. " + remedy
        )
