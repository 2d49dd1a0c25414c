"""What every study takes and returns: a study is a module with ``run(settings) -> Report``."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
from matplotlib.figure import Figure

T = TypeVar("T")


@dataclass(frozen=True)
class Settings:
    """The choices made on the command line."""

    quick: bool = False
    seed: int = 0
    adult: Path | None = None
    network: Path | None = None
    sets: Path | None = None

    def pick(self, full: T, *, quick: T) -> T:
        """One of two values. Quick mode only shows that a study runs: its results mean nothing."""
        return quick if self.quick else full

    @property
    def fit(self) -> dict[str, Any]:
        """Keywords for any estimator. A full run sets only the seed."""
        return {"random_state": self.seed} | ({"max_iter": 40} if self.quick else {})

    @property
    def restarts(self) -> int:
        """For ``n_init``. The paper restarts too: a run can stall with the wrong clusters overlaid."""
        return self.pick(3, quick=1)


@dataclass(frozen=True)
class Report:
    """A study's figures and tables, by file name without the suffix."""

    figures: dict[str, Figure] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    def __or__(self, other: "Report") -> "Report":
        return Report(self.figures | other.figures, self.tables | other.tables)

    def save(self, folder: Path) -> None:
        """Write the figures as PNG and the tables as CSV."""
        folder.mkdir(parents=True, exist_ok=True)
        for name, figure in self.figures.items():
            figure.savefig(folder / f"{name}.png", dpi=100)
        for name, table in self.tables.items():
            table.to_csv(folder / f"{name}.csv", index=False)
