"""The page's requests and their answers, the same for the server and the notebook.

A request is JSON with a `name`. One byte for each row travels in it as base64. An answer is the length of its
JSON in 4 bytes, the JSON, and then the bytes of its arrays. The JSON has {dtype, bytes: [from, to]} in
the place of each, or holds only a `refusal`.
"""

import base64
import json
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from torchctsne._messages import ALIGN, AS_NUMBERS, BETA, KEEP, SUM_OF_LABELS, worded
from torchctsne.estimators.methods import METHODS
from torchctsne.explorer import _page
from torchctsne.explorer._repeat import SELECTIONS
from torchctsne.explorer._rounds import Round
from torchctsne.explorer._session import Session
from torchctsne.io._write import text_table
from torchctsne.plot._style import PALETTE

Answer = dict[str, Any]

_LISTED = 8  # lines in each ranking
_CONTROLS = {
    ALIGN: "Align",
    BETA: "β′",
    KEEP: "Fit it with keep= for",
    AS_NUMBERS: "take them as numbers",
    SUM_OF_LABELS: "tick Separately",
}


def live_script() -> str:
    return _page.script(_page.asset("rounds.js"), _page.asset("live.js"))


class Messages:
    """Each `on_` method answers the request of its name."""

    def __init__(self, session: Session) -> None:
        self.session, self.data, self.history = session, session.data, session.history
        self.longest = 2**20 + 2 * self.data.n_rows  # bytes of a request
        self._n_given = len(self.data.columns) - len(self.data.added)

    def answer(self, request: str | bytes) -> bytes:
        try:
            details = json.loads(request) if len(request) <= self.longest else None
            if not isinstance(details, dict) or not hasattr(self, name := f"on_{details.pop('name', '')}"):
                raise ValueError("The request is too long, or of no known kind.")
            return _encoded(getattr(self, name)(**details) or {})
        except Exception as error:  # whatever it is, the page is told and the state stands
            return _encoded({"refusal": _in_plain_words(error)})

    # What there is

    def on_describe(self) -> Answer:
        """Columns are listed in an order that only grows: the table's, the features, and then added ones."""
        data, table = self.data, [self._entry(name) for name in self.data.columns]
        features = [
            {
                "name": name,
                "feature": True,
                "inMap": True,
                "factor": data.kinds(name) if name in data.in_map else None,
            }
            for name in data.explanatory.names
        ]
        columns = table[: self._n_given] + features + table[self._n_given :]
        fitting = [i for i, column in enumerate(table[: self._n_given]) if column["fitsLegend"]]
        asked_for = [i for i, column in enumerate(columns) if column["name"] == data.color]
        return _page.colours() | {
            "title": data.title,
            "rows": data.n_rows,
            "numbers": None if data.dataset.table.is_kept is None else data.numbers.astype(np.int32),
            "columns": columns,
            "color": [*asked_for, *fitting, -1][0],
            "methods": {name: method.plain for name, method in METHODS.items()},
        }

    def _entry(self, name: str) -> Answer:
        labels = self.data.labels(name)
        n_labels = 0 if labels is None else len(labels.names)
        is_id = n_labels > max(self.data.n_rows / 2, len(PALETTE)) and name not in self.history.recipe.known
        kinds = None if is_id else self.data.kinds(name)
        return {
            "name": name,
            "labels": labels is not None,
            "fitsLegend": 1 < n_labels <= len(PALETTE),
            "inMap": False,
            "factor": kinds,
        }

    def on_column(self, index: int) -> Answer:
        names, n_features = list(self.data.columns), len(self.data.explanatory.names)
        if not isinstance(index, int) or not 0 <= index < len(names) + n_features:
            raise ValueError(f"There is no column {index!r}.")
        if 0 <= index - self._n_given < n_features:
            values = self.data.explanatory.column(index - self._n_given).to_numpy(np.float32)
            return {"values": np.where(np.isfinite(values), values, np.float32("nan"))}
        return _page.contents(
            self.data.columns[names[index if index < self._n_given else index - n_features]]
        )

    def on_state(self, map: str | None = None, selection: int | None = None) -> Answer:
        """`map` and `selection` are the versions that the page has. Either is sent only if it has changed."""
        history, session = self.history, self.session
        with history.lock:
            state: Answer = {
                "columns": len(self.data.columns) + len(self.data.explanatory.names),
                "rounds": [_summary(round) for round in history.rounds],
                "current": history.current,
                "recipe": asdict(history.recipe),
                "canUndo": history.previous is not None,
                "canRedo": history.next is not None,
                "failure": history.failure and _in_plain_words(history.failure),
            }
            shown = None if history.current is None else self._map(history.current)
            for job in history.jobs[:1]:
                step, frame = job.frame or (0, None)
                state["running"] = {
                    "title": job.recipe.title,
                    "done": step / history.fitter.n_steps(job.recipe),
                }
                if frame is not None:
                    shown = {
                        "version": f"{id(job)}.{step}",
                        "title": job.recipe.title,
                        "points": frame.cpu().numpy(),
                    }
                elif map is not None:
                    shown = None  # the map waits where it stands
            if selection != (version := session.selection_version):
                state["selection"] = {"version": version, "selected": session.selected.view(np.uint8)}
        return state | ({"map": shown} if shown and shown["version"] != map else {})

    def on_plain(self) -> Answer:
        self._finished()
        return self._map(0)

    def _map(self, index: int) -> Answer:
        round = self.history.rounds[index]
        return {"version": str(index), "title": round.recipe.title, "points": round.map}

    def _finished(self) -> Round:
        if self.history.current is None:
            raise ValueError("The first map is not finished yet. Try again in a moment.")
        return self.history.rounds[self.history.current]

    # The selection

    def on_select(self, selected: str) -> Answer:
        with self.history.lock:
            self.session.select(self._per_row(selected) > 0)
            return {"selection": self.session.selection_version}

    def on_explain(self, selected: str, within: bool) -> Answer:
        comparison = self.session.compare(self._per_row(selected) > 0, bool(within))
        features = [
            {
                "name": name,
                "column": self._n_given + index,
                "weight": weight,
                "inside": inside,
                "outside": outside,
            }
            | comparison.histograms(comparison.sample.column(index))
            for index, name, weight, inside, outside in comparison.features().head(_LISTED).itertuples()
        ]
        return {
            "measure": "Weight",
            "features": features,
            "labels": comparison.labels().head(_LISTED).to_dict("records"),
        }

    def _per_row(self, text: str) -> np.ndarray:
        values = np.frombuffer(base64.b64decode(text, validate=True), np.uint8)
        if len(values) != self.data.n_rows:
            raise ValueError(f"The request has {len(values):,} rows, and the data {self.data.n_rows:,}.")
        return values

    # Rounds

    def on_refit(self, **changes: Any) -> None:
        self.session.refit(wait=False, **changes)

    def on_discount(self, groups: str) -> None:
        self.session.discount_groups(self._per_row(groups), wait=False)

    def on_undo(self) -> None:
        self.history.go_to(self.history.previous)

    def on_redo(self) -> None:
        self.history.go_to(self.history.next)

    def on_go_to(self, round: int) -> None:
        self.session.go_to(round)

    def on_cancel(self) -> None:
        self.history.go_to(None)

    # Taking it away

    def on_code(self) -> Answer:
        code, reads_selections = self.session.code(self._finished())
        return {"code": code, "readsSelections": reads_selections}

    def on_export(self, what: str) -> Answer:
        if what == "map.html":
            text = self.session.page(self._finished()).to_html()
        elif what == "map.csv":
            text = text_table(self.session.table(), self._finished().map).to_csv(index=False)
        elif what == SELECTIONS:
            text = self._selections().to_csv(index=False)
        else:
            raise ValueError(f"There is no export {what!r}.")
        return {"content": np.frombuffer(text.encode(errors="replace"), np.uint8)}

    def _selections(self) -> pd.DataFrame:
        """The added columns for every row of the input, as `--labels` takes them."""
        data = self.data
        table = text_table({name: data.columns[name].set_axis(data.numbers) for name in data.added})
        numbers = 1 + np.arange(data.dataset.table.n_input_rows)
        return table.reindex(numbers, fill_value="rest").rename_axis("row").reset_index(allow_duplicates=True)


def _summary(round: Round) -> Answer:
    verdict = () if round.verdict is None else round.verdict.fillna(0.0).itertuples()
    return {
        "title": round.recipe.title,
        "seconds": round.seconds,
        "verdict": [dict(zip(("name", "before", "after", "outcome"), row, strict=True)) for row in verdict],
        "warnings": list(map(_in_plain_words, round.warnings)),
    }


def _in_plain_words(problem: str | Exception) -> str:
    return worded(problem, _CONTROLS)


def _encoded(answer: Answer) -> bytes:
    arrays: list[bytes] = []

    def set_aside(array: np.ndarray | np.generic) -> Any:
        if isinstance(array, np.generic):
            return array.item()
        start = sum(map(len, arrays))
        arrays.append(_page.as_bytes(array))
        return {"dtype": array.dtype.name, "bytes": [start, start + len(arrays[-1])]}

    text = json.dumps(answer, default=set_aside, allow_nan=False).encode()
    return b"".join([len(text).to_bytes(4, "little"), text, *arrays])
