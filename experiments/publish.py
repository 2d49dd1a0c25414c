"""Refresh the pictures and tables of a docs page from the files that the studies wrote.

A picture is refreshed if the page shows ``images/NAME.png`` and the results hold ``NAME.png``. A table is
refreshed from ``NAME.csv`` if the page has the lines ``<!-- table: NAME -->`` and ``<!-- end -->`` around it.
"""

import re
from pathlib import Path

import pandas as pd
from PIL import Image

_PICTURE = re.compile(r"\]\(images/(\w+\.png)\)")
_THREE_PLACES = ("KL", "recall")
_TABLE = re.compile(r"<!-- table: (\w+) -->\n.*?<!-- end -->", re.DOTALL)
# A palette makes a scatter plot much smaller, with no visible change.
_COLORS = 256


def publish(results: Path, page: Path) -> None:
    """Whatever the results lack stays as it is, so that one study can be refreshed alone."""
    text = page.read_text(encoding="utf-8")
    for name in _PICTURE.findall(text):
        if (results / name).exists():
            _shrink(results / name, page.parent / "images" / name)

    def refreshed(block: re.Match[str]) -> str:
        source = results / f"{block[1]}.csv"
        if not source.exists():
            return block[0]
        return f"<!-- table: {block[1]} -->\n\n{markdown(pd.read_csv(source))}\n\n<!-- end -->"

    page.write_text(_TABLE.sub(refreshed, text), encoding="utf-8")


def markdown(table: pd.DataFrame) -> str:
    """The table with its fractions rounded."""
    header = list(table.columns)
    body = [list(map(_cell, row, header)) for row in table.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *body])


def _cell(value: object, column: str) -> str:
    if pd.isna(value):
        return ""
    return f"{value:z,.{3 if column in _THREE_PLACES else 2}f}" if isinstance(value, float) else str(value)


def _shrink(source: Path, target: Path) -> None:
    target.parent.mkdir(exist_ok=True)
    with Image.open(source) as picture:
        picture.convert("RGB").quantize(_COLORS, Image.Quantize.MAXCOVERAGE).save(target, optimize=True)
