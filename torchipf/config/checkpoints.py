"""Checkpoints: tensors and plain values only, and no code but the package's own."""

import io
import pickle
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from torchipf.config.building import (
    Config,
    build_filter,
    build_system,
    file_and_name,
    registered_targets,
    same_target,
    targets,
)
from torchipf.files import atomic_output
from torchipf.files.errors import FileError, accessing
from torchipf.filters import Filter

# Lightning's checkpoint holds {"version": ..., "config": ...} under this key.
KEY = "torchipf"
VERSION = 1


def load_filter(
    path: str | Path, *, trust: bool = False, system: str | Path | None = None
) -> Filter:
    """The trained filter in a checkpoint of `torchipf fit` or `train`, on the CPU, in eval mode.

    Args:
        path: a `best.ckpt` or `last.ckpt`. It is read with `weights_only=True`.
        trust: let the stored config call anything, such as a model in your own file. Otherwise
            only what `torchipf`, `torchipf.systems` and `torchipf.nn` export is called.
        system: where your model's file is now, as `FILE.py` or `FILE.py:NAME`. It needs no trust.
    """
    own = None if system is None else {"_target_": str(system)}
    return restore_filter(read_checkpoint(path), trust, own)


def named_filter(config: Config, given: Sequence[str]) -> tuple[Filter, dict[str, Any]]:
    """The filter of `system=` or `checkpoint=`, and the `data` settings that a checkpoint stores.

    The keys that were `given` on the command line win over a checkpoint's.
    """
    system, dtype = config.get("system"), config["dtype"]
    if config["checkpoint"] is None:
        if system is None:
            raise ValueError("no model: give checkpoint=FILE, system=NAME or system=FILE.py")
        model = build_system(system, dtype, config["seed"], config.get("sensor_error"))
        return build_filter(config["filter"], model).eval(), {}
    if config.get("sensor_error"):
        raise ValueError("a checkpoint brings its own sensor_error. Give one to fit or train")
    checkpoint = read_checkpoint(config["checkpoint"])
    filter = restore_filter(checkpoint, config["trust"], system, dtype)
    if any(key.partition(".")[0] == "filter" and key != "filter.fuse" for key in given):
        filter = build_filter(config["filter"], filter.model)
    elif "filter.fuse" in given:
        filter.fuse = config["filter"]["fuse"]
    return filter.eval(), checkpoint[KEY]["config"].get("data", {})


def write_checkpoint(path: Path, filter: Filter, config: Config) -> None:
    """The weights alone, under the names that they have in Lightning's checkpoints."""
    stamp = {"version": VERSION, "config": config}
    save({"state_dict": filter.state_dict(prefix="filter."), KEY: stamp}, path)


def save(checkpoint: dict[str, Any], path: str | Path) -> None:
    # Torch's own writer would report a full disk as an unexpected position in the file.
    torch.save(checkpoint, content := io.BytesIO())
    with atomic_output(path) as temporary:
        temporary.write_bytes(content.getbuffer())


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    with accessing(path, "read") as source, source.open("rb") as file:
        try:
            checkpoint = torch.load(file, map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError, OSError, EOFError, LookupError, ValueError):
            raise FileError(
                f"{path} is no checkpoint, is damaged, or holds more than tensors and plain values"
            ) from None
    stamp = checkpoint.get(KEY) if isinstance(checkpoint, dict) else None
    if not isinstance(stamp, dict) or not isinstance(stamp.get("version"), int):
        raise FileError(f"{path} is no checkpoint of torchipf")
    if stamp["version"] > VERSION:
        raise FileError(
            f"{path} has the format version {stamp['version']}, but this torchipf reads up to "
            f"{VERSION}. Upgrade torchipf"
        )
    return checkpoint


def restore_filter(
    checkpoint: dict[str, Any], trust: bool, system: Config | None = None, dtype: str | None = None
) -> Filter:
    """A checkpoint's filter. `system` and `dtype` are the caller's, in place of the stored ones."""
    config = checkpoint[KEY].get("config") or {}
    if "system" not in config or "filter" not in config:
        raise FileError(
            "the checkpoint stores no system and filter to build. Build them yourself, and use "
            "FilterModule.load_from_checkpoint(path, filter=...)"
        )
    stored = dict(config["system"])
    if system is not None:
        # The same file in another place keeps the arguments that it was trained with.
        target = stored.pop("_target_", None)
        moved = file_and_name(target) and same_target(target, system.get("_target_"))
        stored = {k: v for k, v in stored.items() if k not in system} if moved else {}
    sensor_error = config.get("sensor_error")
    _check_targets([stored, config["filter"], sensor_error or {}], trust, stored.get("_target_"))
    weights = {key.removeprefix("filter."): v for key, v in checkpoint["state_dict"].items()}
    if dtype is None and any(value.dtype == torch.float64 for value in weights.values()):
        dtype = "float64"
    model = build_system({**stored, **(system or {})}, dtype, sensor_error=sensor_error)
    filter = build_filter(config["filter"], model)
    try:
        filter.load_state_dict(weights)
    except RuntimeError as error:
        raise FileError(f"the model has changed since the checkpoint was saved. {error}") from None
    return filter.eval()


def _check_targets(stored: list[Config], trust: bool, system: Any) -> None:
    """Refuse to run foreign code without trust, or a file that is not where it was."""
    foreign = sorted(set(map(str, targets(stored))) - registered_targets())
    _, name = file_and_name(system) or (None, "model")
    offer = f"name your model's file with system=PATH{'' if name == 'model' else f':{name}'}"
    if foreign and not trust:
        raise FileError(
            f"the checkpoint would run {', '.join(foreign)}, which is not part of torchipf. "
            f"If you trust it, pass trust=true, or {offer}"
        )
    for file, _ in filter(None, map(file_and_name, foreign)):
        if not Path(file).expanduser().is_file():
            raise FileError(
                f"the checkpoint needs {file}, which is not there from {Path.cwd()}. "
                f"Work in the folder where it was trained, or {offer}"
            )
