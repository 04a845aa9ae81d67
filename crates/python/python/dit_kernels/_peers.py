"""Putting our functions under the names of FlashAttention and SageAttention while the process's switch is on.

A package that is installed keeps its modules, and has its functions replaced when it is imported. For one
that is not, a *stand-in* can be imported. A stand-in is no distribution, so transformers and diffusers, which
look for one, take the package to be absent and keep to PyTorch's function.
"""

import functools
import importlib
import sys
import threading
from importlib.machinery import ModuleSpec
from types import ModuleType

from ._aliases import Aliases
from ._imports import after_import

# For each package, the module of ours that has its functions.
_PACKAGES = {
    "flash_attn": "flash_attn_2",
    "flash_attn_interface": "flash_attn_3",
    "flash_attn_3.flash_attn_interface": "flash_attn_3",
    "sageattention": "sageattention",
}
# FlashAttention 3 has no stand-in. Engines prefer it if it imports, and disagree on the form of its result.
_STAND_INS = {
    "flash_attn": "flash_attn_2",
    "flash_attn.flash_attn_interface": "flash_attn_2",
    "flash_attn.bert_padding": "bert_padding",
    "sageattention": "sageattention",
    "sageattention.core": "sageattention",
}
# The releases whose signatures the stand-ins have.
_VERSIONS = {"flash_attn": "2.8.3", "sageattention": "2.2.0"}

_lock = threading.RLock()
# For each switch that is on, whether it wants stand-ins.
_holders: list[bool] = []
_replaced: list[Aliases] = []


def _ours(name: str) -> ModuleType:
    return importlib.import_module(f".compat.{name}", __package__)


class _StandIns:
    """A finder and loader. It comes after all others, so it is asked only for what is not installed."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package = name.partition(".")[0]
        if name not in _STAND_INS or (name != package and not is_stand_in(sys.modules.get(package))):
            return None
        return ModuleSpec(name, self, is_package=name == package)  # type: ignore[arg-type]

    def create_module(self, _: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        ours = _ours(_STAND_INS[module.__name__])
        for name in ours.__all__:
            function = getattr(ours, name)
            setattr(
                module, name, function.in_place_of(None) if hasattr(function, "in_place_of") else function
            )
        module.__doc__ = "A stand-in from dit_kernels, since this package is not installed."
        vars(module).update(
            _dit_kernels_stand_in=True, __version__=_VERSIONS[module.__name__.partition(".")[0]]
        )
        if module.__name__ == "flash_attn":
            importlib.import_module("flash_attn.flash_attn_interface")


_finder = _StandIns()


def is_stand_in(module: ModuleType | None) -> bool:
    return module is not None and "_dit_kernels_stand_in" in vars(module)


def _replace_functions(package: str) -> None:
    module = sys.modules.get(package)
    if not _holders or module is None or is_stand_in(module):
        return
    ours, inner = _ours(_PACKAGES[package]), sys.modules.get(f"{package}.flash_attn_interface")
    replacements = {}
    for name in ours.__all__:
        real = getattr(module, name, None) or getattr(inner, name, None)
        if real is not None and not hasattr(real, "dit_kernels_replaces"):
            replacements[real] = getattr(ours, name).in_place_of(real)
    with _lock:
        _replaced.append(aliases := Aliases(replacements, lambda name: name.startswith(f"{__package__}.")))
        aliases.replace()


@functools.cache
def _watch_imports() -> None:
    for package in _PACKAGES:
        after_import(package, functools.partial(_replace_functions, package))


def hold(stand_ins: bool) -> None:
    with _lock:
        _holders.append(stand_ins)
        if stand_ins and _finder not in sys.meta_path:
            sys.meta_path.append(_finder)
    _watch_imports()
    for package in _PACKAGES:
        _replace_functions(package)


def release(stand_ins: bool) -> None:
    """Code that has imported one of our functions keeps it. With no switch on, it runs the stock kernel."""
    with _lock:
        _holders.remove(stand_ins)
        if stand_ins and not any(_holders):
            sys.meta_path.remove(_finder)
            for name in _STAND_INS:
                if is_stand_in(sys.modules.get(name)):
                    del sys.modules[name]
        while _replaced and not _holders:
            _replaced.pop().restore()
