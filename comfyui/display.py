"""Text on a node, which web/display.js draws. A script that uses ComfyUI as a library has no server."""

import sys
from typing import Protocol


class _Server(Protocol):
    client_id: str | None

    def send_sync(self, event: str, data: dict[str, str], sid: str | None) -> None: ...


def _server() -> _Server | None:
    return getattr(getattr(sys.modules.get("server"), "PromptServer", None), "instance", None)


def show(text: str, node_id: str | None) -> None:
    if node_id is not None and (server := _server()) is not None:
        server.send_sync("dit_kernels.text", {"node": str(node_id), "text": text}, server.client_id)


def current_run() -> str | None:
    """Tells one press of Run from the next."""
    return getattr(_server(), "last_prompt_id", None)
