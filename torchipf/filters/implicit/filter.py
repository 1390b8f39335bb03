"""The implicit particle filter as a bank of Kalman filters (Askari, Haile, Tu and Fang)."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchipf.filters.draws import Conserving, Draws, Published, WhereItBends
from torchipf.filters.implicit import non_gaussian as law_steps
from torchipf.filters.implicit.smoothing import smooth_mixture
from torchipf.filters.kalman import KalmanBank
from torchipf.filters.particles import ParticleFilter, Particles
from torchipf.model.gaussian import Gaussian
from torchipf.model.randomness import Generators
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import Inputs, check_choice, check_size, select
from torchipf.results import Evidence


class ImplicitParticleFilter(ParticleFilter):
    """Particles that each carry a covariance, moved by a bank's Kalman predict and update.

    After the update gives m̃ and P̃, a particle becomes m̃ + √P̃ ξ with ξ ~ N(0, αI), and its
    weight is multiplied by the predictive density N(y; ȳ, Pʸ).

    Args:
        bank: a `UKFBank` or an `EKFBank`.
        num_particles: N.
        alpha: α in [0, 1]. If None, it is 0.05 for the paper's variant. The conserving variant
            then draws only along the directions in which the dynamics, the observation or a noise
            bends within a particle, so on a linear model it equals its bank.
        variant: "conserving" keeps (1 − α)P̃, so the draw preserves the mixture's mean and
            covariance. "paper" keeps P̃: Algorithm 1 as published.
        **options: `resampling`, `resample_threshold`, `resample_gradient`, `checkpoint_steps` and
            `fuse`, as for every particle filter.
    """

    def __init__(
        self,
        bank: KalmanBank,
        num_particles: int,
        alpha: float | None = None,
        variant: str = "conserving",
        **options: Any,
    ) -> None:
        super().__init__(num_particles, **options)
        if not isinstance(bank, KalmanBank):
            raise TypeError(f"bank is a {type(bank).__name__}, but must be a UKFBank or an EKFBank")
        check_choice("variant", variant, ("conserving", "paper"))
        if alpha is not None and not 0 <= alpha <= 1:
            raise ValueError(f"alpha is {alpha}, but must be in [0, 1]")
        self.bank, self.variant = bank, variant
        self.alpha = 0.05 if alpha is None and variant == "paper" else alpha
        self.checkpoint_steps = self.checkpoint_steps or bank.checkpoint_steps
        self.fuse = bank.fuse if self.fuse is None else self.fuse
        self.needs_jacobians = bank.needs_jacobians

    @property
    def model(self) -> StateSpaceModel:  # type: ignore[override]
        return self.bank.model

    def start(self, prior: Gaussian, generator: Generators) -> Particles:
        members = self.bank.start(prior, generator).repeat(self.num_particles)
        return Particles.equal(self._draws(generator).after_updating(members))

    def advance(
        self, state: Particles, y: Tensor, inputs: Inputs, generator: Generators
    ) -> tuple[Particles, Evidence]:
        draws = self._draws(generator)
        priority = draws.priority(state, inputs, y)
        state = self.resample(state, generator, priority, draws.follow)

        members, first = draws.before_predicting(state.members, inputs)
        predicted, lost = _shielded(law_steps.predict(self, members, inputs, generator), members)
        predicted, second = draws.before_updating(predicted, inputs, y)
        posterior, log_evidence = law_steps.update(self, predicted, y, inputs, generator)
        members = draws.after_updating(posterior)

        _, forecast, spread, _ = posterior.evidence
        log_weights, forecast = state.log_weights + first + second, forecast + lost.unsqueeze(-1)
        return self.reweigh(log_weights, members, log_evidence + lost, forecast, spread, y)

    def smooth_back(
        self, filtered: Particles, later: Particles, inputs: Inputs, generator: Generators
    ) -> Particles:
        members, log_factor = self._draws(generator).before_smoothing(filtered, inputs)
        filtered = Particles(members, (filtered.log_weights + log_factor).log_softmax(-1))
        return smooth_mixture(self.bank, filtered, later, inputs, generator)

    def _draws(self, generator: Generators) -> Draws:
        view = self.model.view
        if self.alpha == 0 or (self.alpha is None and self.num_particles == 1):
            return Draws(view, generator)
        if self.alpha is None:
            return WhereItBends(view, generator)
        return (Published if self.variant == "paper" else Conserving)(view, generator, self.alpha)

    def check_smoothing(self, state: Particles) -> None:
        shape = state.members.mean.shape
        check_size("smoothing compares each pair of particles, and so", *shape, shape[1])

    def check_model(self, x: Tensor, inputs: Inputs, width: int) -> None:
        self.bank.check_model(x, inputs, width)


def _shielded(members: Gaussian, spares: Gaussian) -> tuple[Gaussian, Tensor]:
    """Spares in place of lost members, and NaN (batch, N) for those.

    NaN that entered the observation function would reach the gradients of its parameters.
    """
    whole = (members.mean.sum(-1) + members.root[..., 0, 0]).isfinite()
    lost = torch.where(whole, 0, members.mean.new_full((), torch.nan))
    return members.map(partial(select, whole), spares.detach()), lost
