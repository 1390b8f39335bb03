"""The bootstrap particle filter (Gordon, Salmond and Smith, 1993)."""

from typing import Any

from torch import Tensor

from torchipf.filters.particles import Particles
from torchipf.filters.points import PointFilter, as_points, check_model_type, require_density
from torchipf.filters.results import Evidence
from torchipf.model.randomness import Generators
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import Inputs


class BootstrapParticleFilter(PointFilter):
    """Particles drawn from the dynamics, x = f(xₜ₋₁) + w, and weighted by p(y | x).

    It makes no approximation but the finite N, and needs no derivative and no moment. The process
    noise may be singular; the observation noise must have a density.

    Args:
        model: the model to filter.
        num_particles: N.
        **options: `resampling`, `resample_threshold`, `resample_gradient` and `checkpoint_steps`,
            as for every particle filter.
    """

    def __init__(self, model: StateSpaceModel, num_particles: int, **options: Any) -> None:
        super().__init__(num_particles, **options)
        check_model_type(model)
        self.model = model

    def _advance(
        self, state: Particles, y: Tensor, inputs: Inputs, generator: Generators
    ) -> tuple[Particles, Evidence]:
        model = self.model
        state = self._resample(state, generator)
        x = state.members.mean
        x = model._Q(x, inputs, x.shape[-1]).add_draw(model._f(x, inputs), generator)
        x = model._x_angles.wrap(x)
        return self._reweigh(
            state.log_weights, as_points(x), *self._observe(state, x, y, inputs), y
        )

    def _check_model(self, x: Tensor, inputs: Inputs, width: int) -> None:
        require_density("observation_noise", self.model._R(x, inputs, width), type(self).__name__)
