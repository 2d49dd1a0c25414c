import os
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from torchctsne.io._read import read_table
from torchctsne.plot import Explorer, _explorer

pytest.importorskip("plotly")

N = 200
MARKUP = "</script><img src=x onerror='window.ran=1'>{{plotly}}<!--"
SIDE = np.arange(N) % 2  # the rows of side 1 lie on the right of the first map
NOISE = np.random.default_rng(0).normal(size=(N, 5))
MAPS = {"t-SNE": NOISE[:, :2] + np.outer(SIDE, [30, 0]), MARKUP: NOISE[:, 2:4]}
TABLE = pd.DataFrame({"side": np.where(SIDE, MARKUP, "left"), "dose": np.arange(N) / 4})
FEATURES = pd.DataFrame({"noise": 100 * NOISE[:, 4], "marker": 3.0 - SIDE, "constant": 1.0})


@pytest.fixture(scope="module")
def explorer():
    return Explorer(MAPS, TABLE, features=FEATURES, title=MARKUP)


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome", "chrome")
    executable = next(filter(None, map(shutil.which, names)), None)
    if executable is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("no Chromium is on the PATH")
    flags = ["--disable-background-networking", "--disable-component-update", "--enable-unsafe-swiftshader"]
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable, args=flags, chromium_sandbox=not is_root)


@pytest.fixture
def visit(browser, tmp_path):
    """Open a page, and fail the test if it raises an error or asks for anything but itself."""
    context = browser.new_context(viewport={"width": 1100, "height": 800}, offline=True)
    page, problems = context.new_page(), []
    page.on("pageerror", lambda error: problems.append(error))
    page.on("console", lambda message: message.type == "error" and problems.append(message.text))
    page.on("request", lambda request: request.url.startswith("http") and problems.append(request.url))

    def open_page(html):
        (tmp_path / "page.html").write_text(html, encoding="utf-8")
        page.goto((tmp_path / "page.html").as_uri())
        frame = page.frames[-1]
        frame.wait_for_selector("body[data-ready]")
        return frame

    yield open_page
    context.close()
    assert not problems


def lasso_half(frame, side, expected=N // 2):
    box = frame.locator(".map").first.bounding_box()
    left, right = (box["x"] + box["width"] * share for share in [(0.02, 0.45), (0.55, 0.98)][side])
    top, bottom = box["y"] + 30, box["y"] + box["height"] - 30
    mouse = frame.page.mouse
    mouse.move(left, top)
    mouse.down()
    for corner in (right, top), (right, bottom), (left, bottom), (left, top + 10):
        mouse.move(*corner, steps=2)
    mouse.up()
    frame.get_by_text(f"{expected} of {N} rows selected").wait_for()


def lit_up(frame, map_index):
    """The x coordinates of the selected points, as Plotly has them."""
    script = "plot => (plot.data[0].selectedpoints ?? []).map((point) => plot.data[0].x[point])"
    return np.sort(frame.locator(".map").nth(map_index).evaluate(script))


def download(frame):
    with frame.page.expect_download() as started:
        frame.click("#download")
    return read_table(started.value.path()).columns


def test_a_lasso_lights_up_the_other_map_ranks_features_and_downloads(visit, explorer):
    frame = visit(explorer.to_html())
    before = frame.locator(".map").nth(1).screenshot()
    lasso_half(frame, 1)
    np.testing.assert_allclose(lit_up(frame, 1), np.sort(MAPS[MARKUP][SIDE == 1, 0]), rtol=1e-6)
    assert frame.locator(".map").nth(1).screenshot() != before
    assert frame.locator("#features tr").first.locator("td").all_inner_texts() == [
        "marker",
        "2",
        "3",
        "-2.00",
    ]
    assert frame.locator("#labels td").all_inner_texts() == [f"side: {MARKUP}", "100%", "0%"]
    assert download(frame)["selection"].tolist() == ["rest", "group 1"] * (N // 2)

    frame.click("#keep")
    assert len(lit_up(frame, 0)) == len(lit_up(frame, 1)) == 0
    lasso_half(frame, 0)
    frame.fill("#name", "=my sides")
    assert download(frame)["_my_sides"].tolist() == ["group 2", "group 1"] * (N // 2)

    frame.page.keyboard.down("Shift")
    lasso_half(frame, 1, expected=N)
    assert len(lit_up(frame, 1)) == N


def test_colouring_hovering_and_text_that_stays_text(visit, explorer):
    frame = visit(explorer.to_html())
    assert frame.title() == frame.inner_text("h1") == MARKUP
    frame.locator("#legend button", has_text="left").click()
    np.testing.assert_allclose(lit_up(frame, 0), np.sort(MAPS["t-SNE"][SIDE == 0, 0]), rtol=1e-6)

    frame.select_option("#color", label="dose")
    assert frame.inner_text("#legend").split() == ["0", "49.75"]
    assert len(lit_up(frame, 1)) == N // 2

    lasso_half(frame, 1)  # its outline must not get in the way of hovering
    row = int(MAPS["t-SNE"][:, 0].argmax())
    to_pixels = """(plot, [x, y]) => {
        const { xaxis, yaxis } = plot._fullLayout;
        return { x: xaxis._offset + xaxis.l2p(x), y: yaxis._offset + yaxis.l2p(y) };
    }"""
    first = frame.locator(".map").first
    first.hover(position=first.evaluate(to_pixels, MAPS["t-SNE"][row].tolist()))
    frame.wait_for_selector("#tooltip")
    assert frame.inner_text("#tooltip").split("\n")[:3] == [
        f"Row {row + 1}",
        f"side: {MARKUP}",
        f"dose: {row / 4}",
    ]
    assert frame.evaluate("window.ran") is None


def test_the_page_works_inline_in_a_notebook(visit, explorer):
    frame = visit(f"<meta charset='utf-8'>{explorer._repr_html_()}")
    assert frame.parent_frame is not None
    lasso_half(frame, 1)
    assert download(frame)["selection"].tolist() == ["rest", "group 1"] * (N // 2)


def test_a_page_with_too_many_features_keeps_those_that_vary_most(monkeypatch):
    monkeypatch.setattr(_explorer, "_MOST_FEATURE_VALUES", 2 * N)
    with pytest.warns(UserWarning, match="room for 2 of the 3 features"):
        page = Explorer(MAPS, features=sparse.csr_array(FEATURES), feature_names=FEATURES.columns).to_html()
    assert [f'"name":"{name}","feature"' in page for name in FEATURES] == [True, True, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"table": TABLE[:5]}, "5 values for 200 points"),
        ({"features": FEATURES[:5]}, r"shape \(5, 3\)"),
        ({"features": TABLE}, "'side' is not numeric"),
        ({"features": FEATURES, "feature_names": ["a"]}, "1 names for 3 features"),
        ({"table": TABLE, "color": "batch"}, "no column 'batch'.*side"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        Explorer(MAPS, **options)


def test_a_missing_plotly_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "plotly.offline", None)
    with pytest.raises(ImportError, match="the 'html' extra"):
        Explorer(MAPS)
