"""The live explorer in Chromium, against a real server."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchctsne as ct
from experiments.browser import at_round, drag, outline, places, ready, selected, serving
from torchctsne.metrics import label_mixing, label_purity

pytest.importorskip("uvicorn")

MARKUP = "=</script><img src=x onerror='window.ran=1'>"
X, KNOWN, HIDDEN = ct.datasets.make_synthetic(800, random_state=0)
TABLE = {"known": KNOWN, MARKUP: np.where(HIDDEN == 0, MARKUP, "other")}


@pytest.fixture
def view(page):
    view = ct.explore(X, TABLE)
    with serving(view) as link:
        page.goto(link)
        at_round(page, 0)
        yield view
        page.goto("about:blank")


def downloaded(page, button):
    with page.expect_download() as started:
        page.click(button)
    return Path(started.value.path())


def test_the_papers_loop(page, view, tmp_path):
    plain = places(page)
    assert label_mixing(plain, KNOWN, within=HIDDEN) < 0.1

    page.get_by_role("checkbox", name="known").check()
    revealed = places(at_round(page, 1))
    assert label_mixing(revealed, KNOWN, within=HIDDEN) > 0.8
    assert label_purity(revealed, HIDDEN) > 0.9
    assert np.corrcoef(revealed[:, 0], view.map[:, 0])[0, 1] == pytest.approx(1)
    before, after, outcome = view.verdict.loc["known"]
    assert page.inner_text("#verdict").strip() == f"known {before:.2f} → {after:.2f}, {outcome}"

    drag(page, outline(revealed[HIDDEN == 0]))
    page.wait_for_selector("#features tr")
    chosen = selected(page)
    assert (chosen == (HIDDEN == 0)).mean() > 0.95
    assert set(page.locator("#features button").all_inner_texts()[:2]) == {"feature 5", "feature 6"}
    assert page.locator("#labels td").first.inner_text() == f"{MARKUP}: {MARKUP}"

    page.dblclick("#discount")
    assert label_mixing(revealed, chosen) < 0.1 < 0.5 < label_mixing(places(at_round(page, 2)), chosen)
    np.testing.assert_array_equal(view.selection, chosen)
    assert page.get_by_role("checkbox", name="selection").is_checked()

    table = pd.read_csv(downloaded(page, "#save-table"))
    np.testing.assert_allclose(table[["map_x", "map_y"]], view.map, rtol=1e-6)
    assert (table["selection"] == "group 1").tolist() == table["selected"].tolist() == chosen.tolist()
    assert set(table[f"'{MARKUP}"]) == {f"'{MARKUP}", "other"}  # which a spreadsheet shows, and does not run
    page.click("#show-code")
    page.wait_for_selector("#repeat[open]")
    assert page.input_value("#code") == view.code()
    assert pd.read_csv(downloaded(page, "#save-selections")).equals(table[["row", "selection"]])
    page.keyboard.press("Escape")

    page.click("#undo")
    np.testing.assert_allclose(places(at_round(page, 1)), revealed)
    assert not page.get_by_role("checkbox", name="selection").is_checked()

    page.reload()  # as after closing the tab
    np.testing.assert_allclose(places(at_round(page, 1)), revealed, atol=15)
    assert page.locator("#history li").count() == 3
    np.testing.assert_array_equal(selected(page), chosen)
    page.check("#beside")
    page.get_by_role("heading", name="t-SNE", exact=True).wait_for()
    assert np.corrcoef(places(ready(page), 0)[:, 0], plain[:, 0])[0, 1] == pytest.approx(1)

    saved = downloaded(page, "#save-page").rename(tmp_path / "map.html")
    assert page.evaluate("window.ran") is None
    page.goto(saved.as_uri())
    assert ready(page).locator(".panel h2").all_inner_texts() == ["t-SNE", "ct-SNE given known"]
    assert page.evaluate("window.ran") is None


def test_the_map_moves_during_a_fit_and_a_failure_is_told(page, view, gate, monkeypatch):
    start = places(page)
    gate.close_at(30)
    page.get_by_role("checkbox", name="known").check()
    page.get_by_role("heading", name="ct-SNE given known").wait_for()
    assert np.abs(places(ready(page)) - start).max() > 10
    assert page.locator("#history li").count() == 1
    page.click("#cancel")
    page.get_by_role("heading", name="t-SNE", exact=True).wait_for()
    gate.open()
    np.testing.assert_allclose(places(ready(page)), start)

    monkeypatch.setattr(ct.ConditionalUMAP, "_check", lambda *_: exec(f"raise MemoryError({MARKUP!r})"))
    page.select_option("#method", "umap")
    page.get_by_text(f"The fit failed: {MARKUP}").wait_for()
    assert page.input_value("#method") == "tsne"
    assert len(view.history) == 1
    page.select_option("#method", "umap")
    page.get_by_text("The fit failed").wait_for()
    page.fill("#beta", "5")
    page.keyboard.press("Enter")
    page.get_by_text("beta, if not 'auto', must").wait_for()

    view.selection = [3, 4]  # the page follows Python too
    page.get_by_text("2 of 800 rows selected").wait_for()
    page.click("#keep")  # which disables itself, and must not take the keys with it
    page.keyboard.press("/")
    assert page.locator("#search:focus").count() == 1
