"""A bank of Kalman filters. The UKF and the EKF differ only in how they linearise."""

import math
from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from torchipf import linalg
from torchipf.filters.driver import Filter
from torchipf.filters.results import Evidence, Summary
from torchipf.linalg.runtime import full_precision
from torchipf.model.angles import Angles
from torchipf.model.disturbance import Disturbance
from torchipf.model.gaussian import Gaussian
from torchipf.model.parts import Map
from torchipf.model.randomness import Generators
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import Inputs, align, check_size


class Posterior(Gaussian):
    """An updated Gaussian, with the `evidence` of the row that updated it."""

    def __init__(self, mean: Tensor, root: Tensor, evidence: Evidence) -> None:
        self.mean, self._matrix, self._factored, self.evidence = mean, root, True, evidence


class KalmanBank(Filter[Gaussian]):
    """Independent Kalman filters over any leading dimensions. The state is a `Gaussian`.

    Args:
        huber: if set, a component more than this many standard deviations from its prediction
            pulls only as hard as one at that distance, and the likelihood has Huber's tails.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        huber: float | None = None,
        checkpoint_steps: int | None = None,
    ) -> None:
        super().__init__(checkpoint_steps)
        if not isinstance(model, StateSpaceModel):
            raise TypeError(f"model is a {type(model).__name__}, but must be a StateSpaceModel")
        if huber is not None and not 0 < huber < math.inf:
            raise ValueError(f"huber is {huber}, but must be a positive number or None")
        self.model, self.huber = model, huber

    @abstractmethod
    def _linearise(
        self, function: Map, belief: Gaussian, inputs: Inputs, size: int, angles: Angles
    ) -> tuple[Tensor, Tensor]:
        """A function's mean (..., size) and deviations, as `linalg.kalman` defines them."""

    def predict(self, belief: Gaussian, inputs: Inputs | None = None) -> Gaussian:
        """Move Gaussians (..., n) one step: N(E f(x), Cov f(x) + Q).

        The leading dimensions of the inputs (batch, k) are the belief's first.
        """
        with full_precision(belief.mean.device):
            mean, deviations, noise = self._transition(belief, inputs or {})
            return Gaussian._of(mean, linalg.root_of_sum(deviations, noise))

    def update(
        self, belief: Gaussian, y: Tensor, inputs: Inputs | None = None
    ) -> tuple[Posterior, Tensor]:
        """Condition Gaussians (..., n) on y: the posterior, and log p(y) as (...).

        The leading dimensions of y (batch, m) and of the inputs are the belief's first.
        """
        model, inputs, size = self.model, inputs or {}, y.shape[-1]
        with full_precision(y.device):
            belief = belief._with_root()
            predicted, deviations = self._linearise(model._h, belief, inputs, size, model._y_angles)
            if predicted.shape[-1] != size:
                raise ValueError(
                    f"observation returned shape {tuple(predicted.shape)}, "
                    f"but y has {size} components"
                )
            disturbance = model._R(belief.mean, inputs, size)
            predicted, noise = disturbance.add_mean(predicted), disturbance.covariance
            y = model._y_angles.near(align(y, predicted.ndim).type_as(predicted), predicted)
            prior = (belief.mean, belief.root, predicted, deviations)
            if self.huber is None:
                mean, root, log_evidence, nis, variance = linalg.condition(*prior, noise, y)
            else:
                mean, root, log_evidence, nis, variance = _huber(self.huber, *prior, noise, y)
        evidence = Evidence(log_evidence, model._y_angles.wrap(predicted), variance, nis)
        return Posterior(model._x_angles.wrap(mean), root, evidence), log_evidence

    def _transition(self, belief: Gaussian, inputs: Inputs) -> tuple[Tensor, Tensor, Tensor]:
        """The predicted mean, the deviations of the dynamics, and Q."""
        model, size = self.model, belief.mean.shape[-1]
        mean, deviations = self._linearise(model._f, belief, inputs, size, model._x_angles)
        disturbance = model._Q(belief.mean, inputs, size)
        return model._x_angles.wrap(disturbance.add_mean(mean)), deviations, disturbance.covariance

    def _start(self, prior: Gaussian, generator: Generators) -> Gaussian:
        check_size(type(self).__name__, *prior.mean.shape, prior.mean.shape[-1])
        return Gaussian._of(self.model._x_angles.wrap(prior.mean), prior.root)

    def _advance(
        self, state: Gaussian, y: Tensor, inputs: Inputs, generator: Generators
    ) -> tuple[Gaussian, Evidence]:
        posterior, _ = self.update(self.predict(state, inputs), y, inputs)
        return posterior._with_root(), posterior.evidence

    def _summarise(self, state: Gaussian, covariance: bool) -> Summary:
        return Summary(state.mean, state.variance, state.covariance if covariance else None, None)

    def _smooth_back(
        self, filtered: Gaussian, later: Gaussian, inputs: Inputs, generator: Generators
    ) -> Gaussian:
        angles = self.model._x_angles
        predicted, deviations, noise = self._transition(filtered, inputs)
        surprise = angles.wrap(later.mean - predicted)
        shift, root = linalg.smooth_back(filtered.root, deviations, noise, surprise, later.root)
        return Gaussian._of(angles.wrap(filtered.mean + shift), root)

    def _accept(self, state: Any) -> Gaussian:
        if not isinstance(state, Gaussian) or state.mean.ndim != 2:
            raise TypeError(
                f"state is a {type(state).__name__}, but a bank goes on from a Gaussian "
                "of shape (batch, n)"
            )
        return state._with_root()

    def _check_model(self, x: Tensor, inputs: Inputs, width: int) -> None:
        for source, size in ((self.model._Q, x.shape[-1]), (self.model._R, width)):
            require_moments(source.name, source(x, inputs, size), type(self).__name__)


def require_moments(name: str, disturbance: Disturbance, user: str) -> None:
    """Refuse a distribution, such as Cauchy's, that has no variance."""
    distribution = getattr(disturbance, "distribution", None)
    if distribution is None:
        return
    try:
        usable = not disturbance.covariance.isinf().any() and not distribution.mean.isnan().all()
    except NotImplementedError:
        usable = False
    if not usable:
        raise ValueError(
            f"{user} uses the mean and variance of {name}, but this "
            f"{type(distribution).__name__} has none. BootstrapParticleFilter needs neither"
        )


def _huber(
    threshold: float,
    mean: Tensor,
    root: Tensor,
    predicted: Tensor,
    deviations: Tensor,
    noise: Tensor,
    y: Tensor,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """`linalg.condition`, with Sⱼⱼ widened by |z| / threshold where the score |z| exceeds it."""
    observed = ~y.isnan()
    variance = deviations.square().sum(-2) + linalg.diagonal(noise)
    score = torch.where(observed, y - predicted, 0).abs() * variance.rsqrt()
    ratio = (score / threshold).clamp_min(1)
    extra = (variance * (ratio - 1)).unsqueeze(-2)
    widened = noise + (extra if noise.shape[-2] == 1 else linalg.dense(extra))
    mean, root, log_evidence, nis, _ = linalg.condition(
        mean, root, predicted, deviations, widened, y
    )

    # Exchange each widened Gaussian for Huber's density, so that the likelihood integrates to one.
    tails = math.sqrt(2 / math.pi) * math.exp(-(threshold**2) / 2) / threshold
    log_area = math.log(math.erf(threshold / math.sqrt(2)) + tails)
    exchange = (ratio.log() - threshold**2 * (ratio - 1)) / 2 - log_area
    return mean, root, log_evidence + (exchange * observed).sum(-1), nis, variance
