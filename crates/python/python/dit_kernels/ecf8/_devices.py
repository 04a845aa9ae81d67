"""The devices on which compressed weights can be decoded."""

import torch


def is_rocm() -> bool:
    """PyTorch's builds for AMD's GPUs call them "cuda" too."""
    return torch.version.hip is not None


def has_decoder(device: torch.device) -> bool:
    return bool(device.type == "cpu" or (device.type == "cuda" and not is_rocm()))


def platform_of(device: torch.device) -> str:
    return "ROCm" if device.type == "cuda" else f'the device "{device.type}"'
