"""The Python environment that holds our peers, and the release build of ditk.

`python3 benches/peers.py` installs the environment and prints the path of its interpreter. Given another
file of pins, it does the same for those.
"""

import json
import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PINS = ROOT / "benches" / "peers.txt"
ENVIRONMENT = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dit-kernels" / "peers"


def install(pins: Path = PINS) -> Path:
    """Brings the environment of that name up to date with the pins, and returns its interpreter."""
    environment = ENVIRONMENT.with_name(pins.stem)
    python, installed = environment / "bin" / "python", environment / "installed.txt"
    if not installed.exists() or installed.read_text() != pins.read_text():
        print(f"installing {pins.name} into {environment}", file=sys.stderr)
        if not python.exists():
            venv.create(environment, with_pip=True, symlinks=True)
        pip = [str(python), "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--no-compile"]
        subprocess.run([*pip, "-r", str(pins)], check=True, stdout=sys.stderr)
        installed.write_text(pins.read_text())
    return python


def enter() -> None:
    """Restarts the running script inside the environment, unless it is there already."""
    python = install()
    if Path(sys.prefix).resolve() != ENVIRONMENT.resolve():
        os.execv(python, [str(python), *sys.argv])


def import_extras(*pins: str) -> None:
    """Installs packages that only one benchmark needs, without their dependencies, for it to import."""
    for pin in pins:
        folder = ENVIRONMENT.parent / "extras" / pin
        if not folder.exists():
            pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
            subprocess.run([*pip, "--no-deps", "--target", str(folder), pin], check=True, stdout=sys.stderr)
        sys.path.append(str(folder))


def build_ditk() -> Path:
    """Builds the command line in release mode, and returns the binary."""
    command = ["cargo", "build", "--release", "--package", "dit-kernels-cli", "--message-format", "json"]
    output = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True).stdout
    messages = map(json.loads, output.splitlines())
    return next(Path(message["executable"]) for message in messages if message.get("executable"))


def import_our_wheel() -> None:
    """Builds the Python package in release mode, for the running script to import. Call `enter` first."""
    folder = ROOT / "target" / "python"
    shutil.rmtree(folder, ignore_errors=True)
    build = [sys.executable, "-m", "maturin", "build", "--quiet", "--release", "--compatibility", "linux"]
    subprocess.run([*build, "--out", str(folder)], cwd=ROOT / "crates" / "python", check=True)
    shutil.unpack_archive(next(folder.glob("*.whl")), folder, "zip")
    sys.path.insert(0, str(folder))


if __name__ == "__main__":
    print(install(*map(Path, sys.argv[1:])))
