"""A distribution in place of a function and a noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchipf.model.disturbance import Disturbance, unvalidated
from torchipf.model.functions import Map, NoiseSource, Part, width_of
from torchipf.model.stage import Stage
from torchipf.model.tensors import Inputs
from torchipf.spaces import Space

_SPREAD = math.sqrt(3)


@dataclass(frozen=True)
class LawStage(Stage):
    """z ~ law(x). It is a function that is zero, plus a noise that has the law."""

    @staticmethod
    def of(name: str, law: Callable[..., Any], domain: Space, space: Space) -> "LawStage":
        if not space.flat:
            raise ValueError(
                f"{name} has None as its noise, so it must return a distribution, but those of "
                f"torch do not live on {space}. Give a function and a noise"
            )
        noise = _Law(name, law, domain)
        return LawStage(_Zero(noise), noise, domain, space)

    @property
    def parts(self) -> tuple[Part, ...]:
        return (self.noise,)

    @property
    def needs_points(self) -> bool:
        return not self.noise.is_fixed_gaussian

    def residual(self, y: Tensor, value: Tensor, noise: Disturbance) -> Tensor:
        y = y.nan_to_num(0) - value
        # A law on the line is asked about the turn of an angle that is nearest to its mean.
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
        if root is None or jacobians or self.noise.is_fixed_gaussian:
            return mean, noise
        points, _ = self.sigma_points(x, root, _SPREAD)
        covariances = self.disturbance(points[..., 1:, :], inputs, size).covariance
        if covariances.ndim == 2:
            return mean, noise
        # The centre's weight is kept from turning negative, as it would past three components.
        share = min(root.shape[-1] / _SPREAD**2, 1)
        return mean, Disturbance(torch.lerp(noise.covariance, covariances.mean(-3), share))


class _Law(NoiseSource):
    def evaluate(self, x: Tensor, inputs: Inputs) -> Distribution:
        with unvalidated():  # A sigma point or a particle may well give a Poisson a negative rate.
            law = super().evaluate(x, inputs)
        if not isinstance(law, Distribution):
            raise TypeError(
                f"{self.name} returned a {type(law).__name__}, but with None as its noise it must "
                "return a torch.distributions object"
            )
        return law


class _Zero(Map):
    """Zeros as wide as a law."""

    def __init__(self, law: NoiseSource) -> None:
        vars(self).update(vars(law), law=law, jacobian=None)

    law: NoiseSource

    def call(self, x: Tensor, inputs: Inputs) -> Tensor:
        law, rows = self.law.evaluate(x, inputs), x.reshape(-1, x.shape[-1])
        if isinstance(law, Distribution) and (*law.batch_shape, *law.event_shape) == (len(rows),):
            raise ValueError(
                f"{self.name} returned a distribution of shape ({len(rows)},) for as many states, "
                f"but expected ({len(rows)}, 1). Keep the last dimension, as x[..., :1] does"
            )
        return 0 * rows[:, :1].expand(-1, width_of(law))

    def __call__(
        self, x: Tensor, inputs: Inputs, size: int | None = None, *, disposable: bool = False
    ) -> Tensor:
        return x.new_zeros(*x.shape[:-1], size or width_of(self.law.evaluate(x, inputs)))


class _Mean(Map):
    """A law's mean."""

    def __init__(self, law: NoiseSource) -> None:
        self.name, self.law, self.jacobian = law.name, law, None

    def __call__(
        self, x: Tensor, inputs: Inputs, size: int | None = None, *, disposable: bool = False
    ) -> Tensor:
        # The zero gives the shape of x, and autograd a path, even to a mean that is constant.
        return self.law.mean(x, inputs, size) + 0 * x[..., :1]
