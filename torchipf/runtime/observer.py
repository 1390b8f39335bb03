"""Watching what a function does with its tensors."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchipf.runtime.internals import address

READS = ("__bool__", "__float__", "__int__", "__index__", "item", "allclose", "equal")
# These take no more than a shape, a type and a device from any argument after the first.
_CONFORMING = ("to", "type_as", "expand_as", "view_as", "reshape_as")


class Watcher(TorchFunctionMode):
    """Sees each call of torch, and each way out of torch, such as to NumPy or a list."""

    ways_out = frozenset({"numpy", "__array__", "__dlpack__", "tolist"})

    def leaving(self, way: str, tensor: Tensor) -> None:
        """Told before a tensor's values leave torch."""

    def call(self, name: str, function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        return function(*args, **kwargs)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in self.ways_out:
            self.leaving(name, args[0])
        return self.call(name, func, args, kwargs or {})


class Observer(Watcher):
    """Notes what a function does, and which tensors it derives from the `sources`.

    Attributes:
        branches: whether it read a value, as a loop that runs until it converges does.
        exits: whether it went through NumPy or a list.
        tracked: the tensors that it used and that require gradients.
    """

    def __init__(self, *sources: Tensor) -> None:
        super().__init__()
        self.branches = self.exits = False
        self.tracked: list[Tensor] = []
        # By storage, which views share. Each tensor is kept, so that its address is not reused.
        self._derived = {address(source): source for source in sources}

    def derives(self, tensor: Tensor) -> bool:
        return address(tensor) in self._derived

    def leaving(self, way: str, tensor: Tensor) -> None:
        self.exits = True

    def call(self, name: str, function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        result = function(*args, **kwargs)
        self.branches |= name in READS
        used = tensors_among((args, kwargs))
        self.tracked += [tensor for tensor in used if tensor.requires_grad]
        if name.endswith("_like") or name.startswith("new_") or name == "broadcast_tensors":
            return result
        if any(map(self.derives, used[:1] if name in _CONFORMING else used)):
            for tensor in tensors_among(args[0] if name == "__setitem__" else result):
                self._derived[address(tensor)] = tensor
        return result


def swapped(arguments: Any, swap: Callable[[Tensor], Any]) -> Any:
    """The arguments of a torch function, with `swap` of each tensor among them."""
    if isinstance(arguments, Tensor):
        return swap(arguments)
    if type(arguments) is dict:
        return {name: swapped(value, swap) for name, value in arguments.items()}
    if type(arguments) in (list, tuple):
        return type(arguments)([swapped(value, swap) for value in arguments])
    return arguments


def tensors_among(arguments: Any) -> list[Tensor]:
    """Unlike in a tree, an object among a function's arguments is not looked into."""
    found: list[Tensor] = []
    swapped(list(arguments) if isinstance(arguments, tuple) else arguments, found.append)
    return found
