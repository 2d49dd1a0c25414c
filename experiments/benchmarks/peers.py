"""Whole fits beside every installed peer, at several sizes."""

import subprocess
import sys
from collections.abc import Iterable
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import NDArray

from experiments.benchmarks.contenders import CONTENDERS
from experiments.benchmarks.data import Workload
from experiments.benchmarks.isolated import fit_apart, why_it_ended
from experiments.benchmarks.quality import Judge
from experiments.study import Report
from torchctsne.metrics import label_purity, layout_correlation

_REPEAT_UNDER = 3.0  # seconds; shorter fits are noisy, so the best of three counts


def run(workload: Workload, names: Iterable[str] = CONTENDERS) -> Report:
    rows: list[dict[str, Any]] = []
    for size in sorted(workload.sizes):
        X, labels = workload.rows(size)
        judge = Judge(X)
        for name in names:
            reason = _reason_to_skip(name, len(X), [row for row in rows if row["library"] == name], workload)
            result = {"note": reason} if reason else _measure(name, X, labels, judge, workload)
            rows.append({"rows": len(X), "library": name} | result)
            print(rows[-1], file=sys.stderr, flush=True)
    table = pd.DataFrame(rows)
    return Report({"time_against_n": _draw(table)}, {"peers": table})


def _reason_to_skip(name: str, size: int, earlier: list[dict[str, Any]], workload: Workload) -> str | None:
    if not CONTENDERS[name].installed:
        return "not installed"
    if earlier and "seconds" not in earlier[-1]:
        return "left out, as at the size before"
    if earlier:
        expected = earlier[-1]["seconds"] * (size / earlier[-1]["rows"]) ** CONTENDERS[name].growth
        if expected > workload.limit:
            return f"left out: about {expected / 60:.0f} minutes, extrapolated"
    return None


def _measure(name: str, X: NDArray, labels: NDArray, judge: Judge, workload: Workload) -> dict[str, Any]:
    try:
        fits = [fit_apart(name, X, labels, workload.threads, workload.limit)]
        while len(fits) < 3 and fits[0].seconds < _REPEAT_UNDER and not workload.quick:
            fits.append(fit_apart(name, X, labels, workload.threads, workload.limit))
    except subprocess.SubprocessError as error:
        return {"note": why_it_ended(error, workload.limit)}
    fit = min(fits, key=lambda fit: fit.seconds)
    result = {
        "seconds": fit.seconds,
        "graph": fit.graph_seconds,
        "descent": fit.seconds - fit.graph_seconds,
        "peak GB": fit.peak_gb,
    }
    if "labels" not in name:  # a conditioned map has another aim
        result |= {"recall": judge.recall(fit.embedding), "purity": label_purity(fit.embedding, labels)}
        result |= {"layout": layout_correlation(X, fit.embedding)}
        result |= {} if "umap" in name.lower() else {"KL": judge.kl(fit.embedding)}
    return result


def _draw(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(7.5, 4), layout="constrained")
    axes = figure.subplots()
    for name, rows in table.dropna(subset="seconds").groupby("library", sort=False):
        style = "-" if str(name).startswith("torchctsne") else "--"
        axes.loglog(rows["rows"], rows["seconds"], style, marker="o", markersize=4, label=name)
    axes.set(xlabel="rows", ylabel="seconds, from X to the map")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure
