"""One half of a model: p(xₜ | xₜ₋₁) or p(yₜ | xₜ), in each of the three ways to write it.

A `Stage` is a function plus a noise. A `DistributionStage` returns a distribution, and a
`NonAdditiveStage` takes the noise as an argument. A filter treats them all alike.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchipf import linalg
from torchipf.model.derivatives import value_and_jacobian
from torchipf.model.disturbance import Disturbance
from torchipf.model.functions import DRAW, Map, NoiseSource, Part, ShiftedMap, width_of
from torchipf.model.gaussian import Gaussian
from torchipf.model.randomness import Generators
from torchipf.model.tensors import Inputs, align
from torchipf.runtime.internals import unvalidated
from torchipf.spaces import Space

# Sigma points at √3 have a Gaussian's fourth moment.
_SPREAD = math.sqrt(3)


@dataclass(frozen=True)
class Stage:
    """z = function(x) + noise, from states x in the `domain` to values z in the `space`.

    Throughout, `size` is the count of z's stored numbers.
    """

    function: Map
    noise: NoiseSource
    domain: Space
    space: Space
    has_density: ClassVar[bool] = True

    @property
    def parts(self) -> tuple[Part, ...]:
        """What the user wrote."""
        return self.function, self.noise

    @property
    def needs_points(self) -> bool:
        """Whether a mixture of narrower and narrower Gaussians would still miss its shape."""
        return False

    def takes(self, key: str) -> bool:
        return self.function.takes(key) or self.noise.takes(key)

    def noise_size(self, size: int) -> int | None:
        """The components that the noise must have, unless it may have any."""
        return self.space.freedom(size)

    def disturbance(self, x: Tensor, inputs: Inputs, size: int) -> Disturbance:
        """The noise at states x (..., n)."""
        return self.noise(x, inputs, self.noise_size(size))

    def draw(self, x: Tensor, inputs: Inputs, size: int, generator: Generators) -> Tensor:
        """One value (batch, ..., size) for each state."""
        noise = self.disturbance(x, inputs, size)
        return self.disturbed(x, inputs, self.function(x, inputs, size), noise, generator)

    def disturbed(
        self, x: Tensor, inputs: Inputs, value: Tensor, noise: Disturbance, generator: Generators
    ) -> Tensor:
        """The same, for a caller that has the function's `value` and the `noise` at x."""
        return self.space.point(noise.add_draw(self.space.origin(value), generator), value)

    def expected(self, x: Tensor, inputs: Inputs, size: int) -> Tensor:
        """The value (..., size) for each state, with the noise at its mean."""
        function, noise = self.around(x, inputs, size, jacobians=True)
        value = function(x, inputs, size)
        return self.space.point(noise.add_mean(self.space.origin(value)), value)

    def residual(self, y: Tensor, value: Tensor, noise: Disturbance) -> Tensor:
        """The noise that leads from the function's value to a reading, which may have gaps."""
        return self.space.difference(y, value)

    def reading(self, y: Tensor, anchor: Tensor, noise: Disturbance) -> Tensor:
        """y less the noise's mean, in the chart at the anchor."""
        if self.space.flat:  # The mean goes first, since it may be a large part of a turn.
            return self.space.reading(noise.remove_mean(y), anchor)
        return noise.remove_mean(self.space.reading(y, anchor))

    def around(
        self,
        x: Tensor,
        inputs: Inputs,
        size: int,
        root: Tensor | None = None,
        jacobians: bool = False,
    ) -> tuple[Map, Disturbance]:
        """The stage near x (..., n), as what is to be linearised and what is then added.

        A Kalman filter also gives its belief's Cholesky factor `root`, and says if it takes
        `jacobians`.
        """
        try:
            noise = self.disturbance(x, inputs, size)
        except ValueError:
            self.function(x, inputs, size)  # If neither suits the size, this is the one to name.
            raise
        if self.noise.shifts(noise, jacobians):
            return ShiftedMap(self.function, self.noise, self.space), noise.centred()
        return self.function, noise

    def at_sigma_points(
        self, function: Map, belief: Gaussian, spread: float, inputs: Inputs, size: int | None
    ) -> tuple[Tensor, Tensor]:
        """A function at the mean, and at the 2n + 1 sigma points in the chart around that value.

        A point that the domain has no room for is taken nearer, and its image is extrapolated.
        """
        points, excess = self.sigma_points(belief.mean, belief.root, spread)
        values = function(points, inputs, size, disposable=True)
        images = self.space.chart(values, values[..., :1, :])
        if excess is not None:
            centre, others = images[..., :1, :], images[..., 1:, :]
            others = centre + (others - centre) * torch.cat([excess, excess], -2)
            images = torch.cat([centre, others], -2)
        return values[..., 0, :], images

    def sigma_points(self, x: Tensor, root: Tensor, spread: float) -> tuple[Tensor, Tensor | None]:
        """The points (..., 2n + 1, n), and how many times nearer (..., n, 1) each pair came."""
        if (excess := self.domain.excess(x, spread * root)) is not None:
            excess = excess.clamp_min(1)
            root = root / excess
        z = linalg.sigma_points(self.domain.origin(x), root, spread)
        return self.domain.unchart(z, x.unsqueeze(-2)), excess

    def tangent(self, function: Map, x: Tensor, inputs: Inputs, size: int) -> tuple[Tensor, Tensor]:
        """A function at x, and its Jacobian from steps around x to steps around that value."""
        value, jacobian = function.linearise(x, inputs, size)
        if not self.domain.flat:
            steps = self.domain.origin(x)
            jacobian = jacobian @ _slope(self.domain.unchart, steps, x, x.shape[-1])
        return value, self.in_chart(jacobian, value)

    def in_chart(self, jacobian: Tensor, value: Tensor) -> Tensor:
        """A Jacobian of the stored numbers of a value, as that of the steps from it."""
        if self.space.flat:
            return jacobian
        freedom = self.space.freedom(value.shape[-1])
        return _slope(self.space.chart, value, value, freedom) @ jacobian


def _slope(
    function: Callable[[Tensor, Tensor], Tensor], at: Tensor, anchor: Tensor, size: int
) -> Tensor:
    # Autograd can save a copy even of a tensor that was made in inference mode.
    return value_and_jacobian(lambda z: function(z, align(anchor.clone(), z.ndim)), at, size)[1]


@dataclass(frozen=True)
class DistributionStage(Stage):
    """z ~ distribution(x), held as a function that is zero plus a noise of that distribution."""

    @staticmethod
    def of(
        name: str, function: Callable[..., Any], domain: Space, space: Space
    ) -> "DistributionStage":
        if not space.flat:
            raise ValueError(
                f"{name} has None as its noise, so it must return a distribution, but those of "
                f"torch do not live on {space}. Give a function and a noise"
            )
        noise = _DistributionSource(name, function, domain)
        return DistributionStage(_Zero(noise), noise, domain, space)

    @property
    def parts(self) -> tuple[Part, ...]:
        return (self.noise,)

    @property
    def needs_points(self) -> bool:
        return self.noise.dependence.shape

    def residual(self, y: Tensor, value: Tensor, noise: Disturbance) -> Tensor:
        y = y.nan_to_num(0) - value
        # A distribution on the line gets the turn of an angle that is nearest to its mean.
        return self.space.chart(y, noise.typical) if self.space.angles else y

    def around(
        self,
        x: Tensor,
        inputs: Inputs,
        size: int,
        root: Tensor | None = None,
        jacobians: bool = False,
    ) -> tuple[Map, Disturbance]:
        """The conditional mean, and the conditional covariance averaged over any sigma points."""
        mean, noise = _Mean(self.noise), self.disturbance(x, inputs, size).centred()
        if root is None or jacobians or not self.needs_points:
            return mean, noise
        points, _ = self.sigma_points(x, root, _SPREAD)
        covariances = self.disturbance(points[..., 1:, :], inputs, size).covariance
        if covariances.ndim == 2:
            return mean, noise
        # The centre's weight is kept from turning negative, as it would past three components.
        weight = min(root.shape[-1] / _SPREAD**2, 1)
        return mean, Disturbance(torch.lerp(noise.covariance, covariances.mean(-3), weight))


class _DistributionSource(NoiseSource):
    def evaluate(self, x: Tensor, inputs: Inputs) -> Distribution:
        with unvalidated():  # A sigma point or a particle may well give a Poisson a negative rate.
            distribution = super().evaluate(x, inputs)
        if not isinstance(distribution, Distribution):
            raise TypeError(
                f"{self.name} returned a {type(distribution).__name__}, but with None as its noise "
                "it must return a torch.distributions object"
            )
        return distribution


class _Zero(Map):
    """Zeros as wide as a distribution."""

    def __init__(self, noise: NoiseSource) -> None:
        vars(self).update(vars(noise), noise=noise, jacobian=None)

    noise: NoiseSource

    def call(self, x: Tensor, inputs: Inputs) -> Tensor:
        distribution, flat = self.noise.evaluate(x, inputs), x.reshape(-1, x.shape[-1])
        if isinstance(distribution, Distribution) and (
            *distribution.batch_shape,
            *distribution.event_shape,
        ) == (len(flat),):
            raise ValueError(
                f"{self.name} returned a distribution of shape ({len(flat)},) for as many states, "
                f"but expected ({len(flat)}, 1). Keep the last dimension, as x[..., :1] does"
            )
        return 0 * flat[:, :1].expand(-1, width_of(distribution))

    def __call__(
        self, x: Tensor, inputs: Inputs, size: int | None = None, *, disposable: bool = False
    ) -> Tensor:
        return x.new_zeros(*x.shape[:-1], size or width_of(self.noise.evaluate(x, inputs)))


class _Mean(Map):
    """A distribution's mean."""

    def __init__(self, noise: NoiseSource) -> None:
        self.name, self.noise, self.jacobian = noise.name, noise, None

    def __call__(
        self, x: Tensor, inputs: Inputs, size: int | None = None, *, disposable: bool = False
    ) -> Tensor:
        # The zero gives the shape of x, and autograd a path, even to a mean that is constant.
        return self.noise.mean(x, inputs, size) + 0 * x[..., :1]


@dataclass(frozen=True)
class NonAdditiveStage(Stage):
    """z = function(x, w). Called without a draw, the function gets the mean of w."""

    has_density: ClassVar[bool] = False

    def noise_size(self, size: int) -> None:
        return None

    def disturbed(
        self, x: Tensor, inputs: Inputs, value: Tensor, noise: Disturbance, generator: Generators
    ) -> Tensor:
        w = noise.add_draw(x.new_zeros(*x.shape[:-1], noise.size), generator)
        return self.space.project(self.function(x, {**inputs, DRAW: w}, value.shape[-1]))

    def around(
        self,
        x: Tensor,
        inputs: Inputs,
        size: int,
        root: Tensor | None = None,
        jacobians: bool = False,
    ) -> tuple[Map, Disturbance]:
        """What the noise does at x counts as added. That is the filter on the state (x, w)."""
        noise = self.disturbance(x, inputs, size)
        mean = noise.add_mean(x.new_zeros(*x.shape[:-1], noise.size))
        noise_root = noise.root.expand(*mean.shape, -1)

        def at(w: Tensor) -> Tensor:
            states = align(x, w.ndim).expand(*w.shape[:-1], -1)
            return self.function(states, {**inputs, DRAW: w}, size)

        if jacobians:
            # The zero gives autograd a path, even if the function has no use for the noise.
            value, slope = value_and_jacobian(lambda w: at(w) + 0 * w[..., :1], mean, size)
            deviations = noise_root @ self.in_chart(slope, value).mT
            return self.function, _Propagated(
                deviations.new_zeros(deviations.shape[-1]), deviations
            )
        values = at(linalg.sigma_points(mean, noise_root, _SPREAD))
        lift = (math.sqrt(2 * noise.size / 3) - 1) / noise.size  # That of a UKF with β = 2.
        steps = self.space.minus(values, values[..., :1, :])
        return self.function, _Propagated(*linalg.moments(steps, _SPREAD, lift))


class _Propagated(Disturbance):
    """What a noise has become by passing through a function: a shift, and deviations."""

    def __init__(self, shift: Tensor, deviations: Tensor) -> None:
        super().__init__(deviations.mT @ deviations)
        self._shift = shift

    @property
    def mean(self) -> Tensor:
        return self._shift

    def add_mean(self, value: Tensor) -> Tensor:
        return value + self._shift

    def remove_mean(self, value: Tensor) -> Tensor:
        return value - self._shift
