"""Before a switch first uses a kernel on a GPU, this holds it to the reference on small, hard inputs.

The check itself is `FirstUse` in crates/cli. This module runs it once, speaks to the user, and remembers
the verdict: any verdict for the process, and a pass also on disk.
"""

import contextlib
import hashlib
import json
import os
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from . import _native

# The options that decide which kernels run. Budgets, grids and lengths only set their arguments.
_KERNEL_OPTIONS = ("precision", "order", "select", "tail", "block", "tail_group", "sub_block")
_IS_BF16 = {"bfloat16": True, "bf16": True, "float16": False, "f16": False}
_RECORD_FORMAT = 1
# Kernels that the driver has compiled before load sooner than this.
_SECONDS_TO_LOAD = 1.0


class _Kernels(NamedTuple):
    """The kernels that one kind of call runs."""

    device_index: int
    dtype_name: str
    head_dim: int
    method: str
    option_values: tuple[object, ...]
    has_permutation: bool
    has_chosen_rows: bool

    def options(self) -> dict[str, object]:
        given = zip(_KERNEL_OPTIONS, self.option_values, strict=True)
        options = {name: value for name, value in given if value is not None}
        return {**options, "permutation": [0]} if self.has_permutation else options

    def __str__(self) -> str:
        options = "".join(f", {name}={value!r}" for name, value in self.options().items())
        rows = ", chosen rows" if self.has_chosen_rows else ""
        return f"{self.method} in {self.dtype_name} at head dimension {self.head_dim}{options}{rows}"


_verdicts: dict[tuple[object, ...], str | None] = {}
_checking = threading.Lock()


def why_untrusted(
    device_index: int,
    dtype_name: str,
    head_dim: int,
    method: str,
    options: Mapping[str, object],
    capturing: bool,
) -> str | None:
    """A reason not to run this kind of call on this GPU, or None. It never raises.

    The first call for each kind loads and checks the kernels, and later ones are a look-up. Options that
    are not valid give None, so that the call itself refuses them with its own error.
    """
    try:
        get = options.get
        key = (
            device_index,
            dtype_name,
            head_dim,
            method,
            tuple(map(get, _KERNEL_OPTIONS)),
            get("permutation") is not None,
            get("rows") is not None or get("row_cache") is not None,
        )
        if key in _verdicts:
            return _verdicts[key]
        if capturing:
            return "a kernel cannot be checked while a CUDA graph is captured: run one step before capturing"
        with _checking:
            if key not in _verdicts:
                _verdicts[key] = _judge_with_room(_Kernels(*key))
        return _verdicts[key]
    except MemoryError:
        return "the GPU has no memory left for checking a kernel"
    except Exception as error:
        return f"a kernel could not be checked: {error}"


def _judge_with_room(kernels: _Kernels) -> str | None:
    """The check takes a few megabytes from the driver, and PyTorch's cache may be holding them all."""
    try:
        return _judge(kernels)
    except MemoryError:
        if "torch" not in sys.modules:
            raise
    sys.modules["torch"].cuda.empty_cache()
    return _judge(kernels)


def _judge(kernels: _Kernels) -> str | None:
    is_bf16 = _IS_BF16.get(kernels.dtype_name.removeprefix("torch."))
    if is_bf16 is None:
        return f"the type is {kernels.dtype_name}, but a GPU takes float16 or bfloat16"
    try:
        layer = _native.Layer(kernels.method, kernels.options())
        check = _native.FirstUse(
            kernels.device_index, is_bf16, kernels.head_dim, layer, kernels.has_chosen_rows
        )
        with _announcing_compilation(kernels):
            check.load()
    except (TypeError, ValueError):
        return None
    except RuntimeError as error:
        return str(error)

    circumstances = check.circumstances()
    record = json.dumps({"format": _RECORD_FORMAT, "passed": str(kernels), "on": circumstances}).encode()
    if _is_on_disk(record):
        return None
    try:
        check.check()
    except RuntimeError as error:
        _warn(
            f"dit_kernels: {kernels} failed its check on this GPU, so the model keeps its own attention.\n"
            "Please send us these lines, with the output of `python -m dit_kernels doctor`:\n"
            f"  {circumstances}\n  {kernels}\n  {error}"
        )
        return f"{kernels} failed its check on this GPU"
    _put_on_disk(record)
    return None


def _warn(message: str) -> None:
    try:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    except RuntimeWarning:
        # The program turns warnings into errors, and a switch must not raise.
        print(message, file=sys.stderr)


@contextlib.contextmanager
def _announcing_compilation(kernels: _Kernels) -> Iterator[None]:
    message = (
        f"dit_kernels: the NVIDIA driver is compiling the kernels for {kernels}. "
        "This takes about ten seconds, and the driver keeps the result for later runs."
    )
    timer = threading.Timer(_SECONDS_TO_LOAD, lambda: print(message, file=sys.stderr, flush=True))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _path_of(record: bytes) -> Path:
    """Each pass is a file of its own, so that processes need no lock. It counts only if it is whole."""
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
    return Path(base, "dit-kernels", "checked", f"{hashlib.sha256(record).hexdigest()[:32]}.json")


def _is_on_disk(record: bytes) -> bool:
    # `Path.home` raises RuntimeError for a user who has no home.
    with contextlib.suppress(OSError, RuntimeError):
        return _path_of(record).read_bytes() == record
    return False


def _put_on_disk(record: bytes) -> None:
    with contextlib.suppress(OSError, RuntimeError):
        path = _path_of(record)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(record)
