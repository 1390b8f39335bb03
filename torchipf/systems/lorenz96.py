"""Lorenz'96: n variables on a periodic grid, dxⱼ/dt = (xⱼ₊₁ − xⱼ₋₂)xⱼ₋₁ − xⱼ + F."""

import torch
from torch import Tensor, nn

from torchipf.linalg.integration import rk4
from torchipf.model import Gaussian, StateSpaceModel
from torchipf.model.tensors import check_count, register
from torchipf.systems.common import StridedObservation, isotropic


def lorenz96(
    size: int = 40,
    *,
    forcing: float = 5.0,
    dt: float = 0.01,
    observe_every: int = 2,
    sine: bool = True,
    process_variance: float = 1 / 12,
    observation_variance: float = 1 / 12,
    noise: str = "uniform",
    prior_variance: float = 1.0,
    learnable: bool = False,
) -> StateSpaceModel:
    """Lorenz'96, by default as Askari et al. set it up, with the prior N(0, prior_variance·I).

    Args:
        size: n, at least 4.
        forcing: F.
        dt: the length of a time step, which is one RK4 step.
        observe_every: observe components 0, k, 2k and so on.
        sine: observe x + sin x, and not x.
        process_variance: of each component, at each time step.
        observation_variance: of each observed component.
        noise: "uniform" or "gaussian".
        learnable: make F and the two variances parameters. The noise is then Gaussian.
    """
    check_count("size", size, least=4)
    check_count("observe_every", observe_every)
    width = len(range(0, size, observe_every))
    return StateSpaceModel(
        dynamics=Lorenz96(forcing, dt, learnable=learnable),
        observation=StridedObservation(observe_every, sine),
        process_noise=isotropic(process_variance, size, noise, learnable=learnable),
        observation_noise=isotropic(observation_variance, width, noise, learnable=learnable),
        prior=Gaussian(torch.zeros(size), torch.full((size,), float(prior_variance))),
    )


class Lorenz96(nn.Module):
    """One RK4 step of Lorenz'96 in any dimension, with its exact Jacobian."""

    forcing: Tensor

    def __init__(self, forcing: float = 5.0, dt: float = 0.01, *, learnable: bool = False) -> None:
        super().__init__()
        value = torch.tensor(float(forcing))
        register(self, "forcing", nn.Parameter(value) if learnable else value)
        self.dt = float(dt)

    def forward(self, x: Tensor) -> Tensor:
        forcing = self._forcing_for(x)

        def field(x: Tensor) -> Tensor:
            gap, behind = _stencil(x)
            return gap * behind - x + forcing

        return rk4(field, x, self.dt)

    def jacobian(self, x: Tensor) -> Tensor:
        """RK4 of the state together with n unit tangents."""
        forcing = self._forcing_for(x)

        def field(stacked: Tensor) -> Tensor:
            gap, behind = _stencil(stacked)
            state = gap[..., :1, :] * behind[..., :1, :] + forcing
            tangents = gap[..., 1:, :] * behind[..., :1, :] + gap[..., :1, :] * behind[..., 1:, :]
            return torch.cat([state, tangents], dim=-2) - stacked

        identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device).expand(*x.shape, -1)
        return rk4(field, torch.cat([x.unsqueeze(-2), identity], dim=-2), self.dt)[..., 1:, :].mT

    def _forcing_for(self, x: Tensor) -> Tensor:
        if x.shape[-1] < 4:
            raise ValueError(f"x has {x.shape[-1]} components, but Lorenz'96 needs at least 4")
        return self.forcing.type_as(x)


def _stencil(x: Tensor) -> tuple[Tensor, Tensor]:
    """xⱼ₊₁ − xⱼ₋₂ and xⱼ₋₁."""
    return x.roll(-1, -1) - x.roll(2, -1), x.roll(1, -1)
