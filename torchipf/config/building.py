"""Objects from plain configs, in which `_target_` names what to call.

This is Hydra's convention without its `instantiate`, which would evaluate interpolations in a
stored config, and cannot reach a file that is not installed.
"""

import copy
import importlib
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch import nn

from torchipf.config import FROM_DATA, resolve
from torchipf.filters import Filter
from torchipf.model import StateSpaceModel
from torchipf.model.tensors import check_choice, check_count

Config = Mapping[str, Any]

_REGISTERED_MODULES = ("torchipf", "torchipf.systems", "torchipf.nn")
_DEFAULT_FUNCTION = "model"


def build(config: Any, *arguments: Any) -> Any:
    """Call each `_target_`, innermost first, with the keys beside it and the list `_args_`.

    With `_partial_: true` the call is left to the receiver. `arguments` go to the outermost.
    """
    if isinstance(config, list):
        return [build(item) for item in config]
    if not isinstance(config, Mapping):
        return config
    keywords = {key: build(value) for key, value in config.items() if key != "_target_"}
    if "_target_" not in config:
        return keywords
    target = locate(config["_target_"])
    arguments = (*arguments, *keywords.pop("_args_", ()))
    if keywords.pop("_partial_", False):
        return partial(target, *arguments, **keywords)
    return target(*arguments, **keywords)


def build_system(
    config: Config, dtype: str | None = None, seed: int = 0, sensor_error: Config | None = None
) -> StateSpaceModel:
    """The model that a config of the group `system` describes, with one of `sensor_error` added.

    `seed` is that of its initial weights. While it is built, `dtype` is torch's default, so that
    the constants which its functions close over have that type too.
    """
    check_count("seed", seed, least=0)
    check_choice("dtype", dtype, (None, "float32", "float64"))
    if sensor_error and "_target_" not in sensor_error:
        raise ValueError(
            "sensor_error has settings, but no kind: give sensor_error=coloured or bias"
        )
    if FROM_DATA in config.values():
        raise ValueError(
            "the system takes its sizes from the data that it learns from: run torchipf fit or "
            "torchipf train, and give their checkpoint=FILE"
        )
    default = torch.get_default_dtype()
    try:
        torch.set_default_dtype(getattr(torch, dtype) if dtype else default)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            model = build(config)
    finally:
        torch.set_default_dtype(default)
    if not isinstance(model, StateSpaceModel):
        raise TypeError(
            f"the system {config.get('_target_')} gave a {type(model).__name__}, "
            "but must give a torchipf.StateSpaceModel"
        )
    model = model.to(getattr(torch, dtype)) if dtype else model
    return build(sensor_error, model) if sensor_error else model


def build_filter(config: Config, model: StateSpaceModel) -> Filter:
    """The filter that a config of the group `filter` describes. Its `bank` gets the model."""
    options = dict(config)
    bank = options.pop("bank", None)
    return build(options, model if bank is None else build(bank, model))


def locate(target: Any) -> Callable[..., Any]:
    """What `package.module.name`, `folder/file.py:name` or `file.py` (its `model`) refers to."""
    target = str(target)
    if place := file_and_name(target):
        file, name = place
        module = _import_file(file)
        if not callable(getattr(module, name, None)):
            raise ValueError(f"{file} defines no {name!r}. Name a function or class: {file}:NAME")
        found = getattr(module, name)
        return partial(copy.deepcopy, found) if isinstance(found, StateSpaceModel) else found
    try:
        return resolve(target)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(
            f"cannot find the _target_ {target!r}: {error}. "
            "Code that is not installed is named by its file, as my_model.py:Name"
        ) from None


def file_and_name(target: Any) -> tuple[str, str] | None:
    """The two halves of a target in a file, and None for one that is imported."""
    target = str(target)
    file, _, name = (f"{target}:" if target.endswith(".py") else target).rpartition(":")
    return (file, name or _DEFAULT_FUNCTION) if file.endswith(".py") else None


def same_target(stored: Any, given: Any) -> bool:
    """Whether two targets name one thing, however its file is spelled."""
    then, now = file_and_name(stored), file_and_name(given)
    if then is None or now is None:
        return stored == given
    return then[1] == now[1] and same_file(then[0], now[0])


def same_file(stored: str, given: str) -> bool:
    """Whether two paths lead to one file. If one leads nowhere from here, its name decides."""
    then, now = Path(stored).expanduser(), Path(given).expanduser()
    return then.samefile(now) if then.exists() and now.exists() else then.name == now.name


def _import_file(name: str) -> ModuleType:
    path = Path(name).expanduser().resolve()
    if not path.is_file():
        raise ValueError(f"cannot import {name}: there is no such file")
    return _execute(path, path.read_bytes(), torch.get_default_dtype())


@cache
def _execute(path: Path, source: bytes, dtype: torch.dtype) -> ModuleType:
    """Run a file once for each content and default dtype. Its neighbours are importable."""
    module = ModuleType(f"_torchipf_user_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    exec(compile(source, path, "exec"), vars(module))
    return module


def targets(config: Any) -> Iterator[Any]:
    """Every `_target_` in a config, at any depth."""
    if isinstance(config, Mapping):
        if "_target_" in config:
            yield config["_target_"]
        config = list(config.values())
    if isinstance(config, list):
        for item in config:
            yield from targets(item)


def registered_targets() -> set[str]:
    """What a checkpoint may call without being trusted: the exports, and their constructors."""
    names = set()
    for module in map(importlib.import_module, _REGISTERED_MODULES):
        for name in module.__all__:
            if callable(export := getattr(module, name)):
                names.add(f"{module.__name__}.{name}")
                names.update(
                    f"{module.__name__}.{name}.{key}"
                    for key, member in vars(export).items()
                    if isinstance(member, classmethod | staticmethod) and not key.startswith("_")
                )
    return names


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
