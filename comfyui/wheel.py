"""Finding the package `dit_kernels`, which is not on PyPI. This imports nothing of ComfyUI."""

import hashlib
import importlib.util
import sys
import tempfile
import zipfile
from importlib.machinery import PathFinder
from pathlib import Path

from packaging.tags import sys_tags
from packaging.utils import InvalidWheelFilename, parse_wheel_filename


def provide(pack: Path) -> None:
    """Makes `import dit_kernels` work, or raises an `ImportError` that says what to do.

    A wheel in the pack's folder comes before an installed package, which may be older than the pack. It is
    unpacked there, so ComfyUI's Python stays as it is.
    """
    if "dit_kernels" not in sys.modules and (wheel := _newest_that_fits(pack)) is not None:
        try:
            sys.path.insert(0, str(_unpacked(wheel, pack / "wheels" / "unpacked")))
        except zipfile.BadZipFile as failure:
            raise ImportError(f"{wheel} is damaged ({failure}): download it again") from None
        except OSError as failure:
            if importlib.util.find_spec("dit_kernels") is None:
                raise ImportError(f"cannot unpack {wheel} ({failure}). Type:\n  {_pip(wheel)}") from None
    if (package := importlib.util.find_spec("dit_kernels")) is None:
        raise ImportError(f"the dit-kernels nodes need the dit_kernels wheel. {_how_to_install(pack)}")
    # The nodes are built on this module, which the first release lacks.
    if PathFinder.find_spec("_switch", package.submodule_search_locations or []) is None:
        raise ImportError(f"{package.origin} is too old for the dit-kernels nodes. {_how_to_install(pack)}")


def _how_to_install(pack: Path) -> str:
    return (
        "Take the wheel for this platform from the release that the nodes came from, put it into\n"
        f"  {pack}\n"
        "and restart ComfyUI. Or, with Rust installed, type this in a checkout of dit-kernels:\n"
        f"  {_pip('./crates/python')}"
    )


def _pip(source: Path | str) -> str:
    # PowerShell takes a quoted program for a string, so quotes are used only where they are needed.
    python, source = (f'"{word}"' if " " in word else word for word in (sys.executable, str(source)))
    return f"{python} -m pip install --force-reinstall --no-deps {source}"


def _newest_that_fits(pack: Path) -> Path | None:
    supported, found = set(sys_tags()), []
    for wheel in (*pack.glob("dit_kernels-*.whl"), *pack.glob("wheels/dit_kernels-*.whl")):
        try:
            _name, version, _build, tags = parse_wheel_filename(wheel.name)
        except InvalidWheelFilename:
            continue
        if tags & supported:
            found.append((version, wheel.stat().st_mtime, wheel))
    return max(found)[-1] if found else None


def _unpacked(wheel: Path, parent: Path) -> Path:
    # Named by content, since Windows cannot replace a library that another ComfyUI has loaded.
    folder = parent / hashlib.sha256(wheel.read_bytes()).hexdigest()[:12]
    if not folder.is_dir():
        parent.mkdir(parents=True, exist_ok=True)
        with zipfile.ZipFile(wheel) as archive, tempfile.TemporaryDirectory(dir=parent) as scratch:
            archive.extractall(Path(scratch, "whole"))
            try:
                Path(scratch, "whole").rename(folder)
            except OSError:
                # Another ComfyUI, started at the same time, may have been first.
                if not folder.is_dir():
                    raise
    return folder
