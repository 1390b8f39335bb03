"""Noise that enters a function as an argument."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor, nn

from torchipf import linalg
from torchipf.model.derivatives import value_and_jacobian
from torchipf.model.disturbance import Disturbance
from torchipf.model.functions import DRAW, Map
from torchipf.model.noise import as_noise
from torchipf.model.randomness import Generators
from torchipf.model.stage import Stage
from torchipf.model.tensors import Inputs, align

# Sigma points at √3 have a Gaussian's fourth moment.
_SPREAD = math.sqrt(3)


class NonAdditive(nn.Module):
    """Marks a noise that the function takes as its second argument: f(x, w, <inputs>).

    Args:
        noise: any form of noise, with any number k of components. The function gets (rows, k).
    """

    def __init__(self, noise: Any) -> None:
        super().__init__()
        if noise is None or isinstance(noise, NonAdditive):
            raise TypeError(f"NonAdditive got {type(noise).__name__}, but needs a form of noise")
        self.noise = as_noise("the noise of NonAdditive", noise)


@dataclass(frozen=True)
class InnerNoiseStage(Stage):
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
            rows = noise_root @ self.in_chart(slope, value).mT
            return self.function, _Passed(rows.new_zeros(rows.shape[-1]), rows)
        values = at(linalg.sigma_points(mean, noise_root, _SPREAD))
        lift = (math.sqrt(2 * noise.size / 3) - 1) / noise.size  # That of a UKF with β = 2.
        steps = self.space.minus(values, values[..., :1, :])
        return self.function, _Passed(*linalg.moments(steps, _SPREAD, lift))


class _Passed(Disturbance):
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
