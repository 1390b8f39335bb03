"""The bootstrap particle filter (Gordon, Salmond and Smith, 1993)."""

from typing import Any

from torch import Tensor

from torchipf.checks.model import check_model_type
from torchipf.filters.points import PointFilter, Target, as_points
from torchipf.model.gaussian import Gaussian
from torchipf.model.randomness import Generators
from torchipf.model.state_space import StateSpaceModel


class BootstrapParticleFilter(PointFilter):
    """Particles drawn from the dynamics, x = f(xₜ₋₁) + w, and weighted by p(y | x).

    It makes no approximation but the finite N, and needs no derivative and no moment. The process
    noise may be singular; the observation noise must have a density.

    Args:
        model: the model to filter.
        num_particles: N.
        **options: `resampling`, `resample_threshold`, `resample_gradient`, `checkpoint_steps` and
            `fuse`, as for every particle filter.
    """

    def __init__(self, model: StateSpaceModel, num_particles: int, **options: Any) -> None:
        super().__init__(num_particles, **options)
        check_model_type(model)
        self.model = model

    def move(
        self, members: Gaussian, target: Target, blind: Tensor, fit: Tensor, generator: Generators
    ) -> tuple[Gaussian, Tensor]:
        return as_points(blind, self.model.degrees_of_freedom), fit
