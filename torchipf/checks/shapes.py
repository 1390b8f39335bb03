"""A trial call of each part of a model, to catch what would otherwise be silently wrong."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal
from torch.overrides import TorchFunctionMode

from torchipf.checks.independence import audit_rows
from torchipf.checks.precision import rounded_input
from torchipf.checks.probe import Trial, neutral_count, self_checks
from torchipf.model.derivatives import leaves
from torchipf.model.disturbance import moments, unvalidated
from torchipf.model.functions import Map, NoiseSource, Part, check_takes_noise, width_of
from torchipf.model.noise import ConstantNoise
from torchipf.model.stage import Stage
from torchipf.model.tensors import Inputs
from torchipf.model.view import View
from torchipf.runtime import trees
from torchipf.runtime.observer import EXITS, Observer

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
        if name in EXITS and (tracked or cut):
            raise ValueError(
                f"{self.part.name} leaves torch through NumPy or a list, which loses its "
                f"derivatives. {_REWRITE}"
            )
        try:
            result = func(*args, **kwargs)
        except RuntimeError:
            self.refuse_two_devices(trees.flatten((args, kwargs))[0])
            raise
        if isinstance(result, Tensor) and not result.requires_grad and (tracked or cut):
            self.detached.append(result)
        return result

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
    if isinstance(value, Distribution):
        raise TypeError(f"{part.name} returned a distribution, so its noise must be None")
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


def audit_noise(part: NoiseSource, x: Tensor, inputs: Inputs, size: int | None, owner: str) -> None:
    """Try a noise on x (1, rows, n)."""
    with nullcontext() if isinstance(part.function, ConstantNoise) else _watching(part, x):
        value = part.evaluate(x, inputs)
    part.check_shape(value, x.shape[1], size or width_of(value), owner)


def audit_mean(noise: NoiseSource, trial: Trial, *, jacobian: bool) -> None:
    """Settle whether a noise's mean reads the state. One that does not need not be linearised."""
    if isinstance(noise.function, ConstantNoise):
        return
    noise.mean_reads_state, noise.is_fixed_gaussian = True, False
    x, inputs = next(trial.cases(noise))
    try:
        with unvalidated(), Observer(x) as observer:
            law = noise.evaluate(x, inputs)
            if not isinstance(law, Distribution):
                return
            mean, spread = moments(law)[0], _gaussian_spread(law)
    except Exception:  # It has no mean, or the trial's states lie outside its domain.
        return
    derived, varies = observer.derives(mean), mean.ndim > 1 and bool(mean.diff(dim=0).any())
    if jacobian and varies and observer.exits and not derived:
        raise ValueError(
            f"the mean of {noise.name} leaves torch through NumPy or a list, which loses its "
            "derivatives. Write it with torch operations, or use UKFBank"
        )
    noise.mean_reads_state = derived or varies or observer.branches
    noise.is_fixed_gaussian = not (
        spread is None or observer.derives(spread) or observer.branches or observer.exits
    )


def _gaussian_spread(law: Distribution) -> Tensor | None:
    """What sets the covariance of a law, if it is Gaussian."""
    while isinstance(law, Independent):
        law = law.base_dist
    if isinstance(law, MultivariateNormal):
        return law.scale_tril
    return law.scale if isinstance(law, Normal) else None


class Usage(NamedTuple):
    """The counts of `rows` that a filter gives each part, and the parts it has `linearised`.

    A noise counts as linearised if its mean was added to a function.
    """

    rows: dict[Part, set[int]]
    linearised: set[Part]


@torch.no_grad()
def audit_values(trial: Trial, usage: Usage) -> None:
    """Refuse a part that mixes its rows, and warn of one whose numbers would be inexact."""
    for part, counts in usage.rows.items():
        for count in sorted(counts):
            audit_rows(part, trial, count // len(trial.x))
    for part in usage.rows:
        complaints = (self_checks(part, *case) for case in trial.cases(part))
        if complaint := next(filter(None, complaints), None):
            warnings.warn(f"in {part.name}, {complaint}", RuntimeWarning, stacklevel=2)
    if rounding := next(filter(None, (rounded_input(part, trial) for part in usage.rows)), None):
        warnings.warn(rounding, RuntimeWarning, stacklevel=2)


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

    `inputs` are one row's, and `width` is that of y where it is known. The flags say whether
    Jacobians, and gradients, will be taken through the parts. No value is read.
    """
    size = like.shape[-1]
    rows = neutral_count(size, width)
    with torch.inference_mode(False), torch.enable_grad():
        x = like.detach().flatten(0, -2)[:1].repeat(1, rows, 1).requires_grad_(gradients)
        inputs = {key: value[:1].detach() for key, value in inputs.items()}
        _audit_stage(view.dynamics, x, inputs, size, "the state", jacobians)
        return _audit_stage(view.observation, x, inputs, width, "y", jacobians)


def _audit_stage(
    stage: Stage, x: Tensor, inputs: Inputs, size: int | None, owner: str, jacobians: bool
) -> int:
    if stage.function.inner is not None:
        check_takes_noise(stage.function, stage.noise.name)
    size = audit_map(stage.function, x, inputs, size, owner, jacobian=jacobians)
    stage.space.check(size, "observation_space" if owner == "y" else "state_space", owner)
    if stage.space.is_own:
        stage.space.origin(stage.function(x, inputs))
    owner = owner if stage.space.freedom(size) == size else f"a step of {owner}"
    audit_noise(stage.noise, x, inputs, stage.noise_size(size), owner)
    return size
