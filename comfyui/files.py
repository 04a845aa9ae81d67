"""Reading model files, compressed or not, in place of ComfyUI's `load_torch_file`."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps

import comfy.model_management
import comfy.utils
import torch
from dit_kernels import ecf8

Tensors = dict[str, torch.Tensor]

# As in safetensors.
_MOST_HEADER_BYTES = 100_000_000
# Float32 counts because ComfyUI casts it to 16 bits.
_SHRINKING_TYPES = ("F32", "BF16", "F16", "F8_E4M3", "F8_E5M2")
_stays_compressed = ContextVar("stays_compressed", default=False)


@dataclass
class Header:
    """What a safetensors file holds. For a compressed one, what its original held."""

    is_compressed: bool = False
    metadata: dict[str, str] = field(default_factory=dict)
    total_bytes: int = 0
    shrinking_bytes: int = 0


def header_of(path: str) -> Header | None:
    """None for another kind of file or a damaged one, which ComfyUI then reads or reports."""
    if not path.lower().endswith((".safetensors", ".sft")):
        return None
    try:
        with open(path, "rb") as file:
            entries = json.loads(file.read(min(int.from_bytes(file.read(8), "little"), _MOST_HEADER_BYTES)))
        original = (entries.get("__metadata__") or {}).get("ditk.original_header")
        entries = entries if original is None else json.loads(original)
        header = Header(original is not None, entries.pop("__metadata__", None) or {})
        for entry in entries.values():
            start, end = entry["data_offsets"]
            header.total_bytes += end - start
            header.shrinking_bytes += (end - start) * (entry["dtype"] in _SHRINKING_TYPES)
    except (OSError, ValueError, LookupError, AttributeError, TypeError):
        return None
    return header


def is_worth_compressing(paths: list[str]) -> bool:
    """Not for files that are mostly integers, such as INT8 and 4-bit models, whose bits have no slack."""
    headers = [header for path in paths if (header := header_of(path)) is not None]
    shrinking = sum(header.shrinking_bytes for header in headers)
    return 4 * shrinking > sum(header.total_bytes for header in headers)


@contextmanager
def staying_compressed() -> Iterator[None]:
    """In here, the weights that ComfyUI reads from a safetensors file are compressed tensors."""
    token = _stays_compressed.set(True)
    try:
        yield
    finally:
        _stays_compressed.reset(token)


def teach_comfyui_our_format() -> None:
    """Lets all of ComfyUI's loaders read compressed files. They would take each tensor for a row of bytes."""
    stock = comfy.utils.load_torch_file

    @wraps(stock)
    def load_torch_file(
        ckpt: str,
        safe_load: bool = False,
        device: torch.device | None = None,
        return_metadata: bool = False,
        **others: object,
    ) -> object:
        header, keep = header_of(os.fsdecode(ckpt)), _stays_compressed.get()
        if header is None or not (header.is_compressed or keep):
            return stock(ckpt, safe_load=safe_load, device=device, return_metadata=return_metadata, **others)
        tensors = _read(ckpt, device or torch.device("cpu"), keep)
        return (tensors, header.metadata or None) if return_metadata else tensors

    comfy.utils.load_torch_file = load_torch_file


def _read(path: str, device: torch.device, keep_compressed: bool) -> Tensors:
    checkpoint, tensors = ecf8.Checkpoint(path), {}
    names = checkpoint.keys()
    bar = comfy.utils.ProgressBar(len(names))
    for name in names:
        comfy.model_management.throw_exception_if_processing_interrupted()
        # ComfyUI's kernels take scales and tables by their address.
        is_weight = name.endswith(".weight")
        read = checkpoint.get_weight if keep_compressed and is_weight else checkpoint.get_tensor
        tensors[name] = read(name).to(device)
        bar.update(1)
    return tensors
