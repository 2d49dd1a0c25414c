"""The private parts of torch that the package uses, each with what is done if a release lacks it."""

from collections.abc import Callable
from typing import Any

import torch


def find(path: str) -> Any:
    """An attribute of torch, such as "_C._len_torch_dispatch_stack", or None."""
    found: Any = torch
    for name in path.split("."):
        found = getattr(found, name, None)
    return found


def _always() -> bool:
    return True


# Both only allow a short cut. Without them every call takes the way that is always right.
are_transforms_active: Callable[[], bool] = find("_C._are_functorch_transforms_active") or _always
is_dispatch_watched: Callable[[], bool] = find("_C._len_torch_dispatch_stack") or _always
