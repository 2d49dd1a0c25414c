"""A module whose tensors describe the data, and so must not be treated as a model's."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from ._inputs import widest_float


class Learned:
    """A user's tensor that requires a gradient. A module does not adopt it, and a copy shares it."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor

    @classmethod
    def of(cls, values: Any) -> Self | None:
        return cls(values) if isinstance(values, Tensor) and values.requires_grad else None

    def __deepcopy__(self, _: Any) -> Self:
        return self


class Holder(nn.Module):
    """Its held tensors move between devices and go into the `state_dict`, as buffers do.

    They are not buffers, because `DistributedDataParallel` would overwrite those with the first rank's. Nor
    does a cast narrow them beyond float32.
    """

    def __init__(self) -> None:
        super().__init__()
        self._held: list[str] = []
        self._counters: list[str] = []

    def hold(self, **tensors: Tensor) -> None:
        self._held += [name for name in tensors if name not in self._held]
        vars(self).update(tensors)

    def _count_with(self, **tensors: Tensor) -> None:
        """Hold running state. It stays on the host as it is, and a state that lacks it leaves it alone."""
        self._counters += list(tensors)
        vars(self).update(tensors)

    def check_loaded(self, loaded: dict[str, Tensor]) -> None:
        """Raise unless these tensors can take the place of the held ones."""
        for name, tensor in loaded.items():
            if tensor.shape != getattr(self, name).shape:
                raise RuntimeError(f"The state has a size mismatch for {name}: it was saved for other rows.")

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for name in self._held:
            tensor = getattr(self, name)
            device = fn(torch.empty(0, dtype=torch.uint8, device=tensor.device)).device
            if tensor.dtype == torch.float64:
                tensor = tensor.to(widest_float(device))
            moved = fn(tensor)
            setattr(
                self, name, tensor.to(device) if moved.dtype in (torch.float16, torch.bfloat16) else moved
            )
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        destination.update({prefix + name: getattr(self, name) for name in self._held})
        destination.update({prefix + name: getattr(self, name).clone() for name in self._counters})
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(  # type: ignore[override]
        self, state: dict[str, Any], prefix: str, metadata: Any, strict: bool, missing: list[str], *rest: Any
    ) -> None:
        loaded = {name: state.pop(prefix + name) for name in self._held if prefix + name in state}
        missing += [prefix + name for name in self._held if name not in loaded]
        if loaded and len(loaded) == len(self._held):
            self.check_loaded(loaded)
            vars(self).update({name: new.to(getattr(self, name), copy=True) for name, new in loaded.items()})
        for name in self._counters:
            getattr(self, name).copy_(state.pop(prefix + name, getattr(self, name)))
        super()._load_from_state_dict(state, prefix, metadata, strict, missing, *rest)
