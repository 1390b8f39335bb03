"""Whether a call changes the Python objects around it, which a compiled loop would not do."""

import functools
import gc
import types
from collections import deque
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any

import numpy as np
from torch import Tensor, nn

_PLAIN = (int, float, str, bool, type(None))
_MOST_OBJECTS, _MOST_ITEMS = 500, 64
_OF_EVERY_MODULE = frozenset(vars(nn.Module())) - {
    "_modules",
    "_buffers",
    "_forward_hooks",
    "_forward_pre_hooks",
}


def surroundings(function: Callable[..., Any]) -> tuple[list[Any], set[int]]:
    """The numbers and lengths that a function can reach, and the ids of the tensors."""
    values: list[Any] = []
    tensors, seen, pending = set[int](), set[int](), deque([function])
    while pending and len(seen) < _MOST_OBJECTS:
        value = pending.popleft()
        if type(value) in _PLAIN:
            values.append(value)
        elif isinstance(value, Tensor):
            tensors.add(id(value))
        elif id(value) not in seen:
            seen.add(id(value))
            if isinstance(value, list | tuple | dict | set | deque):
                values.append(len(value))
            elif isinstance(value, np.ndarray) and value.size <= _MOST_ITEMS:
                values.append(value.tobytes())
            pending.extend(_neighbours(value))
    return values, tensors


def _neighbours(value: Any) -> Iterable[Any]:
    if isinstance(value, nn.Module):
        own = [item for name, item in vars(value).items() if name not in _OF_EVERY_MODULE]
        return [type(value).forward, *own]
    if isinstance(value, list | tuple | dict):
        return islice(value.values() if isinstance(value, dict) else value, _MOST_ITEMS)
    if isinstance(value, types.MethodType):
        return value.__self__, value.__func__
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.CellType):
        return gc.get_referents(value)
    if isinstance(value, type | types.ModuleType) or _is_library(value):
        return ()
    if isinstance(value, types.FunctionType):
        named = [
            value.__globals__[name] for name in value.__code__.co_names if name in value.__globals__
        ]
        return [*named, *(value.__closure__ or ()), value.__defaults__, vars(value)]
    return getattr(value, "__dict__", {}).values()


def _is_library(value: Any) -> bool:
    home = value.__module__ if isinstance(value, types.FunctionType) else type(value).__module__
    return str(home).partition(".")[0] in ("torch", "numpy", "logging", "inspect")
