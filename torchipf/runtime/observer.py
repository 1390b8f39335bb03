"""Watching what a function does with its tensors, without changing it."""

from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchipf.runtime.internals import address

EXITS = ("numpy", "__array__", "tolist")
_READS = ("__bool__", "__float__", "__int__", "__index__", "item", "allclose", "equal")
# These take no more than a shape, a type and a device from any argument after the first.
_CONFORMING = ("to", "type_as", "expand_as", "view_as", "reshape_as")


class Observer(TorchFunctionMode):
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

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, result = getattr(func, "__name__", ""), func(*args, **kwargs or {})
        self.branches |= name in _READS
        self.exits |= name in EXITS
        used = list(_tensors([args, list((kwargs or {}).values())]))
        self.tracked += [tensor for tensor in used if tensor.requires_grad]
        if name.endswith("_like") or name.startswith("new_") or name == "broadcast_tensors":
            return result
        if any(map(self.derives, used[:1] if name in _CONFORMING else used)):
            for tensor in _tensors(args[0] if name == "__setitem__" else result):
                self._derived[address(tensor)] = tensor
        return result


def _tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _tensors(item)
