"""Calling the user's functions: flat batches of states, and the inputs that each one names."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal

from torchipf import compiler
from torchipf.compiler.scan import constants
from torchipf.linalg import is_semidefinite
from torchipf.model.derivatives import value_and_jacobian
from torchipf.model.disturbance import DistributedDisturbance, Disturbance, moments
from torchipf.model.noise import ConstantNoise, is_definite_by_kind
from torchipf.model.tensors import Inputs, align, select
from torchipf.runtime.internals import uncompiled, unvalidated
from torchipf.runtime.observer import Observer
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

    rank = 2  # The dimensions of one batch element's result.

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
        """The function's result for x (..., n) flattened to (batch, n), which any layer accepts."""
        keywords, x = self.keywords(x, inputs), x.reshape(-1, x.shape[-1])
        if compiler.is_recorded(self):
            return compiler.replayed(self, self.rank, [x], keywords)
        return self.on_a_batch(x, **keywords)

    def recorded_call(self, x: Tensor, inputs: Inputs) -> compiler.Call:
        """How the compiler runs it once, on one state (1, n)."""
        if isinstance(self.function, ConstantNoise):
            return compiler.Call(self.name, self, self.function, (), {})
        return compiler.Call(self.name, self, self.on_a_batch, (x,), self.keywords(x, inputs))

    def keywords(self, x: Tensor, inputs: Inputs) -> dict[str, Tensor]:
        """What the function takes beside x, as (batch, k): copies, so it may work in place."""
        taken = {key: value for key, value in inputs.items() if key != DRAW and self.takes(key)}
        if self.inner is not None:
            taken[DRAW] = inputs[DRAW] if DRAW in inputs else self.inner(x, inputs, None).typical
        return {
            key: align(value, x.ndim).expand(*x.shape[:-1], -1).clone().reshape(-1, value.shape[-1])
            for key, value in taken.items()
        }

    @property
    def on_a_batch(self) -> Callable[..., Any]:
        """The function of x (batch, n) and its `keywords`."""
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


class Dependence(NamedTuple):
    """What about a noise's distribution may depend on the state. The default is always valid.

    Attributes:
        mean: its mean, by operations of torch.
        shape: anything else. If not, it is a Gaussian of constant covariance.
        outside_torch: whether the function goes through NumPy or a list, where nothing can be seen.
    """

    mean: bool = True
    shape: bool = True
    outside_torch: bool = False


def _gaussian_scale(distribution: Distribution) -> Tensor | None:
    """What sets the covariance of a distribution, if it is Gaussian."""
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    if isinstance(distribution, MultivariateNormal):
        return distribution.scale_tril
    return distribution.scale if isinstance(distribution, Normal) else None


class NoiseSource(Part):
    """The process noise or the observation noise."""

    dependence = Dependence()

    def analyse(self, x: Tensor, inputs: Inputs) -> None:
        """Find the `dependence` of a distribution by watching one call, at states (batch, n)."""
        self.dependence = Dependence()
        if isinstance(self.function, ConstantNoise):
            return
        # A function that fails here fails in the step too, which tells the user.
        with suppress(Exception), torch.no_grad(), unvalidated(), Observer(x) as observer:
            if isinstance(distribution := self.evaluate(x, inputs), Distribution):
                mean, scale = moments(distribution)[0], _gaussian_scale(distribution)
                opaque = observer.branches or observer.exits
                self.dependence = Dependence(
                    mean=observer.derives(mean) or observer.branches,
                    outside_torch=observer.exits,
                    shape=scale is None or observer.derives(scale) or opaque,
                )

    def evaluate(self, x: Tensor, inputs: Inputs) -> Tensor | Distribution:
        if isinstance(self.function, ConstantNoise):
            return compiler.replayed(self) if compiler.is_recorded(self) else self.function()
        return self.call(x.clone(), inputs)

    def __call__(self, x: Tensor, inputs: Inputs, size: int | None) -> Disturbance:
        """The noise, of `size` components if that is given, at the states x (..., n)."""
        if not isinstance(self.function, ConstantNoise):
            return self._at(x, inputs, size)
        # Within an eager loop no parameter changes, so a constant noise is evaluated once.
        held = None if compiler.is_tracing() else constants()
        key = self, torch.is_grad_enabled()
        if held is not None and key in held:
            return held[key]
        noise = self._at(x, inputs, size)
        # A compiled loop finds positive values for itself, and its key does not hold the kind.
        noise.promised = not compiler.is_tracing() and is_definite_by_kind(self.function)
        if held is not None:
            held[key], noise.lasting = noise, True
        return noise

    def shifts(self, noise: Disturbance, jacobians: bool) -> bool:
        """Whether the mean of a noise from this source must be linearised with the function."""
        if isinstance(self.function, ConstantNoise) or not isinstance(
            noise, DistributedDisturbance
        ):
            return False
        # Autograd cannot follow a mean out of torch. The model check refuses one that varies.
        return self.dependence.mean or (self.dependence.outside_torch and not jacobians)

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
        # check of the result, which looks for its cause.
        value = select(is_semidefinite(value), value, value.new_full((), torch.nan))
        if value.ndim == 3 and value.shape[0] > 1:
            return Disturbance(value.reshape(*x.shape[:-1], *value.shape[-2:]))
        return Disturbance(value.reshape(value.shape[-2:]))

    def check_shape(self, value: Any, count: int, size: int, owner: str) -> None:
        """Refuse a result of `evaluate` that does not suit `count` vectors of `size` components."""
        allowed: list[tuple[int, ...]]
        if isinstance(value, Distribution):
            while isinstance(value, Independent):
                value = value.base_dist
            if value.event_shape and not isinstance(value, MultivariateNormal):
                raise ValueError(
                    f"{self.name} is a {type(value).__name__} over vectors, but partly missing "
                    "observations need independent components or a MultivariateNormal"
                )
            shape = (*value.batch_shape, *value.event_shape)
            allowed = [(size,), (count, size)] + (
                [] if value.event_shape else [(), (1,), (count, 1)]
            )
            needed = f"a distribution of shape (), ({size},) or (..., {size})"
        elif isinstance(value, Tensor):
            shape = tuple(value.shape)
            allowed = [(*lead, d, size) for lead in ((), (1,), (count,)) for d in (1, size)]
            needed = f"(..., {size}, {size}), or (..., 1, {size}) for variances alone"
        else:
            raise TypeError(f"{self.name} returned a {type(value).__name__}, not a tensor")
        # Ranks first, or an export would conclude that its batch size differs from `size`.
        if shape in [each for each in allowed if len(each) == len(shape)]:
            return
        if isinstance(self.function, ConstantNoise):
            raise ValueError(f"{self.name} has {shape[-1]} components, but {owner} has {size}")
        raise ValueError(
            f"{self.name} returned shape {shape} for {count} states, but {owner} has {size} "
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
