"""Text on a node in the browser. A script that imports ComfyUI as a library has no server, and sees none."""

import sys
from typing import Protocol


class _Server(Protocol):
    client_id: str | None

    def send_progress_text(self, text: str, node_id: str, sid: str | None) -> None: ...


def _server() -> _Server | None:
    return getattr(getattr(sys.modules.get("server"), "PromptServer", None), "instance", None)


def show(text: str, node_id: str | None) -> None:
    if node_id is not None and (server := _server()) is not None:
        server.send_progress_text(text, node_id, server.client_id)


def current_run() -> str | None:
    """Tells one press of Run from the next."""
    return getattr(_server(), "last_prompt_id", None)
