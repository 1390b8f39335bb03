"""The bootstrap filter (Gordon, Salmond and Smith, 1993), and the base of point particles."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from torchipf import linalg
from torchipf.checks.model import check_model_type, require_density
from torchipf.filters.particles import ParticleFilter, Particles
from torchipf.linalg.factors import LOG_TWO_PI
from torchipf.model.conditional import Stage
from torchipf.model.disturbance import Disturbance
from torchipf.model.gaussian import Gaussian, draw_points
from torchipf.model.randomness import Generators
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import Inputs, align, select
from torchipf.results import Evidence, Summary
from torchipf.spaces import Space


class Target:
    """One time step's p(y | x) p(x | xₜ₋₁), for each of the `previous` particles (batch, N, n).

    A proposal works with the coordinates z of x, in the chart at the `centre` f(xₜ₋₁).
    Diverged points go through the model as finite stand-ins, or NaN would reach every gradient.
    """

    def __init__(self, model: StateSpaceModel, previous: Tensor, y: Tensor, inputs: Inputs) -> None:
        self.view, self.y, self.inputs = model.view, y, inputs
        dynamics = self.view.dynamics
        self.previous, held = finite_or(previous, previous.new_zeros(()))
        self.centre, moved = finite_or(
            dynamics.function(self.previous, inputs, previous.shape[-1]), self.previous
        )
        self.alive = held & moved
        self.process_noise = dynamics.disturbance(self.previous, inputs, previous.shape[-1])

    def point(self, z: Tensor) -> Tensor:
        """The states (batch, N, ..., n) that have the coordinates z."""
        return self.view.space.point(z, align(self.centre, z.ndim))

    def draw(self, generator: Generators) -> Tensor:
        """States (batch, N, n) from p(x | xₜ₋₁)."""
        return self.view.dynamics.disturbed(
            self.previous, self.inputs, self.centre, self.process_noise, generator
        )

    def transition(self) -> Gaussian:
        """The Gaussians (batch, N, n) with the moments of p(z | xₜ₋₁)."""
        mean = self.process_noise.add_mean(self.view.space.origin(self.centre))
        root = linalg.cholesky_factor(self.process_noise.covariance)
        return Gaussian.of(mean, root.expand(*mean.shape, -1))

    def log_density(self, z: Tensor) -> Tensor:
        """log p(y | z) p(z | xₜ₋₁) of coordinates (batch, N, ..., n)."""
        origin = align(self.view.space.origin(self.centre), z.ndim)
        previous = align(self.previous, z.ndim).expand(*z.shape[:-1], -1)
        z, finite = z.nan_to_num(0, 0, 0), z.sum(-1).isfinite()
        noise = self.view.dynamics.disturbance(previous, self.inputs, previous.shape[-1])
        fit = observe(self.view.observation, self.point(z), self.y, self.inputs)[0]
        joint = fit + noise.log_density(z - origin)
        return torch.where(finite, joint, torch.nan)


class PointFilter(ParticleFilter):
    """The base of the filters whose particles are weighted points."""

    @abstractmethod
    def move(
        self, members: Gaussian, target: Target, blind: Tensor, fit: Tensor, generator: Generators
    ) -> tuple[Gaussian, Tensor]:
        """The next members, and the logarithms (batch, N) of the factors of their weights.

        `blind` holds draws from the dynamics alone, and `fit` their log p(y | x).
        """

    def start(self, prior: Gaussian, generator: Generators) -> Particles:
        x = draw_points(self.model.view.space, prior, self.num_particles, generator)
        return Particles.equal(as_points(x, self.model.degrees_of_freedom))

    def advance(
        self, state: Particles, y: Tensor, inputs: Inputs, generator: Generators
    ) -> tuple[Particles, Evidence]:
        stage, nan = self.model.view.observation, y.new_full((), torch.nan)
        state = self.resample(state, generator)
        target = Target(self.model, state.members.mean, y, inputs)
        blind = target.draw(generator)
        fit, image, noise = observe(stage, blind, y, inputs)
        members, log_increments = self.move(state.members, target, blind, fit, generator)

        x = select(target.alive & log_increments.isfinite(), members.mean, nan)
        members = Gaussian.of(x, members.matrix, factored=members.factored)
        forecast, variance = _moments(stage.space, noise, select(target.alive, image, nan))
        state, evidence = self.reweigh(
            state.log_weights, members, log_increments, forecast, variance, y
        )
        return state, _unbounded(evidence, variance.isinf().all(-2), stage.space.observed(y))

    def summarise(self, state: Particles, covariance: bool) -> Summary:
        points = Particles(
            as_points(state.members.mean, self.model.degrees_of_freedom), state.log_weights
        )
        return super().summarise(points, covariance)

    def check_model(self, x: Tensor, inputs: Inputs, width: int) -> None:
        require_density(self.model.view.observation, x, inputs, width, type(self).__name__)


class BootstrapParticleFilter(PointFilter):
    """Particles drawn from the dynamics, x = f(xₜ₋₁) + w, and weighted by p(y | x).

    It makes no approximation but the finite N, and needs no derivative and no moment. The process
    noise may be singular; the observation noise must have a density.

    Args:
        model: the model to filter.
        num_particles: N.
        **options: `resampling`, `resample_threshold`, `resample_gradient`, `checkpoint_steps` and
            `fuse`, as for every particle filter.
    """

    def __init__(self, model: StateSpaceModel, num_particles: int, **options: Any) -> None:
        super().__init__(num_particles, **options)
        check_model_type(model)
        self.model = model

    def move(
        self, members: Gaussian, target: Target, blind: Tensor, fit: Tensor, generator: Generators
    ) -> tuple[Gaussian, Tensor]:
        return as_points(blind, self.model.degrees_of_freedom), fit


def observe(
    stage: Stage, x: Tensor, y: Tensor, inputs: Inputs
) -> tuple[Tensor, Tensor, Disturbance]:
    """log p(y | x) of points (batch, N, ..., n), with h(x) and the observation noise there."""
    y, size = align(y, x.ndim), y.shape[-1]
    image, noise = stage.function(x, inputs, size), stage.disturbance(x, inputs, size)
    residual = stage.residual(y, image, noise)
    log_density = noise.log_density(residual.nan_to_num(0, 0, 0), stage.space.observed(y))
    return torch.where(residual.sum(-1).isfinite(), log_density, torch.nan), image, noise


def as_points(x: Tensor, freedom: int) -> Gaussian:
    """Points (..., n) with so many degrees of freedom, as Gaussians without variance."""
    return Gaussian.of(x, x.new_zeros(*x.shape[:-1], 1, freedom), factored=False)


def finite_or(x: Tensor, spare: Tensor) -> tuple[Tensor, Tensor]:
    """Points (..., n) with spares in place of those that are not finite, and which were (...)."""
    finite = x.sum(-1).isfinite()
    return select(finite, x, spare.detach()), finite


def log_reference(xi: Tensor, root: Tensor) -> Tensor:
    """The log density (...) of m + ξU, for a standard normal ξ (..., n) and Cholesky factor U."""
    return -(xi.square() + LOG_TWO_PI).sum(-1) / 2 - linalg.diagonal(root).log().sum(-1)


def _moments(space: Space, noise: Disturbance, value: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of value + noise: value and infinity where the noise has none."""
    origin = space.origin(value)
    try:
        shift = noise.add_mean(value.new_zeros(())).nan_to_num(0, 0, 0)
        variance = linalg.diagonal(noise.covariance).nan_to_num(torch.inf, torch.inf)
    except NotImplementedError:
        return value, torch.full_like(origin, torch.inf)
    return space.unchart(origin + shift, value), variance.expand_as(origin)


def _unbounded(evidence: Evidence, components: Tensor, observed: Tensor) -> Evidence:
    """Noise without a variance, such as Cauchy's, leaves those components' forecast without one."""
    variance = torch.where(components, torch.inf, evidence.predicted_observation_variance)
    nis = torch.where((components & observed).any(-1), torch.nan, evidence.nis)
    return evidence._replace(predicted_observation_variance=variance, nis=nis)
