"""The extended and unscented particle filters: Kalman proposals with full importance weights."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from torchipf.checks.model import require_density
from torchipf.filters.bootstrap import PointFilter, Target, as_points, log_reference
from torchipf.filters.kalman import KalmanBank, check_bank
from torchipf.filters.particles import Particles
from torchipf.model.gaussian import Gaussian, colour
from torchipf.model.randomness import Generators, normal
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import Inputs, check_size, select


class GuidedFilter(PointFilter):
    """The base of the filters that look at y before they draw: x ~ q, weighted by target / q."""

    @abstractmethod
    def propose(
        self, members: Gaussian, target: Target, generator: Generators
    ) -> tuple[Gaussian, Tensor]:
        """Members whose means are the draws z, in the target's chart, and log q(z)."""

    def start(self, prior: Gaussian, generator: Generators) -> Particles:
        batch_size, size = prior.mean.shape
        check_size("this num_particles", batch_size, self.num_particles, size, size)
        return super().start(prior, generator)

    def move(
        self, members: Gaussian, target: Target, blind: Tensor, fit: Tensor, generator: Generators
    ) -> tuple[Gaussian, Tensor]:
        members, log_proposal = self.propose(members, target, generator)
        log_increments = target.log_density(members.mean) - log_proposal
        # The dynamics are the exact proposal where nothing is observed, and a valid one where the
        # guide fails, as a sigma point can where the particle would not.
        guided = ~target.y.isnan().all(-1, keepdim=True) & log_proposal.isfinite()
        x = select(guided, target.point(members.mean), blind)
        members = Gaussian.of(x, members.matrix, factored=members.factored)
        return members, torch.where(guided, log_increments, fit)

    def check_model(self, x: Tensor, inputs: Inputs, width: int) -> None:
        super().check_model(x, inputs, width)
        require_density(self.model.view.dynamics, x, inputs, x.shape[-1], type(self).__name__)


class KalmanProposalFilter(GuidedFilter):
    """The EPF over an `EKFBank`, and the UPF over a `UKFBank`.

    A particle's Kalman step gives q = N(m̃, P̃). The particle becomes x ~ q, and its weight is
    multiplied by p(y | x) p(x | xₜ₋₁) / q(x). The proposal uses the moments of the noise and the
    weight its true density, so both noises need both.

    Args:
        bank: a `UKFBank` or an `EKFBank`.
        num_particles: N.
        carry_covariance: by default each Kalman step starts from the point alone, as in Doucet et
            al., so that q is close to p(x | xₜ₋₁, y). If true it starts from the particle's last
            P̃, as in van der Merwe et al. That widens q, and makes the weights less even.
        **options: `resampling`, `resample_threshold`, `resample_gradient`, `checkpoint_steps` and
            `fuse`, as for every particle filter.
    """

    def __init__(
        self,
        bank: KalmanBank,
        num_particles: int,
        *,
        carry_covariance: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(num_particles, **options)
        check_bank(bank)
        self.bank, self.carry_covariance = bank, carry_covariance
        self.fuse = bank.fuse if self.fuse is None else self.fuse

    @property
    def model(self) -> StateSpaceModel:  # type: ignore[override]
        return self.bank.model

    def start(self, prior: Gaussian, generator: Generators) -> Particles:
        x = super().start(prior, generator).members.mean
        return Particles.equal(self._keep(x, prior.root.unsqueeze(1).expand(*x.shape[:2], -1, -1)))

    def propose(
        self, members: Gaussian, target: Target, generator: Generators
    ) -> tuple[Gaussian, Tensor]:
        space = self.model.view.space
        if self.carry_covariance:
            belief = Gaussian.of(target.previous, members.root)
            predicted = self.bank.predict(belief, target.inputs)
        else:
            steps = target.transition()
            predicted = Gaussian.of(*space.place(steps.mean, steps.root, target.centre))
        q, _ = self.bank.update(predicted, target.y, target.inputs)
        xi = normal(q.variance.shape, q.mean, generator)
        z = space.chart(q.mean, target.centre) + colour(xi, q.root, factored=True)
        return self._keep(z, q.root), log_reference(xi, q.root)

    def _keep(self, x: Tensor, root: Tensor) -> Gaussian:
        if self.carry_covariance:
            return Gaussian.of(x, root.nan_to_num(0, 0, 0))
        return as_points(x, root.shape[-1])

    def passing_numbers(self, size: int) -> int:
        return 0 if self.carry_covariance else size**2

    def check_model(self, x: Tensor, inputs: Inputs, width: int) -> None:
        super().check_model(x, inputs, width)
        self.bank.check_model(x, inputs, width)
