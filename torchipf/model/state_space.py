"""The model that every filter, the simulator and training share."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor, nn
from torch.distributions import Distribution

from torchipf.model.gaussian import Gaussian
from torchipf.model.noise import ConstantNoise, DistributionNoise, FixedNoise
from torchipf.model.parts import Map, NoiseSource, check_callable
from torchipf.model.stage import Stage
from torchipf.model.tensors import register
from torchipf.model.view import View
from torchipf.spaces.flat import with_angles

_NOISES = ("process_noise", "observation_noise")
_PARTS = ("dynamics", "observation", *_NOISES)


class StateSpaceModel(nn.Module):
    """xₜ = f(xₜ₋₁) + wₜ and yₜ = h(xₜ) + vₜ, with x₀ from the prior, one step before the first row.

    Each function gets states of shape (rows, n), and by keyword the inputs that its signature
    names, as (rows, k). It must treat the rows independently.

    Args:
        dynamics: f, (..., n) -> (..., n). If it has a `jacobian` attribute, called in the same
            way and returning (..., n, n), that is used in place of autograd.
        observation: h, (..., n) -> (..., m), also with an optional `jacobian`.
        process_noise: the noise w: a (n, n) covariance, (n,) variances, a `DiagonalNoise` or
            `FullNoise`, a `torch.distributions` object, or a function of xₜ₋₁ and inputs that
            returns (..., n, n), variances as (..., 1, n), or a distribution. It may be singular.
        observation_noise: the noise v, in the same forms. A function gets xₜ.
        prior: the distribution of x₀.
        state_angles: the components of x that wrap at ±π.
        observation_angles: the components of y that do.
    """

    prior_mean: Tensor
    prior_covariance: Tensor
    view: View

    def __init__(
        self,
        dynamics: Callable[..., Tensor],
        observation: Callable[..., Tensor],
        process_noise: Any,
        observation_noise: Any,
        prior: Gaussian,
        state_angles: Sequence[int] = (),
        observation_angles: Sequence[int] = (),
    ) -> None:
        super().__init__()
        self.prior = prior
        self.dynamics: Any = dynamics
        self.observation: Any = observation
        self.process_noise: Any = process_noise
        self.observation_noise: Any = observation_noise
        self._spaces = (
            with_angles("state_angles", state_angles),
            with_angles("observation_angles", observation_angles),
        )
        self._spaces[0].check(self.state_size)
        self.view = self._viewed()
        if isinstance(self.process_noise, ConstantNoise):
            noise = self.view.dynamics.noise
            noise.check_shape(self.process_noise(), 0, self.state_size, "the prior")

    def __setattr__(self, name: str, value: Any) -> None:
        """Let a part be replaced after construction, in any form that the constructor takes."""
        if name in _NOISES and isinstance(value, Distribution):
            value = DistributionNoise(value)
        elif name in _NOISES and not callable(value):
            value = FixedNoise(name, value)
        if name in _PARTS:
            check_callable(name, value)
            if isinstance(getattr(self, name, None), nn.Module) and not isinstance(
                value, nn.Module
            ):
                delattr(self, name)
        super().__setattr__(name, value)
        if name in _PARTS and hasattr(self, "view"):
            self.view = self._viewed()

    def _viewed(self) -> View:
        states, observations = self._spaces
        f, Q = Map("dynamics", self.dynamics), NoiseSource("process_noise", self.process_noise)
        h = Map("observation", self.observation)
        R = NoiseSource("observation_noise", self.observation_noise)
        return View(Stage(f, Q, states, states), Stage(h, R, states, observations))

    @property
    def prior(self) -> Gaussian:
        return Gaussian(self.prior_mean, self.prior_covariance)

    @prior.setter
    def prior(self, prior: Gaussian) -> None:
        if not isinstance(prior, Gaussian):
            raise TypeError(f"prior is a {type(prior).__name__}, but must be a torchipf.Gaussian")
        prior.check("prior")
        for name, tensor in zip(("prior_mean", "prior_covariance"), prior.given, strict=True):
            if hasattr(self, name):
                delattr(self, name)
            register(self, name, tensor)

    @property
    def state_size(self) -> int:
        return self.prior_mean.shape[-1]

    @property
    def degrees_of_freedom(self) -> int:
        """The size of the state's covariance."""
        return self.prior_covariance.shape[-1]

    @property
    def state_angles(self) -> tuple[int, ...]:
        return getattr(self.view.space, "indices", ())

    @property
    def observation_angles(self) -> tuple[int, ...]:
        return getattr(self.view.observation.space, "indices", ())

    def train(self, mode: bool = True) -> "StateSpaceModel":
        self.view.audited.clear()  # Dropout and BatchNorm may have just come to life.
        return super().train(mode)
