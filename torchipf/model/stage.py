"""One half of a model: how the state moves, or how it is observed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchipf import linalg
from torchipf.model.derivatives import value_and_jacobian
from torchipf.model.disturbance import Disturbance
from torchipf.model.functions import Map, NoiseSource, Part, ShiftedMap
from torchipf.model.gaussian import Gaussian
from torchipf.model.randomness import Generators
from torchipf.model.tensors import Inputs, align
from torchipf.spaces import Space


@dataclass(frozen=True)
class Stage:
    """z = function(x) + noise, from states x in the `domain` to values z in the `space`.

    The other ways to write a stage are subclasses, and a filter treats them all alike. `size` is
    the count of z's stored numbers.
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

    def residual(self, y: Tensor, value: Tensor, noise: Disturbance) -> Tensor:
        """The noise that leads from the function's value to a reading, which may have gaps."""
        return self.space.difference(y, value)

    def reading(self, y: Tensor, anchor: Tensor, noise: Disturbance) -> Tensor:
        """y less the noise's mean, in the chart at the anchor."""
        if self.space.flat:  # The mean goes first, since it may be a large share of a turn.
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

        A Kalman filter also gives the `root` of its belief, and says if it takes `jacobians`.
        """
        try:
            noise = self.disturbance(x, inputs, size)
        except ValueError:
            self.function(x, inputs, size)  # If neither suits the size, this is the one to name.
            raise
        if self.noise.shifts(noise):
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
