"""The noise of one step, at given states: its moments, its draws and its density."""

import contextlib

import torch
from torch import Tensor
from torch.distributions import (
    Categorical,
    Distribution,
    Independent,
    MultivariateNormal,
    StudentT,
    VonMises,
)

from torchipf.linalg import cholesky_factor, gaussian_log_density, is_definite
from torchipf.model.gaussian import colour
from torchipf.model.randomness import Generators, normal, sample
from torchipf.runtime.internals import unvalidated
from torchipf.runtime.modes import is_plain, known_zero


class Disturbance:
    """Zero-mean Gaussian noise with a covariance of (..., d, d), or (..., 1, d) if diagonal."""

    # Whether it serves a whole run of time steps, and whether its kind promises it to be definite.
    lasting = promised = False
    _definite: bool | None = None

    def __init__(self, covariance: Tensor) -> None:
        self._covariance = covariance

    def is_definite(self) -> bool:
        """Whether the covariance is known to be positive definite, which spares a step much work.

        One look at a device's values pays for a whole loop, but a single step may not wait for it.
        """
        covariance = self.covariance
        if not is_plain(covariance):
            return self.promised
        if not self.lasting:
            return self.promised and not covariance.is_cpu  # There the algebra can look for itself.
        if self._definite is None:
            self._definite = bool(is_definite(covariance).all())
        return self._definite

    @property
    def covariance(self) -> Tensor:
        return self._covariance

    @property
    def mean(self) -> Tensor:
        return self.covariance.new_zeros(self.covariance.shape[-1])

    @property
    def size(self) -> int:
        return self.covariance.shape[-1]

    @property
    def typical(self) -> Tensor:
        """The mean, or for a noise that has none a value that it may take."""
        return self.mean

    @property
    def root(self) -> Tensor:
        """(..., d, d)."""
        covariance = self.covariance
        if covariance.shape[-2] > 1:
            return cholesky_factor(covariance)
        return torch.diag_embed(colour(covariance.new_ones(()), covariance))

    def centred(self) -> "Disturbance":
        """Gaussian noise of the same covariance, without the mean."""
        return Disturbance(self.covariance)

    def add_mean(self, value: Tensor) -> Tensor:
        """The expectation of value + noise."""
        return value

    def remove_mean(self, value: Tensor) -> Tensor:
        return value

    def add_draw(self, value: Tensor, generator: Generators) -> Tensor:
        """value + noise, with a draw for each vector of (batch, ..., d)."""
        return value + colour(normal(value.shape, value, generator), self.covariance)

    def log_density(self, residual: Tensor, observed: Tensor | None = None) -> Tensor:
        """The log density (...) of residuals (..., d), over the `observed` components alone."""
        if observed is None:
            observed = residual.new_ones(residual.shape[-1], dtype=torch.bool)
        return gaussian_log_density(residual, self.covariance, observed)


class DistributedDisturbance(Disturbance):
    """Noise from `torch.distributions`: one for all vectors, or one for each.

    `like` is a tensor (..., d) of the values that the noise is added to.
    """

    def __init__(self, distribution: Distribution, like: Tensor) -> None:
        while isinstance(distribution, Independent):
            distribution = distribution.base_dist
        self.distribution, self._like = distribution, like
        self._moments: tuple[Tensor | None, Tensor] | None = None

    def _per_vector(self, moment: Tensor, rank: int) -> Tensor:
        size = self._like.shape[-1]
        moment = moment.to(self._like)
        if moment.ndim <= rank:
            return moment.expand([size] * rank)
        moment = moment.expand(self._like.numel() // size, *[size] * rank)
        return moment.reshape(*self._like.shape[:-1], *[size] * rank)

    def _mean_and_covariance(self) -> tuple[Tensor | None, Tensor]:
        """Worked out on first use, since a density needs no moments. A zero mean may be None."""
        if self._moments is None:
            distribution = self.distribution
            mean, variance = moments(distribution)
            if isinstance(distribution, MultivariateNormal):
                covariance = self._per_vector(distribution.covariance_matrix, 2)
            else:
                covariance = self._per_vector(variance, 1).unsqueeze(-2)
            self._moments = None if known_zero(mean) else self._per_vector(mean, 1), covariance
        return self._moments

    @property
    def covariance(self) -> Tensor:
        return self._mean_and_covariance()[1]

    @property
    def mean(self) -> Tensor:
        return self._per_vector(moments(self.distribution)[0], 1)

    @property
    def size(self) -> int:
        return self._like.shape[-1]

    @property
    def typical(self) -> Tensor:
        try:
            return self.mean.nan_to_num(0, 0, 0)
        except NotImplementedError:
            return torch.zeros_like(self._like)

    def add_mean(self, value: Tensor) -> Tensor:
        mean, _ = self._mean_and_covariance()
        return value if mean is None else value + mean

    def remove_mean(self, value: Tensor) -> Tensor:
        mean, _ = self._mean_and_covariance()
        return value if mean is None else value - mean

    def add_draw(self, value: Tensor, generator: Generators) -> Tensor:
        if isinstance(self.distribution, MultivariateNormal):
            return super().add_draw(self.add_mean(value), generator)
        return value + sample(self.distribution, value, generator)

    def log_density(self, residual: Tensor, observed: Tensor | None = None) -> Tensor:
        if isinstance(self.distribution, MultivariateNormal):
            return super().log_density(self.remove_mean(residual), observed)
        flat = residual.flatten(0, -2)
        used = torch.ones_like(flat, dtype=torch.bool)
        if observed is not None:
            used = observed.expand(residual.shape).flatten(0, -2)
        # Evaluate only where the density is positive: elsewhere its gradient would be NaN.
        support = self.distribution.support
        inside = support.check(flat) & ~flat.isnan() if support else ~flat.isnan()
        harmless = torch.zeros_like(flat)
        with contextlib.suppress(NotImplementedError):  # As for counts and mixtures.
            harmless = torch.distributions.transform_to(support)(harmless)
        with unvalidated():
            values = self.distribution.log_prob(torch.where(used & inside, flat, harmless))
        terms = torch.where(used, torch.where(inside, values, -torch.inf), 0)
        return terms.sum(-1).reshape(residual.shape[:-1]).to(residual.dtype)


def moments(distribution: Distribution) -> tuple[Tensor, Tensor]:
    """The mean and variance of the Gaussian that stands in for a distribution."""
    if isinstance(distribution, StudentT):  # Its own properties read from the device.
        return distribution.loc, torch.where(
            distribution.df > 2,
            distribution.scale**2 * distribution.df / (distribution.df - 2),
            torch.inf,
        )
    if isinstance(
        distribution, VonMises
    ):  # Its variance is the circular one: take the wrapped normal's.
        return distribution.mean, -2 * torch.log1p(-distribution.variance)
    if isinstance(distribution, Categorical):  # Its own are NaN, but its classes have numbers.
        classes = torch.arange(distribution.probs.shape[-1], device=distribution.probs.device)
        mean = (distribution.probs * classes).sum(-1)
        return mean, (distribution.probs * (classes - mean.unsqueeze(-1)).square()).sum(-1)
    return distribution.mean, distribution.variance
