"""A trial call of each part of a model, to catch what would otherwise be silently wrong."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchipf.model.derivatives import leaves
from torchipf.model.noise import ConstantNoise
from torchipf.model.parts import Map, NoiseSource, Part
from torchipf.model.tensors import Inputs

_EXITS = ("numpy", "__array__", "tolist")
_REWRITE = (
    "Write it with torch operations. Without them, only a filter that needs no Jacobian can run "
    "it, under torch.no_grad(); an EKF also can if the function has a `jacobian` attribute"
)


class _Watch(TorchFunctionMode):
    """Refuses layers that mix rows or draw random numbers, and detours around autograd."""

    def __init__(self, part: Part) -> None:
        super().__init__()
        self.part = part
        self.detached: list[Tensor] = []

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        if name == "batch_norm" and kwargs.get("training"):
            self.refuse("BatchNorm", "lets one sequence affect another", "LayerNorm")
        if "dropout" in name and kwargs.get("training") and kwargs.get("p"):
            self.refuse("Dropout", "gives every sigma point another function", "process noise")

        tensors = [arg for arg in args if isinstance(arg, Tensor)]
        tracked = any(tensor.requires_grad for tensor in tensors)
        cut = any(tensor is other for tensor in tensors for other in self.detached)
        if name in _EXITS and (tracked or cut):
            raise ValueError(
                f"{self.part.name} leaves torch through NumPy or a list, which loses its "
                f"derivatives. {_REWRITE}"
            )
        result = func(*args, **kwargs)
        if isinstance(result, Tensor) and not result.requires_grad and (tracked or cut):
            self.detached.append(result)
        return result

    def refuse(self, kind: str, harm: str, alternative: str) -> None:
        function = self.part.function
        modules = function.named_modules() if isinstance(function, nn.Module) else ()
        paths = [path for path, layer in modules if path and kind in type(layer).__name__]
        raise ValueError(
            f"{self.part.name} uses {kind}{f' (layer {paths[0]!r})' if paths else ''} in training "
            f"mode, which {harm}. Keep that layer in eval mode, or use {alternative} instead"
        )


@contextmanager
def _watching(part: Part, x: Tensor) -> Iterator[None]:
    try:
        with _Watch(part):
            yield
    except (RuntimeError, IndexError) as error:
        error.add_note(
            f"{part.name} raised this for states of shape (rows, {x.shape[-1]}), {x.dtype}, on "
            f"{x.device}. Check its sizes, and that the model and y agree in dtype and device."
        )
        raise


def audit_map(
    part: Map, x: Tensor, inputs: Inputs, size: int | None, owner: str, *, jacobian: bool
) -> int:
    """Try the dynamics or the observation on x (1, rows, n), and return its output's width."""
    by_autograd = jacobian and part.jacobian is None
    x = x.detach().requires_grad_(x.requires_grad or by_autograd)
    with _watching(part, x):
        value = part.call(x.clone(), inputs)
    if not isinstance(value, Tensor):
        raise TypeError(f"{part.name} returned a {type(value).__name__}, not a tensor")
    rows, given = x.shape[1], tuple(x.shape[1:])
    if value.ndim != 2 or value.shape[0] != rows or size not in (None, value.shape[1]):
        expected = f"{owner} has {size} components" if size else "it must keep their rows"
        raise ValueError(
            f"{part.name} returned shape {tuple(value.shape)} for states of shape {given}, "
            f"but {expected}: expected ({rows}, {size or 'm'})"
        )
    if by_autograd and not any(leaf is x for leaf in leaves(value)):
        raise ValueError(
            f"autograd finds no path from the state to the result of {part.name}, so its Jacobian "
            f"would be zero. If it is a constant, add 0 * x. {_REWRITE}"
        )
    if jacobian and part.jacobian is not None:
        shape = tuple(part.jacobian.call(x.clone(), inputs).shape)
        expected_shape = (rows, value.shape[1], given[1])
        if shape not in (expected_shape, expected_shape[1:]):
            raise ValueError(
                f"{part.jacobian.name} returned shape {shape}, but expected {expected_shape}"
            )
    return value.shape[1]


def audit_rows(part: Map, x: Tensor, inputs: Inputs) -> None:
    """Refuse a function whose middle row of x (1, rows, n) changes when only the others do."""
    position = torch.arange(x.shape[1], dtype=x.dtype, device=x.device).unsqueeze(-1)
    middle = x.shape[1] // 2
    before = x + (position + 1) / 20
    with torch.no_grad():
        change = (part(before + (position != middle) / 4, inputs) - part(before, inputs)).abs()[0]
    if (change[middle] > change.amax(0) / 100).any():
        raise ValueError(
            f"{part.name} mixes its rows, or draws random numbers. Each row of x is another state: "
            "give dim=-1 to operations such as roll and norm, use a cell in place of a recurrent "
            "layer, and leave randomness to the noise"
        )


def audit_noise(part: NoiseSource, x: Tensor, inputs: Inputs, size: int, owner: str) -> None:
    """Try a noise on x (1, rows, n)."""
    with nullcontext() if isinstance(part.function, ConstantNoise) else _watching(part, x):
        value = part.evaluate(x, inputs)
    part.check_shape(value, x.shape[1], size, owner)
