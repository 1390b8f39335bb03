"""A bank of Kalman filters. The UKF and the EKF differ only in how they linearise."""

import math
from abc import abstractmethod
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchipf import compiler, linalg
from torchipf.filters.base import Filter
from torchipf.linalg import truncation
from torchipf.model.disturbance import Disturbance
from torchipf.model.functions import Map
from torchipf.model.gaussian import Gaussian
from torchipf.model.priors import check_sizes, moments_on
from torchipf.model.randomness import Generators
from torchipf.model.stage import Stage
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import Inputs, align, check_size
from torchipf.results import Evidence, Summary
from torchipf.runtime.modes import full_precision


class Posterior(Gaussian):
    """An updated Gaussian, with the `evidence` of the row that updated it."""

    def __init__(self, mean: Tensor, root: Tensor, variance: Tensor, evidence: Evidence) -> None:
        self.hold(mean, root, True)
        self._variance, self.evidence = variance, evidence

    @property
    def variance(self) -> Tensor:
        return self._variance


class Regular(Gaussian):
    """A prediction whose root has no pivot of zero, since the process noise is definite."""

    def __init__(self, mean: Tensor, root: Tensor) -> None:
        self.hold(mean, root, True)


class KalmanBank(Filter[Gaussian]):
    """Independent Kalman filters over any leading dimensions. The state is a `Gaussian`.

    Args:
        huber: if set, a component more than this many standard deviations from its prediction
            pulls only as hard as one at that distance, and the likelihood has Huber's tails.
    """

    is_random = False

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        huber: float | None = None,
        checkpoint_steps: int | None = None,
        fuse: bool | None = None,
    ) -> None:
        super().__init__(checkpoint_steps, fuse)
        if not isinstance(model, StateSpaceModel):
            raise TypeError(f"model is a {type(model).__name__}, but must be a StateSpaceModel")
        if huber is not None and not 0 < huber < math.inf:
            raise ValueError(f"huber is {huber}, but must be a positive number or None")
        self.model, self.huber = model, huber

    @abstractmethod
    def linearise(
        self, stage: Stage, function: Map, belief: Gaussian, inputs: Inputs, size: int
    ) -> tuple[Tensor, linalg.Images]:
        """A stage's function at the belief's mean, and the belief's images in the chart there."""

    def predict(self, belief: Gaussian, inputs: Inputs | None = None) -> Gaussian:
        """Move Gaussians (..., n) one step: N(E f(x), Cov f(x) + Q).

        The leading dimensions of the inputs (batch, k) are the belief's first.
        """
        self.model.view.refuse_unknown(inputs := inputs or {})
        with full_precision(belief.mean):
            belief = self._factored(belief, "belief")
            return compiler.mapped(partial(self._predict, inputs), belief.mean, belief)

    def update(
        self, belief: Gaussian, y: Tensor, inputs: Inputs | None = None
    ) -> tuple[Posterior, Tensor]:
        """Condition Gaussians (..., n) on y: the posterior, and log p(y) as (...).

        The leading dimensions of y (batch, m) and of the inputs are the belief's first.
        """
        self.model.view.refuse_unknown(inputs := inputs or {})
        with full_precision(y):
            belief = self._factored(belief, "belief")
            posterior = compiler.mapped(partial(self._update, y, inputs), belief.mean, belief)
        return posterior, posterior.evidence.log_likelihood

    def _factored(self, belief: Gaussian, name: str) -> Gaussian:
        if not belief.factored:  # A caller made it.
            check_sizes(self.model.view.space, belief, name)
        return belief.factorised(name)

    def _linearised(
        self, stage: Stage, belief: Gaussian, inputs: Inputs, size: int
    ) -> tuple[Tensor, linalg.Images, Disturbance]:
        """An anchor, the belief's images in the chart there, and the noise to add to them."""
        function, noise = stage.around(belief.mean, inputs, size, belief.root, self.needs_jacobians)
        return *self.linearise(stage, function, belief, inputs, size), noise

    def _predict(self, inputs: Inputs, belief: Gaussian) -> Gaussian:
        stage = self.model.view.dynamics
        anchor, images, noise = self._linearised(stage, belief, inputs, belief.mean.shape[-1])
        Q, definite = noise.covariance, noise.is_definite()
        mean, root = linalg.predict(images.values, Q, images.spread, images.lift, definite)
        mean, root = stage.space.place(noise.add_mean(mean), root, anchor)
        return Regular(mean, root) if definite else Gaussian.of(mean, root)

    def _update(self, y: Tensor, inputs: Inputs, belief: Gaussian) -> Posterior:
        stage, space = self.model.view.observation, self.model.view.space
        anchor, images, noise = self._linearised(stage, belief, inputs, y.shape[-1])
        origin, y = space.origin(belief.mean), align(y, belief.mean.ndim).type_as(anchor)
        R, y = noise.covariance, stage.reading(y, anchor, noise)
        if self.huber is not None:
            R, exchange, plain_variance = _huber(self.huber, images, R, y)
        known = noise.is_definite(), isinstance(belief, Regular)
        mean, root, variance, log_evidence, predicted, predicted_variance, nis = linalg.update(
            images.values, origin, belief.root, R, y, images.spread, images.lift, *known
        )
        if self.huber is not None:
            log_evidence, predicted_variance = log_evidence + exchange, plain_variance
        if bounds := space.bounds(belief.mean.shape[-1]):
            mean, root = truncation.update(images, origin, belief.root, R, y, bounds)
        mean, placed = space.place(mean, root, belief.mean)
        variance = variance if placed is root else placed.square().sum(-2)
        predicted = stage.space.point(noise.add_mean(predicted), anchor)
        evidence = Evidence(log_evidence, predicted, predicted_variance, nis)
        return Posterior(mean, placed, variance, evidence)

    def start(self, prior: Gaussian, generator: Generators) -> Gaussian:
        check_size(type(self).__name__, *prior.mean.shape, prior.mean.shape[-1])
        return moments_on(self.model.view.space, prior)

    def advance(
        self, state: Gaussian, y: Tensor, inputs: Inputs, generator: Generators
    ) -> tuple[Gaussian, Evidence]:
        posterior, _ = self.update(self.predict(state, inputs), y, inputs)
        return posterior, posterior.evidence

    def summarise(self, state: Gaussian, covariance: bool) -> Summary:
        return Summary(state.mean, state.variance, state.covariance if covariance else None, None)

    def smooth_back(
        self, filtered: Gaussian, later: Gaussian, inputs: Inputs, generator: Generators
    ) -> Gaussian:
        return compiler.mapped(partial(self._smooth_one, inputs), filtered.mean, filtered, later)

    def _smooth_one(self, inputs: Inputs, filtered: Gaussian, later: Gaussian) -> Gaussian:
        stage, space = self.model.view.dynamics, self.model.view.space
        anchor, images, noise = self._linearised(stage, filtered, inputs, later.mean.shape[-1])
        predicted = space.unchart(noise.add_mean(linalg.moments(*images)[0]), anchor)
        surprise, rows = space.minus(later.mean, predicted), later.root
        if space.mixes:
            _, rows = space.carry(space.chart(predicted, later.mean), rows, later.mean)
        shift, root = linalg.smooth_back(filtered.root, images, noise.covariance, surprise, rows)
        return Gaussian.of(*space.place(space.origin(filtered.mean) + shift, root, filtered.mean))

    def accept(self, state: Any) -> Gaussian:
        if not isinstance(state, Gaussian) or state.mean.ndim != 2:
            raise TypeError(
                f"state is a {type(state).__name__}, but a bank goes on from a Gaussian "
                "of shape (batch, n)"
            )
        return self._factored(state, "state")

    def check_model(self, x: Tensor, inputs: Inputs, width: int) -> None:
        for stage, size in zip(self.model.view.stages, (x.shape[-1], width), strict=True):
            noise = stage.disturbance(x, inputs, size)
            require_moments(stage.noise.name, noise, type(self).__name__)


def require_moments(name: str, disturbance: Disturbance, user: str) -> None:
    """Refuse a distribution, such as Cauchy's, that has no variance."""
    distribution = getattr(disturbance, "distribution", None)
    if distribution is None:
        return
    try:
        usable = not disturbance.covariance.isinf().any() and not disturbance.mean.isnan().all()
    except NotImplementedError:
        usable = False
    if not usable:
        raise ValueError(
            f"{user} uses the mean and variance of {name}, but this "
            f"{type(distribution).__name__} has none. BootstrapParticleFilter needs neither"
        )


def _huber(
    threshold: float, images: linalg.Images, noise: Tensor, y: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Widen each Sⱼⱼ by |z| / threshold, where the innovation's score |z| exceeds the threshold.

    Returns the noise that does so, what it adds to the log-likelihood, and the plain Sⱼⱼ.
    """
    predicted, deviations = linalg.moments(*images)
    observed = ~y.isnan()
    variance = deviations.square().sum(-2) + linalg.diagonal(noise)
    score = torch.where(observed, y - predicted, 0).abs() * variance.rsqrt()
    ratio = (score / threshold).clamp_min(1)
    extra = (variance * (ratio - 1)).unsqueeze(-2)
    widened = noise + (extra if noise.shape[-2] == 1 else linalg.dense(extra))

    # Exchange each widened Gaussian for Huber's density, so that the likelihood integrates to one.
    tails = math.sqrt(2 / math.pi) * math.exp(-(threshold**2) / 2) / threshold
    log_area = math.log(math.erf(threshold / math.sqrt(2)) + tails)
    exchange = (ratio.log() - threshold**2 * (ratio - 1)) / 2 - log_area
    return widened, (exchange * observed).sum(-1), variance
