"""The code that makes a round again. A fit starts from the map before, so it repeats those rounds too."""

import shlex
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from torchctsne.explorer._rounds import Recipe

SELECTIONS = "selections.csv"
_AS_WRITTEN = 'keep_default_na=False, na_values=[""], float_precision="round_trip"'

Writer = Callable[[Sequence[Recipe], Sequence[str]], str]
"""Takes the recipes from the plain map on, and the added columns that they use."""


def python_calls(arguments: Sequence[str], settings: dict[str, Any]) -> Writer:
    """`arguments` stand for the user's own variables, and `settings` are the rest of the first call."""

    def write(recipes: Sequence[Recipe], added: Sequence[str]) -> str:
        lines = ["import pandas as pd"] * bool(added) + ["import torchctsne as ct", ""]
        lines.append(f"view = ct.explore({', '.join([*arguments, *_keywords(settings)])})")
        lines += [f"added = pd.read_csv({SELECTIONS!r}, {_AS_WRITTEN})"] * bool(added)
        lines += [f"view.add_column({name!r}, added.iloc[:, {1 + i}])" for i, name in enumerate(added)]
        for before, after in zip(map(asdict, recipes), map(asdict, recipes[1:]), strict=False):
            changes = {name: value for name, value in after.items() if value != before[name]}
            lines.append(f"view.refit({', '.join(_keywords(changes))})")
        return "\n".join([*lines, "Y = view.map", ""])

    return write


def _keywords(settings: dict[str, Any]) -> list[str]:
    """A setting that cannot be written out, such as an array, stands as a variable of its own name."""
    return [f"{name}={_literal(value) or name}" for name, value in settings.items()]


def _literal(value: Any) -> str | None:
    if isinstance(value, list | tuple):
        parts = list(map(_literal, value))
        return None if None in parts else f"[{', '.join(map(str, parts))}]"
    if isinstance(value, np.generic | torch.device):
        value = value.item() if isinstance(value, np.generic) else str(value)
    return repr(value) if isinstance(value, str | int | float | None) else None


def commands(options_for: Callable[[Recipe], list[str]]) -> Writer:
    """`options_for` gives the file, and the options that do not follow from the recipe alone."""

    def write(recipes: Sequence[Recipe], added: Sequence[str]) -> str:
        lines = []
        for number, recipe in enumerate(recipes):
            words = ["torchctsne", "embed", *options_for(recipe)]
            words += [f"--labels={SELECTIONS}"] * bool(set(added) & set(recipe.known))
            words += [f"--prior={name}" for name in recipe.prior]
            words += [f"--covariate={name}" for name in recipe.covariate]
            words += [f"--method={recipe.method}"] * (recipe.method != "tsne")
            if recipe.known:
                words += ["--separately"] * (recipe.separately and len(recipe.known) > 1)
                words += ["--align"] * recipe.align + [f"--beta={recipe.beta}"] * (recipe.beta != "auto")
            words += [f"--init=round{number - 1}.csv"] * (number > 0)
            lines.append(shlex.join([*words, "-o", f"round{number}.csv"]) + "\n")
        return "".join(lines)

    return write
