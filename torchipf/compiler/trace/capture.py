"""All that a step depends on in one call: the key of its compiled loop, and the arguments.

A step is traced once, and not run again in each call. So a `Reach` searches what its code can read:
attributes, closures, globals and what they hold. The Python values are part of the key, and the
tensors are arguments. The code of torch, NumPy, torchipf and the standard library is taken not to
change. A `Capture` adds a recording of each function of the step's models.
"""

import dis
import functools
import gc
import inspect
import logging
import os
import sys
import sysconfig
import weakref
from collections import deque
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from itertools import filterfalse, islice
from pathlib import Path
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchipf.compiler.ir.graph import NotCompilable
from torchipf.compiler.trace.recording import Call, Recording
from torchipf.runtime.modes import readable

SIDE_EFFECT = "has a side effect: it changes a Python object, or keeps a tensor"
# A step must be searched whole. For the side effects of a model's function, a glance will do.
_MOST_OBJECTS, _GLANCE = 20_000, (500, 64)

_PLAIN = (bool, int, float, complex, str, bytes, type(None))
_CONTAINERS = (list, tuple, dict, set, frozenset, deque)
# Code that uses one of these may read any attribute.
_ANY_NAME = frozenset({"getattr", "vars", "__dict__", "attrgetter", "children", "modules"})
_CACHE = type(functools.cache(int))
_UNSET = object()
_STORES = ("_parameters", "_buffers", "_modules")
HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_OF_EVERY_MODULE = frozenset(vars(nn.Module())) - {"training"}
_NEVER_IN_A_STEP = frozenset(
    ["__init__", "__getstate__", "__setstate__", "__repr__", "_abc_impl", "extra_repr"]
)

_PACKAGES = ("torch", "numpy", "scipy", "torchipf")
_FOLDERS = tuple(
    f"{Path(file).parent}{os.sep}"
    for file in (torch.__file__, np.__file__, Path(__file__).parents[1])
)
_STANDARD = sysconfig.get_path("stdlib"), "<frozen "


class Recorded:
    """The mark of a model, whose functions a step calls through `replayed`.

    Each of those is run once in every call, which shows what it reads better than any search can.
    Its `derived_attribute` follows from the others, and is not searched.
    """

    derived_attribute = ""

    def recorded_calls(
        self, x: Tensor, inputs: Mapping[str, Tensor], jacobians: bool
    ) -> list[Call]:
        """Its functions, with arguments made from a state (1, n) and inputs (1, k)."""
        raise NotImplementedError

    def structure(self) -> tuple[Any, ...]:
        """What a step reads of it, other than through those functions."""
        raise NotImplementedError


class Reach:
    """A search from a module or a function, through at most so many objects and items of each.

    An attribute of a module counts if it is a tensor or a module, or if some code that was reached
    names it. So a log or a count that only `forward` keeps costs no compilation. A module may list
    in `outside_step` what counts only if a user's code names it.

    Attributes:
        values: all that was found but the entries of floating-point tensors. They are hashable.
        tensors, models: in an order that equal `values` guarantee.
        has_user_code: whether any function that was reached is not a library's.
        names: the attributes and globals that such functions name.
        is_complete: whether the search ended within its limits.
    """

    def __init__(self, root: Any, most_objects: int, most_items: int | None = None) -> None:
        self.values: list[Any] = []
        self.tensors: list[Tensor] = []
        self.models: list[Recorded] = []
        self.has_user_code = False
        self._most_items, self.names = most_items, set[str]()
        self._seen: dict[int, tuple[int, Any]] = {}
        self._changeable: list[Any] = []
        self._fields: list[tuple[Any, dict[str, Any]]] = []  # Of classes, and in slots.
        self._globals: list[tuple[dict[str, Any], frozenset[str]]] = []
        # Attributes that count once they are named, and whether `_ANY_NAME` names them too.
        self._waiting: list[tuple[dict[str, Any], bool]] = []
        self._closed_models: list[Any] = []
        self._pending = deque([root])
        while self._pending and len(self._seen) < most_objects:
            self._visit(self._pending.popleft())
            if not self._pending and self.has_user_code:
                self._follow_names()
        self.is_complete = not self._pending

    def undoer(self) -> Callable[[], None]:
        """A function that restores attributes, globals, lists and dicts, and empties caches."""
        cells = [(x, gc.get_referents(x)) for x in self._changeable if isinstance(x, CellType)]
        lists = [(x, list(x)) for x in self._changeable if isinstance(x, list | deque)]
        dicts = [(x, dict(x), None) for x in self._changeable if isinstance(x, dict)]
        scopes = [(x, dict(x), names) for x, names in self._globals]
        caches = [(x, x.cache_info().misses) for x in self._changeable if isinstance(x, _CACHE)]

        def undo() -> None:
            for cache, misses in caches:
                if cache.cache_info().misses != misses:
                    cache.cache_clear()
            for owner, fields in self._fields:
                _restore(owner, fields)
            for cell, content in cells:
                if content:
                    cell.cell_contents = content[0]
            for sequence, items in lists:
                if list(map(id, sequence)) != list(map(id, items)):
                    sequence.clear()
                    sequence.extend(items)
            for mapping, entries, names in (*dicts, *scopes):
                for name in {*mapping, *entries} if names is None else names:
                    if name not in entries:
                        mapping.pop(name, None)
                    elif name not in mapping or mapping[name] is not entries[name]:
                        mapping[name] = entries[name]

        return undo

    def _visit(self, value: Any) -> None:
        if type(value) in _PLAIN:
            self.values.append(value)
        elif id(value) in self._seen:  # It matters whether two attributes are one object.
            self.values.append((id, self._seen[id(value)][0]))
        else:
            self._seen[id(value)] = len(self._seen), value
            self.values.append(type(value))
            self._open(value)

    def _open(self, value: Any) -> None:
        if isinstance(value, Tensor):
            self.tensors.append(value)
            fixed = self._most_items is None and not value.is_floating_point() and readable(value)
            self.values.append((value.shape, value.dtype, fixed and value.cpu().numpy().tobytes()))
        elif isinstance(value, Recorded):
            self.models.append(value)
            self.values.append(value.structure())
            self._closed_models.append(value)
        elif isinstance(value, nn.Module):
            self._open_module(value)
        elif isinstance(value, _CONTAINERS):
            items = value.items() if isinstance(value, dict) else zip(value)
            self.values.append(len(value))
            self._pending.extend(x for item in islice(items, self._most_items) for x in item)
            self._changeable.append(value)
            if type(value) not in _CONTAINERS:
                self._open_attributes(value)
        elif isinstance(value, FunctionType):
            self._open_function(value)
        elif isinstance(value, np.ndarray | np.generic):
            small = self._most_items is None or value.size <= self._most_items
            self.values.append((value.shape, value.dtype, small and value.tobytes()))
        elif isinstance(value, type):
            self.values.append(value)
            self._follow(self._of_class(value))
        elif isinstance(value, ModuleType):
            self.values.append(value)
            if value.__name__.partition(".")[0] not in _PACKAGES:
                self._waiting.append((dict(vars(value)), False))
                if not is_library_file(getattr(value, "__file__", None) or _FOLDERS[0]):
                    self._changeable.append(vars(value))
        elif isinstance(value, weakref.ref):
            self._pending.append(value())
        elif isinstance(value, _CACHE) and isinstance(inspect.unwrap(value), FunctionType):
            self._pending.append(value.__wrapped__)
            if not is_library_file(inspect.getfile(inspect.unwrap(value))):
                self.values.append(value.cache_info().misses)
                self._changeable.append(value)
        elif isinstance(value, MethodType | functools.partial | property | CellType):
            self._pending.extend(x for x in gc.get_referents(value) if x is not type(value))
            self._changeable.append(value)
        elif isinstance(value, staticmethod | classmethod):
            self._pending.append(value.__func__)
        elif not (isinstance(value, logging.Logger) or self._open_attributes(value)):
            # Such as a dtype, a slice or a built-in function.
            self.values.append(value if isinstance(value, Hashable) else repr(value))

    def _open_attributes(self, value: Any) -> bool:
        """Whether it can have any."""
        slots = [name for kind in type(value).__mro__ for name in vars(kind).get("__slots__", ())]
        fields = {name: getattr(value, name, _UNSET) for name in slots if name[:2] != "__"}
        self._fields.append((value, fields))
        self._follow(fields)
        self._pending.append(type(value))
        if isinstance(attributes := getattr(value, "__dict__", None), dict):
            self._follow(attributes)
            self._changeable.append(attributes)
        return bool(slots) or isinstance(attributes, dict)

    def _of_class(self, kind: type) -> dict[str, Any]:
        """Its and its bases' attributes that no library defines. `super()` finds hidden ones."""
        found: dict[str, Any] = {}
        for base in filterfalse(_is_library_class, kind.__mro__):
            self._fields.append((base, dict(vars(base))))
            for name, value in vars(base).items():
                if name not in _NEVER_IN_A_STEP and (name[:2] != "__" or callable(value)):
                    found[name] = (found[name], value) if name in found else value
        return found

    def _open_function(self, function: FunctionType) -> None:
        self.values.append(code := function.__code__)
        self._pending.extend(function.__closure__ or ())  # A decorator may hold a user's function.
        if is_library_file(code.co_filename):
            return
        (names, imports), scope = _globals_of(code), function.__globals__
        self.has_user_code = True
        self.names |= _names_in(code)
        self._globals.append((scope, names))
        self._follow({name: scope[name] for name in sorted(names) if name in scope})
        if imports:  # By its last name, a module is found whether or not the import is relative.
            loaded = sorted(
                name for name in list(sys.modules) if name.rpartition(".")[2] in imports
            )
            self._follow({name: sys.modules[name] for name in loaded})
        self._pending.extend((function.__defaults__, function.__kwdefaults__, vars(function)))

    def _open_module(self, module: nn.Module) -> None:
        own = vars(module)
        attributes = self._of_class(type(module)) | {
            name: value for name, value in own.items() if name not in _OF_EVERY_MODULE
        }
        attributes |= {name: own[name] for name in HOOKS if own[name]}
        for store in _STORES:
            attributes |= own[store]
        self._changeable += [own, *[own[store] for store in _STORES]]

        outside = getattr(type(module), "outside_step", ())
        self._waiting.append(({n: attributes.pop(n) for n in outside if n in attributes}, False))
        if isinstance(module, Recorded):
            attributes.pop(module.derived_attribute, None)
            self._pending.extend([*module.parameters(), *module.buffers()])
        else:
            used = _library_names(type(module).__mro__)
            counted = [n for n, x in attributes.items() if n in used or _always_counts(n, x)]
            self._follow({name: attributes.pop(name) for name in counted})
        self._waiting.append((attributes, True))

    def _follow(self, attributes: Mapping[str, Any]) -> None:
        self.values.append(tuple(attributes))
        self._pending.extend(attributes.values())

    def _follow_names(self) -> None:
        """Only a user's code can read more of a model than its recorded functions."""
        while self._closed_models:
            self._open_module(self._closed_models.pop())
        any_name = not self.names.isdisjoint(_ANY_NAME)
        for attributes, is_open in self._waiting:
            named = attributes.keys() if any_name and is_open else attributes.keys() & self.names
            self._follow({name: attributes.pop(name) for name in sorted(named)})


def _always_counts(name: str, value: Any) -> bool:
    return isinstance(value, Tensor | nn.Module) or name in HOOKS or name.startswith("__")


def _restore(owner: Any, fields: Mapping[str, Any]) -> None:
    """Put back the attributes of a class, or the slots of an object."""
    kind = type if isinstance(owner, type) else object
    now = dict(vars(owner)) if kind is type else {n: getattr(owner, n, _UNSET) for n in fields}
    for name, value in now.items():
        earlier = fields.get(name, _UNSET)
        if value is not earlier and earlier is _UNSET:
            kind.__delattr__(owner, name)
        elif value is not earlier:
            kind.__setattr__(owner, name, earlier)


def is_library_file(file: str) -> bool:
    return file.startswith(_FOLDERS) or (file.startswith(_STANDARD) and "-packages" not in file)


@functools.lru_cache(1024)
def _is_library_class(kind: type) -> bool:
    home = sys.modules.get(kind.__module__)
    file = getattr(home, "__file__", None)
    if file is None:  # It is built in, or was typed at a prompt.
        return kind.__module__.partition(".")[0] in (*sys.stdlib_module_names, *_PACKAGES)
    return is_library_file(file)


@functools.lru_cache(1024)
def _library_names(lineage: tuple[type, ...]) -> frozenset[str]:
    """The attributes that the library's own bases of a module define or use."""
    names = set[str]()
    for base in filter(_is_library_class, lineage):
        names.update(vars(base))
        for member in () if base is nn.Module else vars(base).values():
            function = inspect.unwrap(getattr(member, "fget", None) or member)
            if isinstance(function, FunctionType):
                names |= _names_in(function.__code__)
    return frozenset(names)


@functools.lru_cache(4096)
def _names_in(code: CodeType) -> frozenset[str]:
    """Strings too, which `getattr` may be given."""
    inner = [_names_in(each) for each in code.co_consts if isinstance(each, CodeType)]
    strings = [each for each in code.co_consts if isinstance(each, str) and each.isidentifier()]
    return frozenset(code.co_names).union(strings, *inner)


@functools.lru_cache(4096)
def _globals_of(code: CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that the code uses, and the last names of the modules that it may import."""
    names, imports = set[str](), set[str]()
    for step in dis.get_instructions(code):
        if step.opname.endswith("_GLOBAL") or step.opname == "LOAD_NAME":
            names.add(step.argval)
        elif step.opname in ("IMPORT_NAME", "IMPORT_FROM"):
            imports.update(step.argval.split("."))
        elif isinstance(step.argval, CodeType):
            inner = _globals_of(step.argval)
            names, imports = names | inner[0], imports | inner[1]
    return _names_in(code) if "globals" in names else frozenset(names), frozenset(imports)


@dataclass(frozen=True)
class Capture:
    """What the `owner`'s step can `reach`, and a recording of each of the `calls` to its models.

    A function of a further model that could not be recorded is `refused`, by its source and with
    the reason. That matters only if the step calls it.
    """

    owner: nn.Module
    reach: Reach
    calls: list[Call]
    recordings: list[Recording]
    refused: list[tuple[Any, str]]

    @staticmethod
    def of(owner: nn.Module, x: Tensor, inputs: Mapping[str, Tensor], jacobians: bool) -> "Capture":
        """From one state (1, n) and its inputs (1, k). Raises NotCompilable."""
        reach = Reach(owner, _MOST_OBJECTS)
        capture = Capture(owner, reach, [], [], [])
        if not reach.is_complete:
            raise NotCompilable(f"the step can reach more than {_MOST_OBJECTS:,} Python objects")
        several = len(reach.models) > 1
        paths = {id(module): path for path, module in owner.named_modules()} if several else {}
        for model in reach.models:
            prefix = f"{paths[id(model)]}." if id(model) in paths else ""
            for call in model.recorded_calls(x, inputs, jacobians or reach.has_user_code):
                try:
                    capture.recordings.append(
                        _recorded(call := call._replace(name=prefix + call.name))
                    )
                    capture.calls.append(call)
                except NotCompilable as reason:
                    if not several:
                        raise
                    capture.refused.append((call.source, str(reason)))
        return capture

    @functools.cached_property
    def key(self) -> object:
        """Two captures have the same key if the same compiled loop serves both."""
        recorded = [recording.key for recording in self.recordings]
        return _token((*self.reach.values, *recorded, *[reason for _, reason in self.refused]))

    @property
    def numbers(self) -> list[float]:
        return [number for recording in self.recordings for number in recording.numbers]

    def again(self, shift: float = 0) -> "Capture":
        """With fresh recordings, whose arguments are moved by `shift`."""
        return replace(self, recordings=[call.recorded(shift) for call in self.calls])

    def has_changed(self) -> bool:
        """Whether anything that the step can reach has changed since."""
        then, now = self.reach, Reach(self.owner, _MOST_OBJECTS)
        return (now.values, [*map(id, now.tensors)]) != (then.values, [*map(id, then.tensors)])


@functools.lru_cache(256)
def _token(key: Any) -> object:
    """A stand-in for a long key, which is then quick to compare."""
    return object()


def _recorded(call: Call) -> Recording:
    """A first call may fill a cache of its own. After that it must leave no trace."""
    try:
        if not call.args:
            return call.recorded()
        after = Reach(call.function, *_GLANCE)
        for _ in range(2):
            before, recording, after = after, call.recorded(), Reach(call.function, *_GLANCE)
            reachable = set(map(id, after.tensors))
            kept = any(id(recording.tensors[slot]) in reachable for slot in recording.varying)
            if before.values == after.values and not kept:
                return recording
    except Exception as error:  # Eager torch tells the user, if it is an error there.
        raise NotCompilable(f"{call.name} fails for a batch of one, with {error!r}") from None
    raise NotCompilable(f"{call.name} {SIDE_EFFECT}")
