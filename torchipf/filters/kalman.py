"""A bank of Kalman filters. The UKF and the EKF differ only in how they linearise."""

import math
from abc import abstractmethod
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchipf import linalg
from torchipf.checks.model import check_model_type, require_moments
from torchipf.compiler import mapped
from torchipf.filters.base import Filter
from torchipf.filters.linearisation import Linearisation, with_some_spread
from torchipf.linalg import truncation
from torchipf.model.conditional import Stage
from torchipf.model.functions import Map
from torchipf.model.gaussian import Gaussian, check_sizes, moments_on
from torchipf.model.randomness import Generators
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import Inputs, align, check_size
from torchipf.results import Evidence, Summary
from torchipf.runtime.precision import full_precision


class Posterior(Gaussian):
    """An updated Gaussian, with the `evidence` of the observation that updated it."""

    def __init__(self, mean: Tensor, root: Tensor, variance: Tensor, evidence: Evidence) -> None:
        self.hold(mean, root, True)
        self._variance, self.evidence = variance, evidence

    @property
    def variance(self) -> Tensor:
        return self._variance


class _FullRank(Gaussian):
    """A prediction whose Cholesky factor has no zero pivot, since the process noise is definite."""

    def __init__(self, mean: Tensor, root: Tensor) -> None:
        self.hold(mean, root, True)


class KalmanBank(Filter[Gaussian]):
    """Independent Kalman filters over any leading dimensions. The state is a `Gaussian`.

    Args:
        huber: if set, a component more than this many standard deviations from its prediction
            pulls only as hard as one at that distance, and the likelihood has Huber's tails.
    """

    is_random = False
    has_kalman_steps = can_export = True

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        huber: float | None = None,
        checkpoint_steps: int | None = None,
        fuse: bool | None = None,
    ) -> None:
        super().__init__(checkpoint_steps, fuse)
        check_model_type(model)
        if huber is not None and not 0 < huber < math.inf:
            raise ValueError(f"huber is {huber}, but must be a positive number or None")
        self.model, self.huber = model, huber

    @abstractmethod
    def linearise(
        self, stage: Stage, function: Map, belief: Gaussian, inputs: Inputs, size: int
    ) -> tuple[Tensor, linalg.Images]:
        """A stage's function at the belief's mean, and the belief's images in the chart there."""

    def linearised(
        self, stage: Stage, belief: Gaussian, inputs: Inputs, size: int, at: Gaussian | None = None
    ) -> Linearisation:
        """A stage as a line, applied to the belief. It is fitted there, or `at` another one."""
        point = belief if at is None else with_some_spread(at, belief)
        function, noise = stage.around(point.mean, inputs, size, point.root, self.needs_jacobians)
        line = Linearisation(*self.linearise(stage, function, point, inputs, size), noise, point)
        return line if at is None else line.moved_to(belief, stage.domain)

    def predict(
        self, belief: Gaussian, inputs: Inputs | None = None, *, at: Gaussian | None = None
    ) -> Gaussian:
        """Move Gaussians (..., n) one step: N(E f(x), Cov f(x) + Q).

        The leading dimensions of the inputs (batch, k) are the belief's first. f is linearised at
        the belief, or `at` other Gaussians of its shape.
        """
        self.model.view.refuse_unknown(inputs := inputs or {})
        with full_precision(belief.mean):
            members = self._factored(belief, "belief"), self._point(at, belief)
            mean, root, definite = mapped(partial(self._predict, inputs), belief.mean, *members)
        return _FullRank(mean, root) if definite else Gaussian.of(mean, root)

    def update(
        self,
        belief: Gaussian,
        y: Tensor,
        inputs: Inputs | None = None,
        *,
        at: Gaussian | None = None,
    ) -> tuple[Posterior, Tensor]:
        """Condition Gaussians (..., n) on y: the posterior, and log p(y) as (...).

        The leading dimensions of y (batch, m) and of the inputs are the belief's first. h is
        linearised at the belief, or `at` other Gaussians of its shape.
        """
        self.model.view.refuse_unknown(inputs := inputs or {})
        update = partial(self._update, y, inputs, isinstance(belief, _FullRank))
        with full_precision(y):
            members = self._factored(belief, "belief"), self._point(at, belief)
            posterior = Posterior(*mapped(update, belief.mean, *members))
        return posterior, posterior.evidence.log_likelihood

    def _factored(self, belief: Gaussian, name: str) -> Gaussian:
        if not belief.factored:  # A caller made it.
            check_sizes(self.model.view.space, belief, name)
        return belief.factorised(name)

    def _point(self, at: Gaussian | None, belief: Gaussian) -> Gaussian | None:
        if at is None:
            return None
        if not isinstance(at, Gaussian):
            raise TypeError(f"at is a {type(at).__name__}, but must be a torchipf.Gaussian")
        if at.mean.shape != belief.mean.shape:
            raise ValueError(
                f"at has shape {tuple(at.mean.shape)}, but expected {tuple(belief.mean.shape)}"
            )
        return self._factored(at, "at")

    def _predict(
        self, inputs: Inputs, belief: Gaussian, at: Gaussian | None
    ) -> tuple[Tensor, Tensor, bool]:
        stage = self.model.view.dynamics
        anchor, images, noise, _ = self.linearised(stage, belief, inputs, belief.mean.shape[-1], at)
        Q, definite = noise.covariance, noise.is_definite()
        mean, root = linalg.predict(images.values, Q, images.spread, images.lift, definite)
        return *stage.space.place(noise.add_mean(mean), root, anchor), definite

    def _update(
        self, y: Tensor, inputs: Inputs, full_rank: bool, belief: Gaussian, at: Gaussian | None
    ) -> tuple[Tensor, Tensor, Tensor, Evidence]:
        stage, space = self.model.view.observation, self.model.view.space
        anchor, images, noise, _ = self.linearised(stage, belief, inputs, y.shape[-1], at)
        origin, y = space.origin(belief.mean), align(y, belief.mean.ndim).type_as(anchor)
        R, y = noise.covariance, stage.reading(y, anchor, noise)
        if self.huber is not None:
            R, exchange, plain_variance = _huber(self.huber, images, R, y)
        known = noise.is_definite(), full_rank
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
        return mean, placed, variance, evidence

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
        self,
        filtered: Gaussian,
        later: Gaussian,
        inputs: Inputs,
        generator: Generators,
        *,
        at: Gaussian | None = None,
    ) -> Gaussian:
        """A Rauch–Tung–Striebel step. f is linearised at the filtered Gaussians, or `at` others."""
        members = filtered, later, self._point(at, filtered)
        return mapped(partial(self._smooth_back, inputs), filtered.mean, *members)

    def _smooth_back(
        self, inputs: Inputs, filtered: Gaussian, later: Gaussian, at: Gaussian | None
    ) -> Gaussian:
        stage, space = self.model.view.dynamics, self.model.view.space
        anchor, images, noise, _ = self.linearised(
            stage, filtered, inputs, later.mean.shape[-1], at
        )
        predicted = space.unchart(noise.add_mean(linalg.moments(*images)[0]), anchor)
        surprise, deviations = space.minus(later.mean, predicted), later.root
        if space.mixes:
            _, deviations = space.carry(space.chart(predicted, later.mean), deviations, later.mean)
        shift, root = linalg.smooth_back(
            filtered.root, images, noise.covariance, surprise, deviations
        )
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


def check_bank(bank: object) -> None:
    if not getattr(bank, "has_kalman_steps", False):
        raise TypeError(f"bank is a {type(bank).__name__}, but must be a UKFBank or an EKFBank")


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
