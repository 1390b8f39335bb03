"""Reading a command's settings: as plain values, as a filter and as a device."""

from collections.abc import Iterator
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf
from torch import nn

from torchipf.config import checkpoints
from torchipf.config.building import build_filter, build_system
from torchipf.filters import Filter


def plain(cfg: DictConfig) -> dict[str, Any]:
    """The config as dicts and lists, with every interpolation resolved."""
    settings: Any = OmegaConf.to_container(cfg, resolve=True, throw_on_missing=True)
    return settings


def leaves(config: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each value of a nested config, with its dotted key."""
    for key, value in config.items():
        if isinstance(value, dict):
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def given_settings() -> list[str]:
    """The keys that the command line sets."""
    return [item.lstrip("+~").partition("=")[0] for item in HydraConfig.get().overrides.task]


def named_filter(config: dict[str, Any]) -> tuple[Filter, dict[str, Any]]:
    """The filter, and the `data` settings that a checkpoint stores. The command line wins."""
    system, dtype = config.get("system"), config["dtype"]
    if config["checkpoint"] is None:
        if system is None:
            raise ValueError("no model: give checkpoint=FILE, system=NAME or system=FILE.py")
        model = build_system(system, dtype, config["seed"], config.get("sensor_error"))
        return build_filter(config["filter"], model).eval(), {}
    if config.get("sensor_error"):
        raise ValueError("a checkpoint brings its own sensor_error. Give one to fit or train")
    checkpoint = checkpoints.read_checkpoint(config["checkpoint"])
    filter = checkpoints.restore_filter(checkpoint, config["trust"], system, dtype)
    if was_given("filter", but="filter.fuse"):
        filter = build_filter(config["filter"], filter.model)
    elif was_given("filter.fuse"):
        filter.fuse = config["filter"]["fuse"]
    return filter.eval(), checkpoint[checkpoints.KEY]["config"].get("data", {})


def was_given(key: str, but: str | None = None) -> bool:
    """Whether the command line sets this key, or one within it."""
    return any(f"{given}.".startswith(f"{key}.") for given in given_settings() if given != but)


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
