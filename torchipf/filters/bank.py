"""A bank of Kalman filters. The UKF and the EKF differ only in how they linearise."""

import math
from abc import abstractmethod
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchipf import fusion, linalg
from torchipf.filters.driver import Filter
from torchipf.filters.results import Evidence, Summary
from torchipf.fusion.modes import full_precision
from torchipf.model.angles import Angles
from torchipf.model.disturbance import Disturbance
from torchipf.model.gaussian import Gaussian
from torchipf.model.parts import Map
from torchipf.model.randomness import Generators
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import Inputs, align, check_size


class Posterior(Gaussian):
    """An updated Gaussian, with the `evidence` of the row that updated it."""

    def __init__(self, mean: Tensor, root: Tensor, variance: Tensor, evidence: Evidence) -> None:
        self.mean, self._matrix, self._factored = mean, root, True
        self._variance, self.evidence = variance, evidence

    @property
    def variance(self) -> Tensor:
        return self._variance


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
        fuse: bool | None = None,
    ) -> None:
        super().__init__(checkpoint_steps, fuse)
        if not isinstance(model, StateSpaceModel):
            raise TypeError(f"model is a {type(model).__name__}, but must be a StateSpaceModel")
        if huber is not None and not 0 < huber < math.inf:
            raise ValueError(f"huber is {huber}, but must be a positive number or None")
        self.model, self.huber = model, huber

    @abstractmethod
    def _linearise(
        self, function: Map, belief: Gaussian, inputs: Inputs, size: int, angles: Angles
    ) -> linalg.Images:
        """The images of the belief under a function of `size` outputs, some of them `angles`."""

    def predict(self, belief: Gaussian, inputs: Inputs | None = None) -> Gaussian:
        """Move Gaussians (..., n) one step: N(E f(x), Cov f(x) + Q).

        The leading dimensions of the inputs (batch, k) are the belief's first.
        """
        self.model._refuse_unknown(inputs := inputs or {})
        with full_precision(belief.mean):
            belief = belief._with_root("belief")
            return fusion.mapped(partial(self._predict, inputs), belief.mean, belief)

    def update(
        self, belief: Gaussian, y: Tensor, inputs: Inputs | None = None
    ) -> tuple[Posterior, Tensor]:
        """Condition Gaussians (..., n) on y: the posterior, and log p(y) as (...).

        The leading dimensions of y (batch, m) and of the inputs are the belief's first.
        """
        self.model._refuse_unknown(inputs := inputs or {})
        with full_precision(y):
            belief = belief._with_root("belief")
            posterior = fusion.mapped(partial(self._update, y, inputs), belief.mean, belief)
        return posterior, posterior.evidence.log_likelihood

    def _predict(self, inputs: Inputs, belief: Gaussian) -> Gaussian:
        model, size = self.model, belief.mean.shape[-1]
        f, noise = model._Q.around(model._f, belief.mean, inputs, size)
        values, spread, lift = self._linearise(f, belief, inputs, size, model._x_angles)
        mean, root = linalg.predict(values, noise.covariance, spread, lift)
        return Gaussian._of(model._x_angles.wrap(noise.add_mean(mean)), root)

    def _update(self, y: Tensor, inputs: Inputs, belief: Gaussian) -> Posterior:
        model, angles, size = self.model, self.model._y_angles, y.shape[-1]
        h, noise = model._R.around(model._h, belief.mean, inputs, size)
        images = self._linearise(h, belief, inputs, size, angles)
        values, spread, lift = images
        R, y = noise.covariance, noise.remove_mean(align(y, belief.mean.ndim).type_as(values))
        if angles.indices:
            y = angles.near(y, values[..., 0, :])
        if self.huber is not None:
            R, exchange, plain_variance = _huber(self.huber, images, R, y)
        mean, root, variance, log_evidence, predicted, predicted_variance, nis = linalg.update(
            values, belief.mean, belief.root, R, y, spread, lift
        )
        if self.huber is not None:
            log_evidence, predicted_variance = log_evidence + exchange, plain_variance
        predicted = angles.wrap(noise.add_mean(predicted))
        evidence = Evidence(log_evidence, predicted, predicted_variance, nis)
        return Posterior(model._x_angles.wrap(mean), root, variance, evidence)

    def _start(self, prior: Gaussian, generator: Generators) -> Gaussian:
        check_size(type(self).__name__, *prior.mean.shape, prior.mean.shape[-1])
        return Gaussian._of(self.model._x_angles.wrap(prior.mean), prior.root)

    def _advance(
        self, state: Gaussian, y: Tensor, inputs: Inputs, generator: Generators
    ) -> tuple[Gaussian, Evidence]:
        posterior, _ = self.update(self.predict(state, inputs), y, inputs)
        return posterior, posterior.evidence

    def _summarise(self, state: Gaussian, covariance: bool) -> Summary:
        return Summary(state.mean, state.variance, state.covariance if covariance else None, None)

    def _smooth_back(
        self, filtered: Gaussian, later: Gaussian, inputs: Inputs, generator: Generators
    ) -> Gaussian:
        return fusion.mapped(partial(self._smooth_one, inputs), filtered.mean, filtered, later)

    def _smooth_one(self, inputs: Inputs, filtered: Gaussian, later: Gaussian) -> Gaussian:
        model, angles, size = self.model, self.model._x_angles, filtered.mean.shape[-1]
        f, noise = model._Q.around(model._f, filtered.mean, inputs, size)
        images = self._linearise(f, filtered, inputs, size, angles)
        surprise = angles.wrap(later.mean - noise.add_mean(linalg.moments(*images)[0]))
        shift, root = linalg.smooth_back(
            filtered.root, images, noise.covariance, surprise, later.root
        )
        return Gaussian._of(angles.wrap(filtered.mean + shift), root)

    def _accept(self, state: Any) -> Gaussian:
        if not isinstance(state, Gaussian) or state.mean.ndim != 2:
            raise TypeError(
                f"state is a {type(state).__name__}, but a bank goes on from a Gaussian "
                "of shape (batch, n)"
            )
        return state._with_root("state")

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
