"""Particles that are points, weighted by the model's own densities."""

import torch
from torch import Tensor

from torchipf import linalg
from torchipf.filters.particles import ParticleFilter, Particles
from torchipf.filters.results import Evidence
from torchipf.model.disturbance import Disturbance
from torchipf.model.gaussian import Gaussian, colour
from torchipf.model.randomness import Generators, normal
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import Inputs, align, select


class PointFilter(ParticleFilter):
    """The base of the filters that weight a point x by p(y | x), whatever proposed it."""

    def _start(self, prior: Gaussian, generator: Generators) -> Particles:
        x = draw_points(prior, self.num_particles, generator)
        return Particles._equal(as_points(self.model._x_angles.wrap(x)))

    def _observe(
        self, state: Particles, x: Tensor, y: Tensor, inputs: Inputs
    ) -> tuple[Tensor, Tensor, Tensor]:
        """log p(y | x) as (batch, N), and the mean and variance (batch, N, m) of y given x."""
        model = self.model
        x, alive = finite_or(x, state.members.mean)
        image, noise = model._h(x, inputs), model._R(x, inputs, y.shape[-1])
        y = align(y, x.ndim)
        log_density = guarded_log_density(noise, model._y_angles.wrap(y - image), ~y.isnan())
        mean, variance = _moments(noise, image)
        return torch.where(alive, log_density, torch.nan), select(alive, mean, _nan(x)), variance

    def _reweigh(
        self,
        log_weights: Tensor,
        members: Gaussian,
        log_increments: Tensor,
        predicted: Tensor,
        predicted_variance: Tensor,
        y: Tensor,
    ) -> tuple[Particles, Evidence]:
        state, evidence = super()._reweigh(
            log_weights, members, log_increments, predicted, predicted_variance, y
        )
        # Noise without a variance, such as Cauchy's, leaves the forecast without one too.
        unbounded = predicted_variance.isinf().all(-2)
        variance = torch.where(unbounded, torch.inf, evidence.predicted_observation_variance)
        nis = torch.where((unbounded & ~y.isnan()).any(-1), torch.nan, evidence.nis)
        return state, evidence._replace(predicted_observation_variance=variance, nis=nis)


def as_points(x: Tensor) -> Gaussian:
    """Points (..., n) as Gaussians without variance."""
    return Gaussian._of(x, torch.zeros_like(x).unsqueeze(-2), factored=False)


def draw_points(prior: Gaussian, count: int, generator: Generators) -> Tensor:
    """`count` draws (batch, count, n) from each of (batch, n). A diagonal prior stays diagonal."""
    batch_size, size = prior.mean.shape
    white = normal((batch_size, count, size), prior.mean, generator)
    if prior._matrix.shape[-2] == size:
        return prior.mean.unsqueeze(1) + white @ prior.root
    return prior.mean.unsqueeze(1) + colour(white, prior._matrix.unsqueeze(1))


def finite_or(x: Tensor, spare: Tensor) -> tuple[Tensor, Tensor]:
    """x (..., n) with spares in place of lost points, whose NaN would reach every gradient.

    Also returns which points were finite, as (...).
    """
    alive = x.sum(-1).isfinite()
    return select(alive, x, spare.detach().nan_to_num(0, 0, 0)), alive


def guarded_log_density(noise: Disturbance, residual: Tensor, observed: Tensor | None) -> Tensor:
    """The noise's log density (...). A residual that is not finite gets NaN and no gradient."""
    if observed is not None:
        residual = torch.where(observed, residual, 0)
    residual, finite = finite_or(residual, residual.new_zeros(()))
    return torch.where(finite, noise.log_density(residual, observed), torch.nan)


def _nan(like: Tensor) -> Tensor:
    return like.new_full((), torch.nan)


def _moments(noise: Disturbance, value: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of value + noise: value and infinity where the noise has none."""
    try:
        shift = noise.add_mean(torch.zeros_like(value)).nan_to_num(0, 0, 0)
        variance = linalg.diagonal(noise.covariance).nan_to_num(torch.inf, torch.inf)
    except NotImplementedError:
        return value, torch.full_like(value, torch.inf)
    return value + shift, variance.expand_as(value)


def check_model_type(model: object) -> None:
    if not isinstance(model, StateSpaceModel):
        raise TypeError(f"model is a {type(model).__name__}, but must be a StateSpaceModel")


def require_density(name: str, noise: Disturbance, user: str) -> None:
    """Refuse Gaussian noise that is singular, whatever the units of its components."""
    if hasattr(noise, "distribution"):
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
