"""The model that every filter, the simulator and training share."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn

from torchipf import compiler
from torchipf.model.conditional import DistributionStage, NonAdditiveStage, Stage
from torchipf.model.functions import Map, NoiseSource, Part, check_callable
from torchipf.model.gaussian import Gaussian, check_prior
from torchipf.model.noise import ConstantNoise, NonAdditive, as_noise
from torchipf.model.tensors import Inputs, register
from torchipf.spaces import Space
from torchipf.spaces.product import chosen_space


@dataclass
class View:
    """A model as filters see it: two stages, ready to be called on any leading dimensions.

    The model checks note in `checked` which calls have passed. No step reads that.
    """

    dynamics: Stage
    observation: Stage
    is_analysed: bool = False
    checked: dict[Hashable, Any] = field(default_factory=dict)

    @property
    def space(self) -> Space:
        """The state's."""
        return self.dynamics.space

    @property
    def stages(self) -> tuple[Stage, Stage]:
        return self.dynamics, self.observation

    @property
    def parts(self) -> tuple[Part, ...]:
        return *self.dynamics.parts, *self.observation.parts

    def takes(self, key: str) -> bool:
        """Whether some part takes the input called `key`."""
        return any(part.takes(key) for part in self.parts)

    def refuse_unknown(self, inputs: Iterable[str]) -> None:
        for key in inputs:
            if not self.takes(key):
                known = sorted({name for part in self.parts for name in part.named})
                raise ValueError(
                    f"inputs has {key!r}, which no part of the model takes "
                    f"(they take {', '.join(map(repr, known)) or 'none'})"
                )

    def missing_inputs(self, inputs: Inputs) -> list[tuple[str, str]]:
        """The name of each part that requires an input which is not there, and of that input."""
        return [(p.name, key) for p in self.parts for key in p.required if key not in inputs]

    def analyse(self, x: Tensor, inputs: Inputs) -> None:
        """Find how each noise depends on the state, which can spare a step much work."""
        for stage in self.stages:
            stage.noise.analyse(x, inputs)
        self.is_analysed = True


_NOISES = ("process_noise", "observation_noise")
_FUNCTIONS = ("dynamics", "observation")
_SPACES = ("state_space", "observation_space")


class StateSpaceModel(nn.Module, compiler.Recorded):
    """xₜ = f(xₜ₋₁) + wₜ and yₜ = h(xₜ) + vₜ, with x₀ from the prior, before the first time step.

    Each function gets states of shape (batch, n), and by keyword the inputs that its signature
    names, as (batch, k). It must treat batch elements independently.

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
    derived_attribute = "view"
    # Whether it learns its own coordinates, so that no true state can be compared with its own.
    has_latent_states = False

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

    def __getstate__(self) -> dict[str, Any]:
        """The view follows from the parts, so a pickle names none of its classes."""
        return {name: value for name, value in super().__getstate__().items() if name != "view"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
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
            return DistributionStage.of(name, function, domain, space)
        if isinstance(noise, NonAdditive):
            inner = NoiseSource(noise_name, noise.noise, domain)
            return NonAdditiveStage(Map(name, function, domain, inner), inner, domain, space)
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

    @property
    def needs_data(self) -> bool:
        """Whether `fit` and `train` must call `initialise` before they start."""
        return False

    def initialise(self, y: Tensor, inputs: Inputs, lengths: Tensor) -> None:
        """Take scales and starting values from the training data. A subclass may supply this.

        Args:
            y: (batch, time, m), with NaN for a gap.
            inputs: each (batch, time, k).
            lengths: (batch,). What lies past a sequence's length is padding.
        """

    def penalty(self, steps: int) -> Tensor:
        """The nats by which `fit` marks down a network's present weights, given so many time steps.

        A subclass may supply this, as a scalar of at least 0 that has a gradient, or infinity.
        """
        return self.prior_mean.new_zeros(())

    def train(self, mode: bool = True) -> "StateSpaceModel":
        self.view.checked.clear()  # Dropout and BatchNorm may have just come to life.
        return super().train(mode)

    def start_like(self, x: Tensor) -> Tensor:
        """The states x (batch, n), or the prior's mean where they are another model's."""
        if x.shape[-1] == self.state_size:
            return x
        return self.prior_mean.detach().to(x).reshape(-1, self.state_size)[:1].expand(len(x), -1)

    def recorded_calls(self, x: Tensor, inputs: Inputs, jacobians: bool) -> list[compiler.Call]:
        view, x = self.view, self.start_like(x)
        supplied = [stage.function.jacobian for stage in view.stages] if jacobians else []
        calls = [part.recorded_call(x, inputs) for part in (*view.parts, *supplied) if part]
        # A space of the user's own is recorded like any other function of theirs.
        methods = view.space.calls(x)
        if view.observation.space.is_own:
            methods |= view.observation.space.calls(view.observation.function(x, inputs))
        return calls + [compiler.Call(n, (n, f), f, args, {}) for n, (f, args) in methods.items()]

    def structure(self) -> tuple[Any, ...]:
        return tuple(
            (type(s), s.space, isinstance(s.noise.function, ConstantNoise), s.noise.dependence)
            for s in self.view.stages
        )
