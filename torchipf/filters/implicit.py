"""The implicit particle filter as a bank of Kalman filters (Askari, Haile, Tu and Fang)."""

import math
from typing import Any

from torch import Tensor

from torchipf.filters.bank import KalmanBank
from torchipf.filters.particles import ParticleFilter, Particles
from torchipf.filters.results import Evidence
from torchipf.model.gaussian import Gaussian, colour
from torchipf.model.randomness import Generators, normal
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import Inputs, check_choice


class ImplicitParticleFilter(ParticleFilter):
    """Particles that each carry a covariance, moved by a bank's Kalman predict and update.

    After the update gives m̃ and P̃, a particle becomes m̃ + √P̃ ξ with ξ ~ N(0, αI), and its
    weight is multiplied by the predictive density N(y; ȳ, Pʸ).

    Args:
        bank: a `UKFBank` or an `EKFBank`.
        num_particles: N.
        alpha: α in [0, 1]. By default 0.05 for the paper's variant, and otherwise the filter's
            own choice.
        variant: "conserving" keeps (1 − α)P̃, so the draw preserves the mixture's mean and
            covariance. "paper" keeps P̃: Algorithm 1 as published.
        **options: `resampling`, `resample_threshold`, `resample_gradient` and `checkpoint_steps`,
            as for every particle filter.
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
        if alpha is None:
            size = bank.model.state_size
            alpha = 0.05 if variant == "paper" else num_particles / (num_particles + 5 * size**2)
        self.bank, self.alpha, self.variant = bank, alpha, variant
        self._needs_jacobians = bank._needs_jacobians

    @property
    def model(self) -> StateSpaceModel:  # type: ignore[override]
        return self.bank.model

    def _start(self, prior: Gaussian, generator: Generators) -> Particles:
        members = prior._with_root()._repeat(self.num_particles)
        if self.variant == "paper":
            members = self._draw(members, generator)
        return Particles._equal(members)

    def _advance(
        self, state: Particles, y: Tensor, inputs: Inputs, generator: Generators
    ) -> tuple[Particles, Evidence]:
        # The conserving variant draws late: after the estimate, which a draw would only blur, and
        # after resampling, so that copies part at once.
        state = self._resample(state, generator)
        members = state.members if self.variant == "paper" else self._draw(state.members, generator)
        predicted = self.bank.predict(members, inputs)
        posterior, log_evidence = self.bank.update(predicted, y, inputs)
        members = (
            self._draw(posterior, generator) if self.variant == "paper" else posterior._with_root()
        )
        _, forecast, forecast_variance, _ = posterior.evidence
        return self._reweigh(
            state.log_weights, members, log_evidence, forecast, forecast_variance, y
        )

    def _draw(self, members: Gaussian, generator: Generators) -> Gaussian:
        xi = math.sqrt(self.alpha) * normal(members.mean.shape, members.mean, generator)
        mean = members.mean + colour(xi, members.root, factored=True)
        kept = members.root if self.variant == "paper" else math.sqrt(1 - self.alpha) * members.root
        return Gaussian._of(self.model._x_angles.wrap(mean), kept)

    def _check_model(self, x: Tensor, inputs: Inputs, width: int) -> None:
        self.bank._check_model(x, inputs, width)
