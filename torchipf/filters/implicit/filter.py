"""The implicit particle filter as a bank of Kalman filters (Askari, Haile, Tu and Fang)."""

from typing import Any

from torch import Tensor

from torchipf.filters.implicit import adaptive
from torchipf.filters.implicit.smoothing import smooth_mixture
from torchipf.filters.kalman import KalmanBank, check_bank
from torchipf.filters.particles import ParticleFilter, Particles, replace_diverged, split
from torchipf.model.gaussian import Gaussian
from torchipf.model.randomness import Generators, antithetic, normal
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import Inputs, check_choice, check_size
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
            is nonlinear within a particle, so on a linear model it equals its bank.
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
        check_bank(bank)
        check_choice("variant", variant, ("conserving", "paper"))
        if alpha is not None and not 0 <= alpha <= 1:
            raise ValueError(f"alpha is {alpha}, but must be in [0, 1]")
        self.bank, self.variant = bank, variant
        self.alpha = 0.05 if alpha is None and variant == "paper" else alpha
        self.checkpoint_steps = self.checkpoint_steps or bank.checkpoint_steps
        self.fuse = bank.fuse if self.fuse is None else self.fuse

    @property
    def model(self) -> StateSpaceModel:  # type: ignore[override]
        return self.bank.model

    @property
    def _is_adaptive(self) -> bool:
        """Without an α the default rule chooses the draws, but a single particle is its bank."""
        return self.alpha is None and self.num_particles > 1

    def start(self, prior: Gaussian, generator: Generators) -> Particles:
        x = self.bank.start(prior, generator).repeat(self.num_particles)
        return Particles.equal(self._draw(x, generator) if self.variant == "paper" else x)

    def advance(
        self, state: Particles, y: Tensor, inputs: Inputs, generator: Generators
    ) -> tuple[Particles, Evidence]:
        """Algorithm 1 of the paper. `summarise` then gives the state estimate."""
        if self._is_adaptive:
            return adaptive.advance(self, self.bank, state, y, inputs, generator)

        # Resample if necessary. This closes the last time step, after its estimate was taken.
        state = self.resample(state, generator)
        x = state.members
        if self.variant == "conserving":
            x = self._draw_conserving(x, self.alpha, generator)
        # m̄ and P̄, by the Kalman prediction.
        predicted, diverged = replace_diverged(self.bank.predict(x, inputs), x)
        # ȳ, Pʸ and Pˣʸ, and from them m̃ and P̃, by the Kalman update.
        updated, _ = self.bank.update(predicted, y, inputs)
        # x = m̃ + √P̃ ξ, with ξ ~ N(0, αI).
        x = self._draw(updated, generator) if self.variant == "paper" else updated
        # w ∝ w N(y; ȳ, Pʸ).
        return self.weigh_by_evidence(state.log_weights, x, updated.evidence, diverged, y)

    def _draw(self, x: Gaussian, generator: Generators) -> Gaussian:
        """As published: the mean moves by √α ξU, and the covariance stays whole."""
        if not self.alpha:
            return x
        xi = normal(x.root.shape[:-1], x.mean, generator)
        drawn = split(self.model.view.space, x, xi, xi.new_full((1,), self.alpha))
        return Gaussian.of(drawn.mean, x.root)

    def _draw_conserving(self, x: Gaussian, alpha: float | None, generator: Generators) -> Gaussian:
        """The same move, for which the covariance gives up the fraction α.

        It comes late: after the estimate, which a draw would only blur, and after resampling, so
        that copies part at once. Neighbours move in opposite ways.
        """
        if not alpha:
            return x
        xi = antithetic(x.root[..., 0], generator)
        return split(self.model.view.space, x, xi, xi.new_full((1,), alpha))

    def smooth_back(
        self, filtered: Particles, later: Particles, inputs: Inputs, generator: Generators
    ) -> Particles:
        x, log_weights = filtered.members, filtered.log_weights
        if self._is_adaptive:
            x, log_weights = adaptive.before_smoothing(self.model.view, filtered, inputs, generator)
        elif self.variant == "conserving":
            # Under singular noise, a particle that had shrunk to a point could reach no later one.
            x = self._draw_conserving(x, min(self.alpha or 0, 0.9), generator)
        filtered = Particles(x, log_weights.log_softmax(-1))
        return smooth_mixture(self.bank, filtered, later, inputs, generator)

    def check_smoothing(self, state: Particles) -> None:
        shape = state.members.mean.shape
        check_size("smoothing compares each pair of particles, and so", *shape, shape[1])

    def check_model(self, x: Tensor, inputs: Inputs, width: int) -> None:
        self.bank.check_model(x, inputs, width)
