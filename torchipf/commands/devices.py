"""The device that a command runs on."""

import torch
from torch import nn


def checked_device(name: object) -> torch.device:
    """The device of a `device=` setting, with its index."""
    try:
        return torch.empty(1, device=str(name)).device
    except (AssertionError, ImportError, RuntimeError):
        raise ValueError(f"device is {name!r}, which torch cannot use here") from None


def check_dtype(module: nn.Module, device: torch.device) -> None:
    held = (*module.parameters(), *module.buffers())
    if device.type == "mps" and any(tensor.dtype == torch.float64 for tensor in held):
        raise ValueError("Apple's GPU has no float64. Give dtype=float32, or use the CPU")


def move(module: nn.Module, name: object) -> None:
    """Put a model or a filter on the device of a `device=` setting."""
    device = checked_device(name)
    check_dtype(module, device)
    module.to(device)


def described(device: torch.device) -> str:
    if device.type == "cuda":
        return f"{device} ({torch.cuda.get_device_name(device)})"
    return str(device)
