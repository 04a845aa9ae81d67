"""Element types and devices, as safetensors, PyTorch and the native module name them."""

import re
import sys
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

# The types that can be compressed.
CODED = {"F8_E4M3": "float8_e4m3fn", "F8_E5M2": "float8_e5m2", "BF16": "bfloat16", "F16": "float16"}
_OTHERS = {
    "BOOL": "bool",
    "C64": "complex64",
    "F4": "float4_e2m1fn_x2",
    "F8_E8M0": "float8_e8m0fnu",
    "F8_E4M3FNUZ": "float8_e4m3fnuz",
    "F8_E5M2FNUZ": "float8_e5m2fnuz",
}
_CODED_NAMES = {f"torch.{theirs}": ours for ours, theirs in CODED.items()}


@cache
def torch_dtype(name: str) -> Any:
    """PyTorch's type for one that safetensors names."""
    import torch

    theirs = CODED.get(name) or _OTHERS.get(name, "")
    if plain := re.fullmatch(r"(F|I|U)(8|16|32|64)", name):
        theirs = {"F": "float", "I": "int", "U": "uint"}[plain[1]] + plain[2]
    if not hasattr(torch, theirs):
        raise TypeError(f"cannot make a PyTorch tensor of type {name}")
    return getattr(torch, theirs)


def coded_name(dtype: object) -> str | None:
    """What safetensors calls a PyTorch type, if that can be compressed."""
    return _CODED_NAMES.get(str(dtype))


def as_bytes(contiguous: Any) -> Any:
    import torch

    # A contiguous tensor of one element or none may have any stride, which `view` would refuse.
    return contiguous.as_strided((contiguous.numel(),), (1,)).view(torch.uint8)


def array_of(tensor: Any) -> NDArray[np.uint8]:
    """The elements of any PyTorch tensor, in order. Those of a contiguous one on the host are not copied."""
    torch = sys.modules["torch"]
    # Each call into PyTorch takes as long as encoding several kilobytes.
    if type(tensor) is torch.Tensor and tensor.is_cpu and tensor.stride()[-1:] == (1,):
        return np.asarray(tensor.view(torch.uint8).numpy()).ravel()
    return np.asarray(as_bytes(tensor.detach().cpu().contiguous()).numpy())


def bytes_of(tensor: Any) -> bytes:
    return array_of(tensor).tobytes()


def tensor_of(data: ArrayLike) -> Any:
    """A PyTorch tensor of bytes that takes over `data`."""
    import torch

    array = np.asarray(data)
    return torch.from_numpy(array) if array.size else torch.empty(0, dtype=torch.uint8, device="cpu")


def gpu_named(device: object) -> int | None:
    if device == "cpu":
        return None
    found = re.fullmatch(r"cpu(?::0)?|(cuda)(?::(\d+))?", str(device))
    if found is None:
        raise ValueError(f"the device is {device!r}, expected cpu, cuda or cuda:N")
    torch = sys.modules.get("torch")
    if found[1] is not None and torch is not None and torch.version.hip is not None:
        raise ValueError(
            f"the device is {device!r}, but this PyTorch is built for ROCm, which has no decoder"
        )
    if found[1] is None or found[2] is not None:
        return None if found[1] is None else int(found[2])
    return int(torch.cuda.current_device()) if torch is not None and torch.cuda.is_initialized() else 0
