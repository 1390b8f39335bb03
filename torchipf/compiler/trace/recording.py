"""One real call of a model's function, written down.

Every compiled call starts with one, so whatever the function reads is read anew. The operations
make the key of the compiled loop. The tensors and the Python numbers are its arguments.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchipf.runtime import modes, trees
from torchipf.runtime.internals import lookup, unvalidated
from torchipf.runtime.observer import Watcher, tensors_among

_DispatchMode: Any = lookup("utils._python_dispatch.TorchDispatchMode", object)
_ALIAS = lookup("ops.aten.alias.default")


def _also_in_place(names: str) -> set[str]:
    return {f"{name}{suffix}" for name in names.split() for suffix in ("", "_")}


# In these, a Python number is data. In any other operator it is part of the key.
_ARITHMETIC = _also_in_place(
    "add sub rsub mul div remainder fmod lt le gt ge eq ne clamp clamp_min clamp_max fill "
    "masked_fill lerp full full_like new_full scalar_tensor"
)
# In these, whole numbers that depend on neither the state nor an input become fixed indices.
INDEXING = _also_in_place(
    "index index_select gather take index_put _index_put_impl scatter scatter_add"
)
_BUILDERS = {"tensor", "as_tensor", "asarray", "new_tensor"}


class Slot(int):
    """A tensor's place in a recording."""

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and int.__eq__(self, other)

    __hash__ = int.__hash__


class Number(Slot):
    """A Python number's place in a recording."""


class Operation(NamedTuple):
    op: Any
    args: tuple[Any, ...]
    kwargs: tuple[tuple[str, Any], ...]
    results: Any
    differentiated: bool


class Recording(_DispatchMode):
    """The `operations` of function(*args, **kwargs), on `tensors`, the first of them `given`."""

    def __init__(
        self, function: Callable[..., Any], args: Any, kwargs: Mapping[str, Tensor]
    ) -> None:
        super().__init__()
        self.tensors: list[Tensor] = []
        self.numbers: list[float] = []
        self.operations: list[Operation] = []
        self.captured: list[Slot] = []
        self.exits: list[tuple[str, Slot]] = []
        self.detaching = False
        self._slots: dict[int, Slot] = {}
        self._fixed: list[Any] = []
        self.given = [self.slot(x) for x in (*args, *kwargs.values())]
        self.varying = set(self.given)

        # Validation would read values. A bad parameter shows as NaN instead.
        with unvalidated():
            if self.given or not isinstance(function, nn.Module):
                with _Outside(self), self:
                    result = function(*args, **kwargs)
            else:  # It takes no state, and all that it reads is its own.
                result = function()
                for x in (*function.parameters(), *function.buffers()):
                    self.slot(x)
        results, self.structure = trees.flatten(result)
        self.results = [self.slot(x, made=not self.given) for x in results]
        # A constant noise is most often positive, which spares a step its care for exact sensors.
        constants = () if self.given else self.results
        self.positive = tuple(slot for slot in constants if (self.tensors[slot] > 0).all())
        seen = (self.tensors[slot] for slot in (*self.captured, *self.results))
        outside = tuple((x.shape, x.dtype) for x in seen)
        written: list[Any] = [self.operations, self.exits, self._fixed, self.results, kwargs]
        self.key = *[tuple(part) for part in written], outside, self.positive, self.structure

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Or entering the mode would import the whole of torch.compile.

    def slot(self, tensor: Tensor, made: bool = False) -> Slot:
        slot = self._slots.get(id(tensor))
        if slot is None:
            slot = self._slots[id(tensor)] = Slot(len(self.tensors))
            self.tensors.append(tensor)
            if not made:
                self.captured.append(slot)
        return slot

    def _written(
        self, value: Any, found: list[Slot], made: bool = False, data: bool = False
    ) -> Any:
        if isinstance(value, Tensor):
            found.append(slot := self.slot(value, made))
            return slot
        if isinstance(value, list | tuple):
            return tuple([self._written(item, found, made) for item in value])
        if data and type(value) in (int, float) and value not in (0, 1):
            self.numbers.append(value)
            self._fixed.append(type(value))
            return Number(len(self.numbers) - 1)
        return "nan" if value != value else value

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, op._opname
        read: list[Slot] = []
        made: list[Slot] = []
        data = name in _ARITHMETIC
        written = tuple([self._written(arg, read, data=data) for arg in args])
        options = tuple([(key, self._written(arg, read)) for key, arg in kwargs.items()])
        result = op(*args, **kwargs)
        if name in INDEXING:
            fixed = [self.tensors[slot] for slot in read[1:] if slot not in self.varying]
            self._fixed += [x.cpu().numpy().tobytes() for x in fixed if not x.is_floating_point()]
        results = (
            self._written(result, made, True) if isinstance(result, Tensor | list | tuple) else None
        )
        if name == "detach" and not self.detaching:
            op = _ALIAS  # Autograd's own copy of a tensor that it saves.
        self.operations.append(Operation(op, written, options, results, torch.is_grad_enabled()))
        if not self.varying.isdisjoint(read):
            self.varying.update(made)
        return result


class _Outside(Watcher):
    """Sees the ways out of torch, which never reach an operator."""

    ways_out = Watcher.ways_out | {"data_ptr", "__repr__", "__format__", "register_hook"}

    def __init__(self, recording: Recording) -> None:
        super().__init__()
        self.recording = recording

    def leaving(self, way: str, tensor: Tensor) -> None:
        self.recording.exits.append((way, self.recording.slot(tensor)))

    def call(self, name: str, function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        if name in _BUILDERS:  # They read the tensors in a list as numbers.
            for tensor in tensors_among([a for a in args if isinstance(a, list | tuple)]):
                self.leaving(name, tensor)
        if name == "__get__":
            name = getattr(getattr(function, "__self__", None), "__name__", "")
        self.recording.detaching = name in ("detach", "detach_", "data", "tensor", "new_tensor")
        return function(*args, **kwargs)


class Call(NamedTuple):
    """A model's `function`, with the arguments of one batch element.

    A step asks for it by its `source`, and a message calls it by its `name`.
    """

    name: str
    source: Any
    function: Callable[..., Any]
    args: tuple[Tensor, ...]
    kwargs: Mapping[str, Tensor]

    def recorded(self, shift: float = 0) -> Recording:
        def fresh(x: Tensor) -> Tensor:
            if not x.is_floating_point():
                return x.clone()
            return (x.detach().clone().requires_grad_() + shift) * (1 + shift)

        with modes.undisturbed(), torch.enable_grad():
            return Recording(self.function, *trees.transform(fresh, (self.args, dict(self.kwargs))))
