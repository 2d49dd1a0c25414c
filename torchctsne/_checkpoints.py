"""The keys under which losses and priors appear in a `state_dict`.

Users' checkpoints hold these keys, so they must never change. The classes describe their state in their own
terms, and only this module translates it.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

State = dict[str, Any]
"""A module's own state by name. A value is a tensor, a named tuple of tensors, or a number."""

_KEYS = {
    # A prior.
    "codes": "codes",
    "groups": "_groups",
    "rows": "_rows",
    "weights": "_weights",
    "starts": "_starts",
    "classes": "classes",
    # The edges of P, whole or split by the prior. Each field of a graph has a key below these.
    "edges": "_edges",
    "within": "_within",
    "across": "_across",
    "between_classes": "_between_classes",
    "row_shares": "_row_shares",
    # A LayoutLoss.
    "target": "_target",
    # Sampling.
    "all_pairs": "_sampler.one_table",
    "same_group": "_sampler.label_tables",
    "draws": "_draws",
    "running": "_running",
    "running_of_others": "_running_of_others",
}
_OPTIONAL = {"draws", "running", "running_of_others"}  # The first release did not write these.
_RETIRED = ("_within.a", "_learned_ends")  # Earlier releases wrote these, and they are ignored.

# A module's numbers are stored as one vector. Their names tell which of these orders it has.
_NUMBERS_KEY = "_extra_state"
_VECTORS = [
    ("alpha", "beta"),  # a prior of labels
    ("beta", "rho"),  # a prior of memberships or numbers
    ("beta", "gain", "is_of_labels"),  # a sum of priors
    ("beta", "gain"),  # a prior within kept classes
    ("entropy", "of_prior", "rank", "n_ranks"),  # CTSNELoss
    ("entropy", "of_prior"),  # SNELoss
]


def as_entries(state: State, prefix: str) -> dict[str, Tensor]:
    """Return the entries of a `state_dict` that stand for this state."""
    entries: dict[str, Tensor] = {}
    for name, value in state.items():
        if name in _KEYS:
            entries |= _entries_of(prefix + _KEYS[name], value)
    if names := _vector_of(state):
        numbers = [state[name] for name in names]
        entries[prefix + _NUMBERS_KEY] = torch.tensor(numbers, dtype=torch.float64, device="cpu")
    return entries


def take_state(entries: dict[str, Any], prefix: str, like: State) -> tuple[State, list[str]]:
    """Remove a state of the same form as `like` from the entries. Also return the keys that were missing.

    Tensors are copied to the device and the type of those in `like`.
    """
    for key in _RETIRED:
        entries.pop(prefix + key, None)
    expected = as_entries(like, prefix)
    optional = {prefix + _KEYS[name] for name in _OPTIONAL}
    missing = [key for key in expected if key not in entries and key not in optional]
    found = {key: entries.pop(key, own).to(own, copy=True) for key, own in expected.items()}

    state = {}
    for name in like.keys() & _KEYS.keys():
        tensors = [found[key] for key in _entries_of(prefix + _KEYS[name], like[name])]
        state[name] = tensors[0] if isinstance(like[name], Tensor) else type(like[name])(*tensors)
    if names := _vector_of(like):
        if len(numbers := found[prefix + _NUMBERS_KEY].tolist()) != len(names):
            raise ValueError("The state is of another kind of loss or prior. Build the kind that was saved.")
        state.update(zip(names, numbers, strict=True))
    return state, missing


def saved_size(entries: Mapping[str, Any], prefix: str) -> tuple[str, int] | None:
    """Return the number of points of the loss that these entries hold, with the key that tells it."""
    keys = (f"{prefix}{_KEYS[name]}.order" for name in ("edges", "within"))
    return next(((key, len(entries[key])) for key in keys if key in entries), None)


def _entries_of(key: str, value: Any) -> dict[str, Tensor]:
    if isinstance(value, Tensor):
        return {key: value}
    return {f"{key}.{field}": tensor for field, tensor in value._asdict().items()}


def _vector_of(state: State) -> tuple[str, ...]:
    numbers = state.keys() - _KEYS.keys()
    return next(names for names in _VECTORS if set(names) == numbers) if numbers else ()
