"""Record one round in the explorer as the README's animation: python -m experiments.animation"""

import io
import sys
import time
from pathlib import Path
from typing import Any

import pandas as pd
from PIL import Image

import torchctsne as ct
from experiments.browser import at_round, chromium, named, serving
from torchctsne.explorer._exploration import session_of

_WINDOW = {"width": 1200, "height": 640}
_FRAME_MS = 80
_STEP_SECONDS = 0.008  # a screenshot takes many steps' time, so the fit is slowed to be seen


def record(path: Path) -> None:
    X, batch, kind = ct.datasets.make_synthetic(random_state=0)
    table = pd.DataFrame(X, columns=[f"x{j + 1}" for j in range(X.shape[1])])
    table = table.assign(batch=[f"batch {n + 1}" for n in batch], kind=[f"kind {n + 1}" for n in kind])
    frames: list[tuple[Image.Image, int]] = []
    view = ct.explore(table, color="batch")

    with serving(view) as link, chromium() as browser:
        page = browser.new_page(viewport=_WINDOW)

        def shoot(milliseconds: int = _FRAME_MS) -> None:
            frames.append((Image.open(io.BytesIO(page.screenshot())).convert("RGB"), milliseconds))

        page.goto(link)
        named(at_round(page, 0))
        shoot(2000)
        _slow_down(view)
        page.get_by_label("Discount batch").check()
        while page.locator("#history li").count() < 2 or page.locator(".map[aria-busy=true]").count():
            shoot()
        named(page)
        shoot(2000)

        page.locator(".name:visible").first.click()
        page.wait_for_selector("#features tr")
        page.mouse.move(0, 0)
        shoot(3000)

    palette = Image.new("RGB", (_WINDOW["width"], 2 * _WINDOW["height"]))  # with every frame's colours
    palette.paste(frames[0][0])
    palette.paste(frames[-1][0], (0, _WINDOW["height"]))
    palette = palette.quantize(128, Image.Quantize.FASTOCTREE)
    first, *others = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame, _ in frames)
    first.save(
        path, save_all=True, append_images=others, duration=[ms for _, ms in frames], loop=0, optimize=True
    )


def _slow_down(view: ct.Exploration) -> None:
    fitter: Any = session_of(view).history.fitter
    fit = fitter.fit

    def slowly(recipe: Any, parent: int, start: Any, watch: Any) -> Any:
        def pause(*step: Any) -> None:
            watch(*step)
            time.sleep(_STEP_SECONDS)

        return fit(recipe, parent, start, pause)

    fitter.fit = slowly


if __name__ == "__main__":
    record(Path(sys.argv[1] if len(sys.argv) > 1 else "docs/images/round.gif"))
