"""A real ComfyUI, headless on the CPU and on loopback. `COMFYUI` names its checkout."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from pathlib import Path

import pytest

PACK = Path(__file__).resolve().parent.parent
PATIENCE_SECONDS = 900


class Server:
    def __init__(self, checkout, base):
        shutil.copytree(PACK, base / "custom_nodes/dit-kernels", ignore=shutil.ignore_patterns("tests"))
        shutil.copy(PACK / "tests/small_models.py", base / "custom_nodes")
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        # The API nodes are all that would reach the network.
        offline = ["--disable-api-nodes", "--disable-auto-launch"]
        private = ["--base-directory", base, "--database-url", "sqlite:///:memory:"]
        flags = ["--cpu", "--bf16-unet", "--use-pytorch-cross-attention", "--listen", "127.0.0.1"]
        self.base, self.opener = base, urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with open(base / "log", "w") as log:
            self.process = subprocess.Popen(
                [sys.executable, checkout / "main.py", *offline, *private, *flags, "--port", str(self.port)],
                env={**os.environ, "HF_HUB_OFFLINE": "1"},
                stdout=log,
                stderr=subprocess.STDOUT,
            )

    @property
    def log(self):
        return (self.base / "log").read_text()

    def request(self, path, body=None):
        data = None if body is None else json.dumps(body).encode()
        try:
            with self.opener.open(f"http://127.0.0.1:{self.port}/{path}", data, PATIENCE_SECONDS) as response:
                return json.loads(response.read() or "null")
        except urllib.error.HTTPError as refusal:
            pytest.fail(refusal.read().decode())

    def wait_for(self, condition):
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not (result := condition()):
            assert self.process.poll() is None and time.monotonic() < deadline, self.log
            time.sleep(0.2)
        return result

    def run(self, prompt):
        """Raises what a node raised."""
        number = self.request("prompt", {"prompt": prompt})["prompt_id"]
        status = self.wait_for(lambda: self.request(f"history/{number}"))[number]["status"]
        for kind, details in status["messages"]:
            if kind == "execution_error":
                raise RuntimeError(
                    "".join([*details["traceback"], details["node_type"], ": ", details["exception_message"]])
                )


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    if "COMFYUI" not in os.environ:
        pytest.skip("set COMFYUI to a checkout of ComfyUI whose requirements are installed")
    server = Server(Path(os.environ["COMFYUI"]).resolve(), tmp_path_factory.mktemp("comfyui"))
    try:
        server.wait_for(lambda: f"127.0.0.1:{server.port}" in server.log)
        yield server
    finally:
        server.process.kill()
        server.process.wait()


@pytest.fixture
def as_comfyui_runs_nodes():
    import torch

    with torch.inference_mode():
        yield
