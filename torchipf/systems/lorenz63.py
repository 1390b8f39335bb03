"""Lorenz'63: three variables that circle two wings and switch between them chaotically."""

import torch
from torch import Tensor, nn

from torchipf.linalg.integration import rk4
from torchipf.model import Gaussian, StateSpaceModel
from torchipf.model.tensors import check_count
from torchipf.systems.common import isotropic


def lorenz63(
    *,
    dt: float = 0.01,
    substeps: int = 25,
    process_variance: float = 0.0,
    observation_variance: float = 2.0,
) -> StateSpaceModel:
    """Lorenz'63 with σ = 10, ρ = 28 and β = 8/3, all observed, as Sakov et al. (2012) set it up.

    The prior is N((1.509, −1.531, 25.46), 2I).

    Args:
        dt: the length of an RK4 step.
        substeps: the RK4 steps in one time step.
        process_variance: of each component, added once a time step.
        observation_variance: of each component.
    """
    check_count("substeps", substeps)
    return StateSpaceModel(
        dynamics=_Lorenz63(dt, substeps),
        observation=nn.Identity(),
        process_noise=isotropic(process_variance, 3),
        observation_noise=isotropic(observation_variance, 3),
        prior=Gaussian([1.509, -1.531, 25.46], [2.0, 2.0, 2.0]),
    )


class _Lorenz63(nn.Module):
    def __init__(self, dt: float, substeps: int) -> None:
        super().__init__()
        self.dt, self.substeps = float(dt), substeps

    def forward(self, x: Tensor) -> Tensor:
        # With the components first, each is one contiguous run for the vector units.
        x = x.movedim(-1, 0).contiguous()
        for _ in range(self.substeps):
            x = rk4(_field, x, self.dt)
        return x.movedim(0, -1)


def _field(state: Tensor) -> Tensor:
    x, y, z = state
    return torch.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])
