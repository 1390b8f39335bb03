"""Calling a model's parts on made-up states and a call's own inputs, away from the filter.

`check_shapes` reads no value, and finds wrong shapes, unsuitable layers and lost derivatives.
A `Probe` chooses the states and inputs for the checks that do read values.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchipf.model.conditional import Stage
from torchipf.model.derivatives import leaves
from torchipf.model.disturbance import DistributedDisturbance
from torchipf.model.functions import Map, NoiseSource, Part, check_takes_noise, width_of
from torchipf.model.noise import ConstantNoise
from torchipf.model.state_space import View
from torchipf.model.tensors import Inputs
from torchipf.runtime.internals import unvalidated
from torchipf.runtime.observer import Watcher, tensors_among

_GOLDEN = (math.sqrt(5) - 1) / 2
_REWRITE = (
    "Write it with torch operations. Without them, only a filter that needs no Jacobian can run "
    "it, under torch.no_grad(); an EKF also can if the function has a `jacobian` attribute"
)


@dataclass
class Probe:
    """What a call will give to the parts.

    Attributes:
        x: (batch, n), a state from which each sequence starts.
        inputs: (batch, time, k), as the parts get them.
        given: the same inputs as the caller gave them, in any shape that broadcasts.
        width: the number of components of y.
        counted: (batch, time), the time steps whose results matter. By default all do.
    """

    x: Tensor
    inputs: Inputs
    given: Inputs
    width: int
    counted: Tensor | None = None

    def __post_init__(self) -> None:
        self.x = first_states(self.x)
        self._telling = {key: self._telling_times(value) for key, value in self.inputs.items()}

    def states(self, sequence: int = 0) -> Tensor:
        """A few states (batch, n) near one sequence's."""
        return scattered(self.x[sequence].expand(neutral_count(self.x.shape[-1], self.width), -1))

    def inputs_at(self, part: Part, time: int) -> dict[str, Tensor]:
        """The inputs (batch, k) that a part takes at one time."""
        return {key: u[:, time].detach() for key, u in self.inputs.items() if part.takes(key)}

    def telling(self, part: Part) -> dict[int, set[int]]:
        """The times at which a part's inputs are likeliest to show a fault, with the sequences."""
        found: dict[int, set[int]] = {}
        for key in filter(part.takes, self.inputs):
            for time, sequences in self._telling[key]:
                found.setdefault(time, set()).update(sequences)
        return found or {0: {0, len(self.x) - 1}}

    def cases(self, part: Part) -> Iterator[tuple[Tensor, dict[str, Tensor]]]:
        """States (batch, n) with the inputs (batch, k) of one sequence, for each telling time."""
        for time, sequences in self.telling(part).items():
            inputs = self.inputs_at(part, time)
            for sequence in sequences if inputs else (0,):
                x = self.states(sequence)
                yield x, {k: u[sequence].expand(len(x), -1) for k, u in inputs.items()}

    def _telling_times(self, value: Tensor) -> list[tuple[int, list[int]]]:
        """Where an input is largest, and where the sequences differ most: the two far apart."""
        value = value.detach().real.to(self.x.dtype).nan_to_num(0, 0, 0)
        level = value @ (1 + spread_out(value.new_empty(value.shape[-1])))
        counted = torch.ones_like(level).bool() if self.counted is None else self.counted
        low, lowest = level.where(counted, torch.inf).min(0)
        high, highest = level.where(counted, -torch.inf).max(0)
        # Padding may be all that differs, and it reaches a function that mixes batch elements.
        apart = high - low if (high > low).any() else level.amax(0) - level.amin(0)
        scores = value.abs().amax(-1).where(counted, 0).amax(0), apart.where(counted.any(0), 0)
        times = [int(score.argmax()) for score in scores if score.any()] or [0]
        return [(t, [int(lowest[t]), int(highest[t])]) for t in times if counted[:, t].any()]


def neutral_count(*sizes: int | None) -> int:
    """A batch size that matches no other size, so that a wrong shape cannot pass by chance."""
    return next(count for count in (5, 7, 11) if count not in sizes)


def spread_out(like: Tensor) -> Tensor:
    """Numbers in (0, 1) that show no pattern, and take nothing from a random generator."""
    index = torch.arange(1, like.numel() + 1, dtype=like.dtype, device=like.device)
    return (index * _GOLDEN + index.sqrt()).frac().reshape(like.shape)


def reach(x: Tensor) -> Tensor:
    """A move for each component that shows in its type, yet stays in a domain such as [0, 1]."""
    length = (x.abs().clamp_max(1) / 4).maximum(64 * torch.finfo(x.dtype).eps * x.abs())
    return torch.where(x == 0, 1 / 4, -x.sign() * length)


def scattered(x: Tensor) -> Tensor:
    """States that all differ, each near its own one of x."""
    return x + reach(x) * spread_out(x)


def attempt(part: Part, x: Tensor, inputs: Inputs) -> Tensor | None:
    """The numbers (batch, ...) that a part gives for x (batch, n), or None if it cannot.

    The states are made up, so a part that raises on them is not at fault.
    """
    with suppress(Exception), unvalidated():
        value = part.call(x.clone(), inputs)
        if isinstance(value, Distribution):
            return _fingerprint(value, x.new_zeros(len(x), width_of(value)))
        if not isinstance(part, Map):  # One matrix may serve the whole batch.
            value = value.expand(len(x), *value.shape[-2:])
        value = value.reshape(len(x), -1)
        return value.real.to(torch.promote_types(value.real.dtype, x.dtype))
    return None


def _fingerprint(distribution: Distribution, zeros: Tensor) -> Tensor:
    """Two densities for each batch element, and the moments where there are any."""
    noise = DistributedDisturbance(distribution, zeros)
    numbers = []
    with suppress(NotImplementedError):
        numbers += [noise.log_density(zeros + shift).unsqueeze(-1) for shift in (0, 1)]
    with suppress(NotImplementedError):
        covariance = noise.covariance
        numbers += [zeros + noise.mean, covariance.expand(len(zeros), -1, -1).flatten(1)]
    return torch.cat(numbers, -1)


Check = Callable[[], str | None]
_CHECKS: ContextVar[list[Check] | None] = ContextVar("checks", default=None)


def open_checks() -> list[Check] | None:
    """During a model check, the list to which a module may add a check of its own arguments."""
    return None if torch.compiler.is_compiling() else _CHECKS.get()


def self_checks(part: Part, x: Tensor, inputs: Inputs) -> str | None:
    """What the modules inside a part have to say against these arguments."""
    checks: list[Check] = []
    token = _CHECKS.set(checks)
    try:
        attempt(part, x, inputs)
    finally:
        _CHECKS.reset(token)
    for check in checks:
        with suppress(Exception):  # As in `attempt`.
            if complaint := check():
                return complaint
    return None


def first_states(x: Tensor) -> Tensor:
    """One state (batch, n) of each sequence's (batch, ..., n)."""
    return x.detach().reshape(len(x), -1, x.shape[-1])[:, 0]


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
