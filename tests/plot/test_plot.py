import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.colors import to_hex

from torchctsne import plot
from torchctsne.metrics import laplacian_score

Y = np.random.default_rng(0).normal(size=(600, 2)) * [5, 1]


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def drawn_rows(ax, points=Y):
    row_of = {x: row for row, x in enumerate(points[:, 0])}
    return np.array([row_of[x] for x in ax.collections[0].get_offsets()[:, 0]])


def drawn_colors(ax):
    ax.figure.canvas.draw()
    return np.array([to_hex(color) for color in ax.collections[0].get_facecolors()])


def legend_names(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_each_point_has_the_colour_that_the_legend_gives_its_label():
    labels = np.repeat(["day 10", "day 2", None], 200)
    ax = plot.embedding(Y, labels)
    assert legend_names(ax) == ["day 2", "day 10", "(missing)"]
    colors = [to_hex(dot.get_color()) for dot in ax.get_legend().legend_handles]
    expected = dict(zip(["day 2", "day 10", None], colors, strict=True))
    assert len(set(colors)) == 3
    assert drawn_colors(ax).tolist() == [expected[label] for label in labels[drawn_rows(ax)]]


def test_no_label_is_drawn_last_and_the_axes_are_equal():
    _, given = plt.subplots()
    ax = plot.embedding(Y, np.repeat([0, 1], 300), ax=given)
    assert ax is given
    assert 0.35 < (drawn_rows(ax)[-100:] >= 300).mean() < 0.65
    assert ax.get_aspect() == 1
    assert np.ptp(ax.get_xlim()) == pytest.approx(np.ptp(ax.get_ylim()))


def test_numbers_get_a_colour_bar_and_gaps_are_grey():
    values = pd.Series(Y[:, 0], name="dose").mask(Y[:, 1] > 1)
    ax = plot.embedding(Y, values)
    assert ax.collections[0].colorbar.ax.get_ylabel() == "dose"
    np.testing.assert_array_equal(drawn_colors(ax) == "#cccccc", values.isna()[drawn_rows(ax)])


def test_300_labels_do_not_get_300_legend_entries():
    ax = plot.embedding(Y, np.arange(600) % 300, categorical=True)
    assert legend_names(ax) == ["300 labels;\ncolours repeat"]
    assert len(set(drawn_colors(ax))) == 24


def test_a_large_map_has_small_points_and_a_small_vector_file():
    ax = plot.embedding(np.random.default_rng(0).normal(size=(500_000, 2)), np.arange(500_000) % 3)
    assert ax.collections[0].get_sizes()[0] < 1
    assert ax.collections[0].get_rasterized()


def test_text_is_not_markup():
    names = [r"$\nonsense{$", "$x_1$", "_private"]
    ax = plot.embedding(Y, pd.Series(names * 200, name="$^$"), title="$_$")
    plot.embedding(Y, pd.Series(Y[:, 0], name="$^$")).figure.savefig(io.BytesIO())
    ax.figure.savefig(io.BytesIO())
    assert legend_names(ax) == names


def test_tensors_categoricals_and_several_label_columns():
    tensor = torch.tensor(Y, requires_grad=True)
    assert legend_names(plot.embedding(tensor, torch.arange(600) % 2)) == ["0", "1"]
    assert legend_names(plot.embedding(Y, pd.Categorical(["a", "b"] * 300, ["b", "c", "a"]))) == ["b", "a"]
    both = pd.DataFrame({"batch": ["a", "b"] * 300, "day": np.repeat([1, 2], 300)})
    assert legend_names(plot.embedding(Y, both)) == ["a / 1", "a / 2", "b / 1", "b / 2"]


def test_side_by_side_shares_colours_and_one_legend():
    left, right = plot.side_by_side({"t-SNE": Y, "ct-SNE": -Y}, np.arange(600) % 5)
    assert (left.get_title(), right.get_title()) == ("t-SNE", "ct-SNE")
    np.testing.assert_array_equal(drawn_colors(left), drawn_colors(right))
    assert left.get_legend() is None
    assert len(legend_names(right)) == 5


def test_laplacian_scores_are_those_of_the_metric():
    labels = Y[:, 0] > 0
    ax = plot.laplacian_scores({"split": Y, "mixed": Y[::-1]}, labels, k=[5, 20])
    assert legend_names(ax) == ["split", "mixed"]
    assert list(ax.lines[0].get_ydata()) == [laplacian_score(Y, labels, k=k) for k in (5, 20)]
    assert max(plot.laplacian_scores({"small": Y[:12]}, labels[:12]).lines[0].get_xdata()) == 11


@pytest.mark.parametrize(
    ("draw", "error", "message"),
    [
        (lambda: plot.embedding(np.ones((5, 3))), ValueError, r"\(5, 3\)"),
        (lambda: plot.embedding([[0, 1], [np.nan, 2]]), ValueError, "row 1"),
        (lambda: plot.embedding(Y, [1, 2]), ValueError, "2 values for 600 points"),
        (lambda: plot.embedding(Y, "batch"), TypeError, "not a name"),
        (lambda: plot.embedding(Y, ["a"] * 600, categorical=False), ValueError, "needs numbers"),
        (lambda: plot.side_by_side([Y, Y]), TypeError, "by title"),
        (lambda: plot.side_by_side({"a": Y, "b": Y[:5]}), ValueError, "lengths differ"),
        (lambda: plot.side_by_side({"a": Y}, axes=plt.subplots(2)[1]), ValueError, "2 axes for 1 maps"),
    ],
)
def test_bad_input_is_named(draw, error, message):
    with pytest.raises(error, match=message):
        draw()
