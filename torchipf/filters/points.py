"""Particles that are points, weighted by the model's own densities."""

from abc import abstractmethod

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from torchipf import linalg
from torchipf.filters.particles import ParticleFilter, Particles
from torchipf.filters.results import Evidence, Summary
from torchipf.linalg.factors import LOG_TWO_PI
from torchipf.model.disturbance import Disturbance
from torchipf.model.gaussian import Gaussian, colour
from torchipf.model.randomness import Generators, normal
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import Inputs, align, check_size, select


class Target:
    """One row's p(y | x) p(x | xₜ₋₁), for each of the `previous` particles (batch, N, n).

    Lost points go through the model as finite stand-ins, since NaN would reach every gradient.
    """

    def __init__(self, model: StateSpaceModel, previous: Tensor, y: Tensor, inputs: Inputs) -> None:
        self.model, self.y, self.inputs = model, y, inputs
        self.previous, held = finite_or(previous, previous.new_zeros(()))
        self.centre, moved = finite_or(model._f(self.previous, inputs), self.previous)
        self.alive = held & moved
        self.process_noise = model._Q(self.previous, inputs, previous.shape[-1])

    def transition(self) -> Gaussian:
        """The Gaussians (batch, N, n) with the moments of p(x | xₜ₋₁)."""
        mean = self.process_noise.add_mean(self.centre)
        root = linalg.cholesky_root(self.process_noise.covariance)
        return Gaussian._of(mean, root.expand(*mean.shape, -1))

    def observe(self, x: Tensor) -> tuple[Tensor, Tensor, Disturbance]:
        """log p(y | x) of points (batch, N, ..., n), with h(x) and the observation noise there."""
        model, y = self.model, align(self.y, x.ndim)
        image, noise = model._h(x, self.inputs), model._R(x, self.inputs, y.shape[-1])
        residual = model._y_angles.wrap(y.nan_to_num(0) - image)
        log_density = noise.log_density(residual.nan_to_num(0, 0, 0), ~y.isnan())
        return torch.where(residual.sum(-1).isfinite(), log_density, torch.nan), image, noise

    def log_density(self, x: Tensor) -> Tensor:
        """log p(y | x) p(x | xₜ₋₁) of points (batch, N, ..., n) whose angles lie near `centre`."""
        centre, previous = align(self.centre, x.ndim), align(self.previous, x.ndim)
        x, finite = x.nan_to_num(0, 0, 0), x.sum(-1).isfinite()
        noise = self.model._Q(previous.expand_as(x), self.inputs, x.shape[-1])
        joint = self.observe(self.model._x_angles.wrap(x))[0] + noise.log_density(x - centre)
        return torch.where(finite, joint, torch.nan)


class PointFilter(ParticleFilter):
    """The base of the filters whose particles are weighted points."""

    @abstractmethod
    def _move(
        self, members: Gaussian, target: Target, blind: Tensor, fit: Tensor, generator: Generators
    ) -> tuple[Gaussian, Tensor]:
        """The next members, and the logarithms (batch, N) of the factors of their weights.

        `blind` holds draws from the dynamics alone, and `fit` their log p(y | x).
        """

    def _start(self, prior: Gaussian, generator: Generators) -> Particles:
        x = draw_points(prior, self.num_particles, generator)
        return Particles._equal(as_points(self.model._x_angles.wrap(x)))

    def _advance(
        self, state: Particles, y: Tensor, inputs: Inputs, generator: Generators
    ) -> tuple[Particles, Evidence]:
        angles, lost = self.model._x_angles, y.new_full((), torch.nan)
        state = self._resample(state, generator)
        target = Target(self.model, state.members.mean, y, inputs)
        blind = angles.wrap(target.process_noise.add_draw(target.centre, generator))
        fit, image, noise = target.observe(blind)
        members, log_increments = self._move(state.members, target, blind, fit, generator)

        x = select(target.alive & log_increments.isfinite(), angles.wrap(members.mean), lost)
        members = Gaussian._of(x, members._matrix, factored=members._factored)
        forecast, variance = _moments(noise, select(target.alive, image, lost))
        state, evidence = self._reweigh(
            state.log_weights, members, log_increments, forecast, variance, y
        )
        return state, _unbounded(evidence, variance.isinf().all(-2), y)

    def _summarise(self, state: Particles, covariance: bool) -> Summary:
        points = Particles(as_points(state.members.mean), state.log_weights)
        return super()._summarise(points, covariance)

    def _check_model(self, x: Tensor, inputs: Inputs, width: int) -> None:
        require_density("observation_noise", self.model._R(x, inputs, width), type(self).__name__)


class GuidedFilter(PointFilter):
    """The base of the filters that look at y before they draw: x ~ q, weighted by target / q."""

    @abstractmethod
    def _propose(
        self, members: Gaussian, target: Target, generator: Generators
    ) -> tuple[Gaussian, Tensor]:
        """Members whose means are the draws x, with angles near the target's, and log q(x)."""

    def _start(self, prior: Gaussian, generator: Generators) -> Particles:
        batch_size, size = prior.mean.shape
        check_size("this num_particles", batch_size, self.num_particles, size, size)
        return super()._start(prior, generator)

    def _move(
        self, members: Gaussian, target: Target, blind: Tensor, fit: Tensor, generator: Generators
    ) -> tuple[Gaussian, Tensor]:
        members, log_proposal = self._propose(members, target, generator)
        log_increments = target.log_density(members.mean) - log_proposal
        # The dynamics are the exact proposal where nothing is observed, and a valid one where the
        # guide fails, as a sigma point can where the particle would not.
        guided = ~target.y.isnan().all(-1, keepdim=True) & log_proposal.isfinite()
        x = select(guided, members.mean, blind)
        members = Gaussian._of(x, members._matrix, factored=members._factored)
        return members, torch.where(guided, log_increments, fit)

    def _check_model(self, x: Tensor, inputs: Inputs, width: int) -> None:
        super()._check_model(x, inputs, width)
        require_density("process_noise", self.model._Q(x, inputs, x.shape[-1]), type(self).__name__)


def as_points(x: Tensor) -> Gaussian:
    """Points (..., n) as Gaussians without variance."""
    return Gaussian._of(x, torch.zeros_like(x).unsqueeze(-2), factored=False)


def draw_points(prior: Gaussian, count: int, generator: Generators) -> Tensor:
    """`count` draws (batch, count, n) from each of (batch, n). A diagonal prior stays diagonal."""
    batch_size, size = prior.mean.shape
    check_size(f"a sample of {count:,}", batch_size, count, size)
    white = normal((batch_size, count, size), prior.mean, generator)
    if prior._matrix.shape[-2] == size:
        return prior.mean.unsqueeze(1) + white @ prior.root
    return prior.mean.unsqueeze(1) + colour(white, prior._matrix.unsqueeze(1))


def finite_or(x: Tensor, spare: Tensor) -> tuple[Tensor, Tensor]:
    """Points (..., n) with spares in place of those that are not finite, and which were (...)."""
    finite = x.sum(-1).isfinite()
    return select(finite, x, spare.detach()), finite


def log_reference(xi: Tensor, root: Tensor) -> Tensor:
    """The log density (...) of m + ξU, for a standard normal ξ (..., n) and a root U."""
    return -(xi.square() + LOG_TWO_PI).sum(-1) / 2 - linalg.diagonal(root).log().sum(-1)


def _moments(noise: Disturbance, value: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of value + noise: value and infinity where the noise has none."""
    try:
        shift = noise.add_mean(value.new_zeros(())).nan_to_num(0, 0, 0)
        variance = linalg.diagonal(noise.covariance).nan_to_num(torch.inf, torch.inf)
    except NotImplementedError:
        return value, torch.full_like(value, torch.inf)
    return value + shift, variance.expand_as(value)


def _unbounded(evidence: Evidence, components: Tensor, y: Tensor) -> Evidence:
    """Noise without a variance, such as Cauchy's, leaves those components' forecast without one."""
    variance = torch.where(components, torch.inf, evidence.predicted_observation_variance)
    nis = torch.where((components & ~y.isnan()).any(-1), torch.nan, evidence.nis)
    return evidence._replace(predicted_observation_variance=variance, nis=nis)


def check_model_type(model: object) -> None:
    if not isinstance(model, StateSpaceModel):
        raise TypeError(f"model is a {type(model).__name__}, but must be a StateSpaceModel")


def require_density(name: str, noise: Disturbance, user: str) -> None:
    """Refuse Gaussian noise that is singular, whatever the units of its components."""
    distribution = getattr(noise, "distribution", None)
    if distribution is not None and not isinstance(distribution, MultivariateNormal):
        return
    covariance = noise.covariance.detach()
    if not covariance.isfinite().all():
        return  # The driver names that fault, with its sequence and step.
    variances = linalg.diagonal(covariance)
    singular = (variances <= 0).any()
    if covariance.shape[-2] > 1:
        rounding = 2 * variances.shape[-1] * torch.finfo(variances.dtype).eps
        lowered = covariance - torch.diag_embed(rounding * variances)
        singular = singular | torch.linalg.cholesky_ex(lowered).info.any()
    if singular:
        raise ValueError(
            f"{user} needs the density of {name}, but that covariance is singular and has none. "
            "ImplicitParticleFilter and the banks accept it"
        )
