"""The explorer as a notebook widget."""

from typing import Any

from torchctsne.explorer._messages import Messages, live_script
from torchctsne.explorer._session import Session
from torchctsne.io._extras import import_extra


def widget_for(session: Session) -> Any:
    class ExplorerWidget(import_extra("explore", "anywidget").AnyWidget):  # type: ignore[misc]
        _esm = live_script() + "\nexport default { render };\n"

    widget, messages = ExplorerWidget(), Messages(session)

    def answer(_: Any, content: dict[str, Any], __: Any) -> None:
        widget.send({"id": content.get("id")}, [messages.answer(str(content.get("request")))])

    widget.on_msg(answer)
    session.history.listeners.append(lambda: widget.send({}))
    return widget
