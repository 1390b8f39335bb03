"""Calling the user's functions: flat batches of states, and the inputs that each one names."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Independent, MultivariateNormal

from torchipf import compiler
from torchipf.linalg import is_semidefinite
from torchipf.model.derivatives import value_and_jacobian
from torchipf.model.disturbance import DistributedDisturbance, Disturbance, unvalidated
from torchipf.model.noise import ConstantNoise, is_definite_by_kind
from torchipf.model.tensors import Inputs, align, select
from torchipf.runtime.internals import uncompiled
from torchipf.spaces.base import Space
from torchipf.spaces.flat import Real, Wrapping

# Where the inputs hold the value of a noise that enters the function. No signature can name it.
DRAW = "the draw"
_ANYWHERE = Real()


class Part:
    """How to call one part of a model, which is named in every error about it.

    The function itself is an attribute of the model, where users can reach and replace it. It
    gets points of the `domain` alone, and as its second argument any `inner` noise.
    """

    rank = 2  # The dimensions of one row's result.

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        domain: Space = _ANYWHERE,
        inner: "NoiseSource | None" = None,
    ) -> None:
        check_callable(name, function)
        self.name, self.function, self.domain, self.inner = name, function, domain, inner
        parameters = _parameters(function)[1:]
        named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        if inner is not None and named[:1] == parameters[:1]:
            named = named[1:]
        self.named = tuple(p.name for p in named)
        self.required = tuple(p.name for p in named if p.default is p.empty)
        self.takes_all = any(p.kind is p.VAR_KEYWORD for p in parameters)

    def takes(self, key: str) -> bool:
        return self.takes_all or key in self.named

    def call(self, x: Tensor, inputs: Inputs) -> Any:
        """The function's result for x (..., n) flattened to (rows, n), which any layer accepts."""
        keywords, x = self.keywords(x, inputs), x.reshape(-1, x.shape[-1])
        if compiler.is_traced(x):
            return compiler.replayed(self.name, self.rank, x, *keywords.values())
        return self.on_rows(x, **keywords)

    def keywords(self, x: Tensor, inputs: Inputs) -> dict[str, Tensor]:
        """What the function takes beside x, as (rows, k): copies, so it may work in place."""
        taken = {key: value for key, value in inputs.items() if key != DRAW and self.takes(key)}
        if self.inner is not None:
            taken[DRAW] = inputs[DRAW] if DRAW in inputs else self.inner(x, inputs, None).typical
        return {
            key: align(value, x.ndim).expand(*x.shape[:-1], -1).clone().reshape(-1, value.shape[-1])
            for key, value in taken.items()
        }

    @property
    def on_rows(self) -> Callable[..., Any]:
        """The function of x (rows, n) and its `keywords`."""
        # A tuple, since torch.compile cannot follow a union of classes in torch 2.9.
        is_plain = self.inner is None and isinstance(self.domain, (Real, Wrapping))
        return self.function if is_plain else self._confined

    def _confined(self, x: Tensor, /, **keywords: Tensor) -> Any:
        draws = [keywords.pop(DRAW)] if self.inner is not None else []
        return self.function(self.domain.confine(x), *draws, **keywords)


class Map(Part):
    """The dynamics or the observation function, (..., n) -> (..., size)."""

    rank = 1

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        domain: Space = _ANYWHERE,
        inner: "NoiseSource | None" = None,
    ) -> None:
        super().__init__(name, function, domain, inner)
        supplied = getattr(function, "jacobian", None)
        self.jacobian = (
            None if supplied is None else Part(f"{name}.jacobian", supplied, domain, inner)
        )

    def __call__(
        self, x: Tensor, inputs: Inputs, size: int | None = None, *, disposable: bool = False
    ) -> Tensor:
        """The values (..., size). Unless x is `disposable`, the function works on a copy."""
        value = self.call(x if disposable else x.clone(), inputs)
        if size is not None and value.shape[-1] != size:
            raise ValueError(
                f"{self.name} returned shape {tuple(value.shape)}, but expected {size} components"
            )
        *leading, _ = x.shape  # Much faster than slicing a torch.Size.
        return value.reshape(*leading, -1).type_as(x)

    def linearise(self, x: Tensor, inputs: Inputs, size: int) -> tuple[Tensor, Tensor]:
        """The values (..., size) and Jacobians (..., size, n), both in the autograd graph."""
        if self.jacobian is not None:
            value = self(x, inputs, size)
            matrix = self.jacobian.call(x.clone(), inputs).type_as(x)
            shape = (*x.shape[:-1], size, x.shape[-1])
            matrix = matrix.expand(shape) if matrix.ndim == 2 else matrix.reshape(shape)
            return value, matrix
        return value_and_jacobian(lambda copies: self(copies, inputs, size), x, size)


class ShiftedMap(Map):
    """A function plus the mean of its noise, where that mean depends on the state."""

    def __init__(self, plain: Map, noise: "NoiseSource", space: Space) -> None:
        self.name, self.plain, self.noise, self.space = plain.name, plain, noise, space

    def __call__(
        self, x: Tensor, inputs: Inputs, size: int | None = None, *, disposable: bool = False
    ) -> Tensor:
        value = self.plain(x, inputs, size)
        origin = self.space.origin(value)
        return self.space.unchart(origin + self.noise.mean(x, inputs, origin.shape[-1]), value)

    def linearise(self, x: Tensor, inputs: Inputs, size: int) -> tuple[Tensor, Tensor]:
        if not self.space.flat:
            return value_and_jacobian(lambda copies: self(copies, inputs, size), x, size)

        def mean(copies: Tensor) -> Tensor:
            # The zero gives autograd a path, even to a mean that is flat.
            return self.noise.mean(copies, inputs, size) + 0 * copies[..., :1]

        value, jacobian = self.plain.linearise(x, inputs, size)
        shift, slope = value_and_jacobian(mean, x, size)
        return value + shift, jacobian + slope


_CONSTANTS: ContextVar[dict[Any, Disturbance] | None] = ContextVar("constants", default=None)


@contextmanager
def holding_constant_noise() -> Iterator[None]:
    """Evaluate each constant noise once for a run of steps, in which no parameter changes."""
    token = None if torch.compiler.is_compiling() else _CONSTANTS.set({})
    try:
        yield
    finally:
        if token is not None:
            _CONSTANTS.reset(token)


def _held_constants() -> dict[Any, Disturbance] | None:
    return None if torch.compiler.is_compiling() else _CONSTANTS.get()


class NoiseSource(Part):
    """The process noise or the observation noise."""

    def __init__(self, name: str, function: Callable[..., Any], domain: Space = _ANYWHERE) -> None:
        super().__init__(name, function, domain)
        # Whether the trial call found a Gaussian whose covariance does not depend on the state.
        self.is_fixed_gaussian = False
        # Whether a distribution's mean may depend on the state. The trial call can rule that out.
        self.mean_reads_state = not isinstance(function, ConstantNoise)

    def evaluate(self, x: Tensor, inputs: Inputs) -> Tensor | Distribution:
        if isinstance(self.function, ConstantNoise):
            return compiler.replayed(self.name) if compiler.is_traced(x) else self.function()
        return self.call(x.clone(), inputs)

    def __call__(self, x: Tensor, inputs: Inputs, size: int | None) -> Disturbance:
        """The noise, of `size` components if that is given, at the states x (..., n)."""
        if not isinstance(self.function, ConstantNoise):
            return self._at(x, inputs, size)
        held, key = _held_constants(), (self, torch.is_grad_enabled())
        if held is not None and key in held:
            return held[key]
        noise = self._at(x, inputs, size)
        # A compiled loop finds positive values for itself, and its key does not hold the kind.
        noise.promised = not compiler.is_traced(x) and is_definite_by_kind(self.function)
        if held is not None:
            held[key], noise.lasting = noise, True
        return noise

    def shifts(self, noise: Disturbance) -> bool:
        """Whether a noise from this source may have another mean at another state."""
        return self.mean_reads_state and isinstance(noise, DistributedDisturbance)

    def mean(self, x: Tensor, inputs: Inputs, size: int | None) -> Tensor:
        """The noise's mean at states (..., n), also at those where it is no proper distribution."""
        with unvalidated():  # A sigma point may well give a Poisson a negative rate.
            return self._at(x, inputs, size).mean

    def _at(self, x: Tensor, inputs: Inputs, size: int | None) -> Disturbance:
        value = self.evaluate(x, inputs)
        size = size or width_of(value)
        self.check_shape(value, x.numel() // x.shape[-1], size, "what it is added to")
        if isinstance(value, Distribution):
            return DistributedDisturbance(value, x[..., :1].expand(*x.shape[:-1], size))
        value = value.to(x)
        if isinstance(self.function, ConstantNoise):
            return Disturbance(value)
        # A step cannot raise without reading from the device. NaN carries the fault to the
        # driver, which looks for its cause.
        value = select(is_semidefinite(value), value, value.new_full((), torch.nan))
        if value.ndim == 3 and value.shape[0] > 1:
            return Disturbance(value.reshape(*x.shape[:-1], *value.shape[-2:]))
        return Disturbance(value.reshape(value.shape[-2:]))

    def check_shape(self, value: Any, rows: int, size: int, owner: str) -> None:
        """Refuse a result of `evaluate` that does not suit `rows` vectors of `size` components."""
        allowed: list[tuple[int, ...]]
        if isinstance(value, Distribution):
            while isinstance(value, Independent):
                value = value.base_dist
            if value.event_shape and not isinstance(value, MultivariateNormal):
                raise ValueError(
                    f"{self.name} is a {type(value).__name__} over vectors, but partly missing "
                    "rows need independent components or a MultivariateNormal"
                )
            shape = (*value.batch_shape, *value.event_shape)
            allowed = [(size,), (rows, size)] + ([] if value.event_shape else [(), (1,), (rows, 1)])
            needed = f"a distribution of shape (), ({size},) or (..., {size})"
        elif isinstance(value, Tensor):
            shape = tuple(value.shape)
            allowed = [(*lead, d, size) for lead in ((), (1,), (rows,)) for d in (1, size)]
            needed = f"(..., {size}, {size}), or (..., 1, {size}) for variances alone"
        else:
            raise TypeError(f"{self.name} returned a {type(value).__name__}, not a tensor")
        # Ranks first, or an export would conclude that its batch size differs from `size`.
        if shape in [each for each in allowed if len(each) == len(shape)]:
            return
        if isinstance(self.function, ConstantNoise):
            raise ValueError(f"{self.name} has {shape[-1]} components, but {owner} has {size}")
        raise ValueError(
            f"{self.name} returned shape {shape} for {rows} states, but {owner} has {size} "
            f"components: expected {needed}"
        )


def width_of(noise: Any) -> int:
    """The number of components of a covariance or of a distribution."""
    if isinstance(noise, Distribution):
        return (1, *noise.batch_shape, *noise.event_shape)[-1]
    return (1, *getattr(noise, "shape", ()))[-1]


def check_takes_noise(part: Part, noise: str) -> None:
    kinds = [parameter.kind for parameter in _parameters(part.function)]
    positional = sum(kind < inspect.Parameter.VAR_POSITIONAL for kind in kinds)
    if kinds and positional < 2 and inspect.Parameter.VAR_POSITIONAL not in kinds:
        raise TypeError(
            f"{noise} is NonAdditive, so {part.name} must take the noise as its second "
            "positional argument, but it has none"
        )


def check_callable(name: str, function: object) -> None:
    if not callable(function):
        raise TypeError(
            f"{name} is a {type(function).__name__}, but must be a function or an nn.Module"
        )


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    function = uncompiled(function)
    # A module that wraps another can name its inputs in a `__signature__`.
    wrapper = hasattr(function, "__signature__")
    target = function.forward if isinstance(function, nn.Module) and not wrapper else function
    try:
        return list(inspect.signature(target).parameters.values())
    except ValueError:  # A built-in such as torch.sin has no signature, and takes no inputs.
        return []
