"""One call of each part of a model that reads no value: its shapes, layers and derivatives."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchipf.checks.probe import neutral_count
from torchipf.model.conditional import Stage
from torchipf.model.derivatives import leaves
from torchipf.model.functions import Map, NoiseSource, Part, check_takes_noise, width_of
from torchipf.model.noise import ConstantNoise
from torchipf.model.state_space import View
from torchipf.model.tensors import Inputs
from torchipf.runtime.observer import Watcher, tensors_among

_REWRITE = (
    "Write it with torch operations. Without them, only a filter that needs no Jacobian can run "
    "it, under torch.no_grad(); an EKF also can if the function has a `jacobian` attribute"
)


class _Watch(Watcher):
    """Refuses layers that mix the batch or draw random numbers, and detours around autograd."""

    def __init__(self, part: Part) -> None:
        super().__init__()
        self.part = part
        self.detached: list[Tensor] = []

    def leaving(self, way: str, tensor: Tensor) -> None:
        if self._has_derivatives(tensor):
            raise ValueError(
                f"{self.part.name} leaves torch through NumPy or a list, which loses its "
                f"derivatives. {_REWRITE}"
            )

    def call(self, name: str, function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        if name == "batch_norm" and kwargs.get("training"):
            self.refuse("BatchNorm", "lets one sequence affect another", "LayerNorm")
        if "dropout" in name and kwargs.get("training") and kwargs.get("p"):
            self.refuse("Dropout", "gives every sigma point another function", "process noise")
        tracked = any(self._has_derivatives(arg) for arg in args if isinstance(arg, Tensor))
        try:
            result = function(*args, **kwargs)
        except RuntimeError:
            self.refuse_two_devices(tensors_among((args, kwargs)))
            raise
        if isinstance(result, Tensor) and not result.requires_grad and tracked:
            self.detached.append(result)
        return result

    def _has_derivatives(self, tensor: Tensor) -> bool:
        return tensor.requires_grad or any(tensor is other for other in self.detached)

    def refuse_two_devices(self, tensors: list[Tensor]) -> None:
        if len(devices := sorted({str(tensor.device) for tensor in tensors if tensor.ndim})) > 1:
            raise ValueError(
                f"{self.part.name} combines tensors on {' and '.join(devices)}. A tensor that a "
                "function makes or closes over does not move with the model: write "
                "tensor.to(x.device), or make it a buffer of an nn.Module"
            )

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
            f"{part.name} raised this for states of shape (batch, {x.shape[-1]}), {x.dtype}, on "
            f"{x.device}. Check its sizes, and that the model and y agree in dtype and device."
        )
        raise


def _check_function(
    part: Map, x: Tensor, inputs: Inputs, size: int | None, owner: str, *, jacobian: bool
) -> int:
    """Try the dynamics or the observation on x (1, batch, n), and return its output's width."""
    by_autograd = jacobian and part.jacobian is None
    x = x.detach().requires_grad_(x.requires_grad or by_autograd)
    with _watching(part, x):
        value = part.call(x.clone(), inputs)
    if isinstance(value, Distribution):
        raise TypeError(f"{part.name} returned a distribution, so its noise must be None")
    if not isinstance(value, Tensor):
        raise TypeError(f"{part.name} returned a {type(value).__name__}, not a tensor")
    count, given = x.shape[1], tuple(x.shape[1:])
    if value.ndim != 2 or value.shape[0] != count or size not in (None, value.shape[1]):
        expected = f"{owner} has {size} components" if size else "it must keep the batch size"
        raise ValueError(
            f"{part.name} returned shape {tuple(value.shape)} for states of shape {given}, "
            f"but {expected}: expected ({count}, {size or 'm'})"
        )
    if by_autograd and not any(leaf is x for leaf in leaves(value)):
        raise ValueError(
            f"autograd finds no path from the state to the result of {part.name}, so its Jacobian "
            f"would be zero. If it is a constant, add 0 * x. {_REWRITE}"
        )
    if jacobian and part.jacobian is not None:
        shape = tuple(part.jacobian.call(x.clone(), inputs).shape)
        expected_shape = (count, value.shape[1], given[1])
        if shape not in (expected_shape, expected_shape[1:]):
            raise ValueError(
                f"{part.jacobian.name} returned shape {shape}, but expected {expected_shape}"
            )
    return value.shape[1]


def _check_noise(
    part: NoiseSource, x: Tensor, inputs: Inputs, size: int | None, owner: str
) -> None:
    """Try a noise on x (1, batch, n)."""
    with nullcontext() if isinstance(part.function, ConstantNoise) else _watching(part, x):
        value = part.evaluate(x, inputs)
    part.check_shape(value, x.shape[1], size or width_of(value), owner)


def check_shapes(
    view: View,
    like: Tensor,
    inputs: Inputs,
    width: int | None = None,
    *,
    jacobians: bool = False,
    gradients: bool = False,
) -> int:
    """Try every part on a state like (batch, ..., n), and return the observation's width.

    `inputs` are one time step's, and `width` is that of y where it is known. The flags say whether
    Jacobians, and gradients, will be taken through the parts. No value is read.
    """
    size = like.shape[-1]
    count = neutral_count(size, width)
    with torch.inference_mode(False), torch.enable_grad():
        x = like.detach().flatten(0, -2)[:1].repeat(1, count, 1).requires_grad_(gradients)
        inputs = {key: value[:1].detach() for key, value in inputs.items()}
        _check_stage(view.dynamics, x, inputs, size, "the state", jacobians)
        return _check_stage(view.observation, x, inputs, width, "y", jacobians)


def _check_stage(
    stage: Stage, x: Tensor, inputs: Inputs, size: int | None, owner: str, jacobians: bool
) -> int:
    if stage.function.inner is not None:
        check_takes_noise(stage.function, stage.noise.name)
    size = _check_function(stage.function, x, inputs, size, owner, jacobian=jacobians)
    stage.space.check(size, "observation_space" if owner == "y" else "state_space", owner)
    if stage.space.is_own:
        stage.space.origin(stage.function(x, inputs))
    owner = owner if stage.space.freedom(size) == size else f"a step of {owner}"
    _check_noise(stage.noise, x, inputs, stage.noise_size(size), owner)
    return size
