"""The filter that a command's `system=` or `checkpoint=` names."""

from typing import Any

from torchipf.commands.shared import given_settings
from torchipf.filters import Filter
from torchipf.training import checkpoints
from torchipf.training.building import build_filter, build_system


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
