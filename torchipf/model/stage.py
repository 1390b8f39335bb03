"""One half of a model: how the state moves, or how it is observed."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchipf import linalg
from torchipf.model.disturbance import Disturbance
from torchipf.model.gaussian import Gaussian
from torchipf.model.parts import Map, NoiseSource, ShiftedMap
from torchipf.model.randomness import Generators
from torchipf.model.tensors import Inputs
from torchipf.spaces import Space


@dataclass(frozen=True)
class Stage:
    """z = function(x) + noise, from states x in the `domain` to values z in the `space`."""

    function: Map
    noise: NoiseSource
    domain: Space
    space: Space

    def takes(self, key: str) -> bool:
        return self.function.takes(key) or self.noise.takes(key)

    def disturbance(self, x: Tensor, inputs: Inputs, size: int) -> Disturbance:
        """The noise at states x (..., n), as a step from values of `size` stored numbers."""
        return self.noise(x, inputs, size)

    def around(self, x: Tensor, inputs: Inputs, size: int) -> tuple[Map, Disturbance]:
        """The stage near x (..., n), as what is to be linearised and what is then added."""
        try:
            noise = self.disturbance(x, inputs, size)
        except ValueError:
            self.function(x, inputs, size)  # If neither suits the size, this is the one to name.
            raise
        if self.noise.shifts(noise):
            return ShiftedMap(self.function, self.noise), noise.centred()
        return self.function, noise

    def at_sigma_points(
        self, function: Map, belief: Gaussian, spread: float, inputs: Inputs, size: int | None
    ) -> tuple[Tensor, Tensor]:
        """A function at the mean, and at the 2n + 1 sigma points in the chart around that value.

        A point that the domain has no room for is taken nearer, and its image is extrapolated.
        """
        mean, root = belief.mean, belief.root
        if (excess := self.domain.excess(mean, spread * root)) is not None:
            excess = excess.clamp_min(1)
            root = root / excess
        z = linalg.sigma_points(self.domain.origin(mean), root, spread)
        values = function(self.domain.unchart(z, mean.unsqueeze(-2)), inputs, size, disposable=True)
        images = self.space.chart(values, values[..., :1, :])
        if excess is not None:
            centre, others = images[..., :1, :], images[..., 1:, :]
            others = centre + (others - centre) * torch.cat([excess, excess], -2)
            images = torch.cat([centre, others], -2)
        return values[..., 0, :], images

    def draw(self, x: Tensor, inputs: Inputs, size: int, generator: Generators) -> Tensor:
        """One value (batch, ..., size) for each state."""
        noise, value = self.disturbance(x, inputs, size), self.function(x, inputs)
        return self.space.point(noise.add_draw(self.space.origin(value), generator), value)
