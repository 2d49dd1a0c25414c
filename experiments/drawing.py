"""Grids of panels, laid out alike in every study."""

from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from torchctsne import plot

PANEL_INCHES = 2.5
LEGEND_INCHES = 1.6
POINT_SIZE = 3.0
LAPLACIAN_KS = range(10, 101, 10)


def panels(n_rows: int, n_columns: int) -> tuple[Figure, NDArray]:
    """A figure with room for a legend at its right, and its axes as a matrix."""
    size = (PANEL_INCHES * n_columns + LEGEND_INCHES, PANEL_INCHES * n_rows + 0.3)
    figure = Figure(figsize=size, layout="compressed")
    return figure, figure.subplots(n_rows, n_columns, squeeze=False)


def side_legend(ax: Axes, *entries: Any, title: str | None = None) -> None:
    """A legend to the right of the panel, where it hides nothing."""
    ax.legend(*entries, title=title, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def map_rows(*rows: tuple[Mapping[str, NDArray], Any]) -> Figure:
    """One row of panels for each pair of titled maps and the labels to colour them by."""
    figure, axes = panels(len(rows), max(len(maps) for maps, _ in rows))
    for row, (maps, colors) in zip(axes, rows, strict=True):
        plot.side_by_side(maps, colors, axes=row[: len(maps)], size=POINT_SIZE)
        for unused in row[len(maps) :]:
            unused.set_axis_off()
    return figure


def recoloured(maps: Mapping[str, NDArray], *colorings: Any) -> Figure:
    """The same maps in every row, each row in other colours."""
    figure = map_rows(*((maps, colors) for colors in colorings))
    for ax in figure.axes[len(maps) :]:
        ax.set_title("")
    return figure


def laplacian_curves(maps: Mapping[str, NDArray], label_sets: Mapping[str, Any]) -> Figure:
    """One panel for each set of labels, with one curve for each map."""
    figure = Figure(figsize=(3.0 * len(label_sets) + 2.4, 3.0), layout="constrained")
    axes = figure.subplots(1, len(label_sets), sharey=True)
    for ax, (name, labels) in zip(axes, label_sets.items(), strict=True):
        plot.laplacian_scores(
            maps, labels, LAPLACIAN_KS, ax=ax, title=f"Score of {name}", legend=ax is axes[-1]
        )
        ax.label_outer()
    return figure
