"""The implicit particle filter as a bank of Kalman filters (Askari, Haile, Tu and Fang)."""

from functools import partial
from typing import Any

from torch import Tensor

from torchipf.filters import law_steps, splitting
from torchipf.filters.bank import KalmanBank
from torchipf.filters.mixture_smoothing import smooth_mixture
from torchipf.filters.particles import ParticleFilter, Particles, split
from torchipf.filters.results import Evidence
from torchipf.fusion.modes import differentiated
from torchipf.model.gaussian import Gaussian
from torchipf.model.randomness import Generators, antithetic, normal
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import Inputs, check_choice, check_size, select


class ImplicitParticleFilter(ParticleFilter):
    """Particles that each carry a covariance, moved by a bank's Kalman predict and update.

    After the update gives m̃ and P̃, a particle becomes m̃ + √P̃ ξ with ξ ~ N(0, αI), and its
    weight is multiplied by the predictive density N(y; ȳ, Pʸ).

    Args:
        bank: a `UKFBank` or an `EKFBank`.
        num_particles: N.
        alpha: α in [0, 1]. If None, it is 0.05 for the paper's variant. The conserving variant
            then chooses it for each particle and step, from N, n and how much the dynamics bend,
            and draws again before the update where the observation bends.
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
        self._largest_share = splitting.largest_share(num_particles, bank.model.degrees_of_freedom)

    @property
    def model(self) -> StateSpaceModel:  # type: ignore[override]
        return self.bank.model

    def start(self, prior: Gaussian, generator: Generators) -> Particles:
        members = self.bank.start(prior, generator).repeat(self.num_particles)
        return Particles.equal(self._draw_as_published(members, generator))

    def advance(
        self, state: Particles, y: Tensor, inputs: Inputs, generator: Generators
    ) -> tuple[Particles, Evidence]:
        # The conserving variant draws late: after the estimate, which a draw would only blur, and
        # after resampling, so that copies part at once.
        state = self.resample(state, generator, splitting.RESAMPLING_POWER if self._adapts else 1)
        members = self._draw_for_dynamics(state.members, inputs, generator)
        predicted, lost = _shielded(law_steps.predict(self, members, inputs, generator), members)
        predicted = self._draw_for_observation(predicted, inputs, generator)
        posterior, log_evidence = law_steps.update(self, predicted, y, inputs, generator)
        members = self._draw_as_published(posterior, generator)
        _, forecast, spread, _ = posterior.evidence
        if lost is not None:
            log_evidence, forecast = log_evidence + lost, forecast + lost.unsqueeze(-1)
        return self.reweigh(state.log_weights, members, log_evidence, forecast, spread, y)

    def _draw_as_published(self, members: Gaussian, generator: Generators) -> Gaussian:
        if self.variant != "paper" or not self.alpha:
            return members
        xi = normal(members.root.shape[:-1], members.mean, generator)
        drawn = split(self.model.view.space, members, xi, xi.new_full((1,), self.alpha))
        return Gaussian.of(drawn.mean, members.root)

    def _draw_for_dynamics(
        self, members: Gaussian, inputs: Inputs, generator: Generators
    ) -> Gaussian:
        if self.variant == "paper" or self.alpha == 0:
            return members
        return self._split(members, self._share(members, inputs), generator)

    def _draw_for_observation(
        self, members: Gaussian, inputs: Inputs, generator: Generators
    ) -> Gaussian:
        if not self._adapts:
            return members
        bend = splitting.bend(self.model.view.observation, members, inputs)
        share = splitting.share_for(bend, splitting.OBSERVATION_BEND, self._largest_share**2)
        return self._split(members, share, generator)

    @property
    def _adapts(self) -> bool:
        return self.alpha is None and self._largest_share >= splitting.WORTH_LOOKING

    def _share(self, members: Gaussian, inputs: Inputs) -> Tensor:
        """α, for all members (1,) or for each (batch, N, 1)."""
        if not self._adapts:
            alpha = splitting.LEAST_SHARE if self.alpha is None else self.alpha
            return members.mean.new_full((1,), alpha)
        bend = splitting.bend(self.model.view.dynamics, members, inputs)
        return splitting.share_for(bend, splitting.DYNAMICS_BEND, self._largest_share)

    def _split(self, members: Gaussian, share: Tensor, generator: Generators) -> Gaussian:
        """Turn a share of each covariance into a draw. Neighbours move in opposite ways."""
        xi = antithetic(members.root[..., 0], generator)
        return split(self.model.view.space, members, xi, share)

    def smooth_back(
        self, filtered: Particles, later: Particles, inputs: Inputs, generator: Generators
    ) -> Particles:
        if self.variant != "paper" and self.alpha != 0:
            # Under singular noise, a member that had shrunk to a point could reach no later one.
            share = self._share(filtered.members, inputs).clamp_max(0.9)
            filtered = Particles(
                self._split(filtered.members, share, generator), filtered.log_weights
            )
        return smooth_mixture(self.bank, filtered, later, inputs, generator)

    def check_smoothing(self, state: Particles) -> None:
        shape = state.members.mean.shape
        check_size("smoothing compares each pair of particles, and so", *shape, shape[1])

    def check_model(self, x: Tensor, inputs: Inputs, width: int) -> None:
        self.bank.check_model(x, inputs, width)


def _shielded(members: Gaussian, spares: Gaussian) -> tuple[Gaussian, Tensor | None]:
    """While gradients are recorded, spares in place of lost members, and NaN (batch, N) for those.

    NaN that entered the observation function would reach the gradients of its parameters.
    """
    if not differentiated(members.mean, members.root):
        return members, None
    lost = 0 * (members.mean.sum(-1) + members.root[..., 0, 0]).detach()
    return members.map(partial(select, lost == 0), spares.detach()), lost
