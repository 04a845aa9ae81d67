"""The pack as it is released, and how it finds `dit_kernels`. These need no ComfyUI."""

import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import packaging
import pytest
from packaging.tags import sys_tags

PACK = Path(__file__).resolve().parent.parent
HERE = next(iter(sys_tags()))


def write_wheel(folder, version, tag=HERE):
    path = folder / f"dit_kernels-{version}-{tag}.whl"
    with zipfile.ZipFile(path, "w") as wheel:
        wheel.writestr("dit_kernels/__init__.py", f"print('{version}')")
        if version != "too old":
            wheel.writestr("dit_kernels/_switch/__init__.py", "")
    return path


def start(pack, installed=None):
    """What the pack does first, in a Python that has only `packaging` and what is in `installed`."""
    site = pack.parent / "site"
    if not site.exists():
        site.mkdir()
        (site / "packaging").symlink_to(Path(packaging.__file__).parent)
    script = f"""
import pathlib, runpy, sys
sys.path += [{str(site)!r}, {str(installed)!r}]
runpy.run_path({str(PACK / "wheel.py")!r})["provide"](pathlib.Path({str(pack)!r}))
import dit_kernels"""
    result = subprocess.run([sys.executable, "-ISBc", script], capture_output=True, text=True)
    return (result.stdout or result.stderr).strip()


def build_pack(*arguments):
    return subprocess.run([sys.executable, PACK / "build-pack", *arguments], capture_output=True, text=True)


@pytest.fixture
def pack(tmp_path):
    (tmp_path / "pack").mkdir()
    return tmp_path / "pack"


def test_the_released_pack_carries_its_wheels_and_asks_pypi_for_nothing(tmp_path):
    wheels = write_wheel(tmp_path, "1.0"), write_wheel(tmp_path, "2.0", "cp310-abi3-elsewhere")
    assert build_pack(tmp_path / "pack.zip", *wheels, "--repository", "given by the workflow").returncode == 0
    zipfile.ZipFile(tmp_path / "pack.zip").extractall(tmp_path / "custom_nodes")
    pack = tmp_path / "custom_nodes/dit-kernels"
    assert start(pack) == start(pack) == "1.0"
    project = tomllib.loads((pack / "pyproject.toml").read_text())["project"]
    assert project["dependencies"] == [] and project["urls"] == {"Repository": "given by the workflow"}
    names = {path.name for path in pack.iterdir()}
    assert {"__init__.py", "LICENSE-MIT", "example_workflows", "web"} <= names
    assert not {"tests", "requirements.txt"} & names and not (PACK / "requirements.txt").exists()


def test_a_pack_is_not_built_around_something_else(tmp_path):
    assert "is not a wheel" in build_pack(tmp_path / "pack.zip", PACK / "README.md").stderr


def test_the_newest_wheel_comes_before_an_installed_package(pack, tmp_path):
    installed = write_wheel(tmp_path, "0.1")
    assert start(pack, installed) == "0.1"
    write_wheel(pack, "0.9"), write_wheel(pack, "0.10")
    assert start(pack, installed) == "0.10"


def test_without_a_wheel_it_says_what_to_type(pack):
    write_wheel(pack, "1.0", "cp310-abi3-elsewhere")
    said = start(pack)
    assert "ImportError" in said and f"\n  {pack}\n" in said
    assert said.endswith(f"{sys.executable} -m pip install --force-reinstall --no-deps ./crates/python")


def test_an_installed_package_that_is_too_old(pack, tmp_path):
    said = start(pack, write_wheel(tmp_path, "too old"))
    assert "is too old for the dit-kernels nodes" in said and "-m pip install" in said


def test_a_damaged_wheel_is_named(pack):
    wheel = write_wheel(pack, "1.0")
    wheel.write_bytes(wheel.read_bytes()[:-30])
    assert f"ImportError: {wheel} is damaged" in start(pack)


def test_a_wheel_that_cannot_be_unpacked_is_left_to_pip(pack):
    wheel = write_wheel(pack, "1.0")
    (pack / "wheels").touch()
    assert start(pack).endswith(f"-m pip install --force-reinstall --no-deps {wheel}")
