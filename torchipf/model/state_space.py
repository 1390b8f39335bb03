"""The model that every filter, the simulator and training share."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor, nn

from torchipf.model.functions import Map, NoiseSource, check_callable
from torchipf.model.gaussian import Gaussian
from torchipf.model.inner_noise import InnerNoiseStage, NonAdditive
from torchipf.model.laws import LawStage
from torchipf.model.noise import ConstantNoise, as_noise
from torchipf.model.priors import check_prior
from torchipf.model.stage import Stage
from torchipf.model.tensors import register
from torchipf.model.view import View
from torchipf.spaces import Space
from torchipf.spaces.product import chosen_space

_NOISES = ("process_noise", "observation_noise")
_FUNCTIONS = ("dynamics", "observation")
_SPACES = ("state_space", "observation_space")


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
            In `NonAdditive`, it is the second argument of f. With None, f returns the
            distribution of xₜ.
        observation_noise: the noise v, in the same forms. A function gets xₜ.
        prior: the distribution of x₀.
        state_angles: the components of x that wrap at ±π.
        observation_angles: the components of y that do.
        state_space: where x lives, from `torchipf.spaces` or with its own `plus` and `minus`.
            Covariances and additive noise then have one component for each degree of freedom.
        observation_space: where y lives.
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
        *,
        state_space: Any = None,
        observation_space: Any = None,
    ) -> None:
        super().__init__()
        self.dynamics: Any = dynamics
        self.observation: Any = observation
        self.process_noise: Any = process_noise
        self.observation_noise: Any = observation_noise
        self.state_space: Any = state_space
        self.observation_space: Any = observation_space
        self._angles = state_angles, observation_angles
        self.view = self._viewed()
        self.prior = prior
        noise, size = self.view.dynamics.noise, self.view.dynamics.noise_size(self.state_size)
        if size is not None and isinstance(noise.function, ConstantNoise):
            noise.check_shape(noise.function(), 0, size, "the prior")

    def __setattr__(self, name: str, value: Any) -> None:
        """Let a part be replaced after construction, in any form that the constructor takes."""
        if name not in (*_FUNCTIONS, *_NOISES, *_SPACES):
            return super().__setattr__(name, value)
        if name in _FUNCTIONS:
            check_callable(name, value)
        elif name in _NOISES and value is not None:
            value = as_noise(name, value)
        if isinstance(getattr(self, name, None), nn.Module) and not isinstance(value, nn.Module):
            delattr(self, name)
        super().__setattr__(name, value)
        if hasattr(self, "view"):
            self.view = self._viewed()

    def _viewed(self) -> View:
        states = chosen_space("state_", self.state_space, self._angles[0])
        readings = chosen_space("observation_", self.observation_space, self._angles[1])
        return View(
            self._stage("dynamics", "process_noise", states, states),
            self._stage("observation", "observation_noise", states, readings),
        )

    def _stage(self, name: str, noise_name: str, domain: Space, space: Space) -> Stage:
        function, noise = getattr(self, name), getattr(self, noise_name)
        if noise is None:
            return LawStage.of(name, function, domain, space)
        if isinstance(noise, NonAdditive):
            inner = NoiseSource(noise_name, noise.noise, domain)
            return InnerNoiseStage(Map(name, function, domain, inner), inner, domain, space)
        added = NoiseSource(noise_name, noise, domain)
        return Stage(Map(name, function, domain), added, domain, space)

    @property
    def prior(self) -> Gaussian:
        return Gaussian(self.prior_mean, self.prior_covariance)

    @prior.setter
    def prior(self, prior: Gaussian) -> None:
        if not isinstance(prior, Gaussian):
            raise TypeError(f"prior is a {type(prior).__name__}, but must be a torchipf.Gaussian")
        prior.check("prior")
        check_prior(self.view.space, prior)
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
        return self.view.space.angles

    @property
    def observation_angles(self) -> tuple[int, ...]:
        return self.view.observation.space.angles

    def train(self, mode: bool = True) -> "StateSpaceModel":
        self.view.audited.clear()  # Dropout and BatchNorm may have just come to life.
        return super().train(mode)
