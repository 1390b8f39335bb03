"""The Silverbox of Wigren and Schoukens: an electronic circuit that mimics a Duffing oscillator."""

import torch
from torch import Tensor, nn

from torchipf.model import DiagonalNoise, Gaussian, StateSpaceModel
from torchipf.model.tensors import check_count
from torchipf.nn import RK4

# So little that the filter soon stops correcting: the likelihood is then that of a free run.
_PROCESS_VARIANCE = 1e-14


def silverbox(lags: int = 5) -> StateSpaceModel:
    """ẍ = force − damping·ẋ − k₁x − k₂x² − k₃x³, with x in volts and time in samples, and y = x.

    Args:
        lags: the earlier samples in the input `u`, which is (uₜ, uₜ₋₁, ...). The circuit sees a
            smooth voltage, so the force during a time step is a learned mix of them.
    """
    check_count("lags", lags)
    return StateSpaceModel(
        dynamics=DuffingStep(lags),
        observation=_position,
        process_noise=[_PROCESS_VARIANCE] * 2,
        observation_noise=DiagonalNoise([1e-3]),
        prior=Gaussian([0.0, 0.0], [0.01, 0.01]),
    )


class DuffingStep(nn.Module):
    """One time step of the oscillator, under a force that changes at a steady rate."""

    def __init__(self, lags: int) -> None:
        super().__init__()
        self.step = RK4(Duffing(), dt=1.0, substeps=2)
        self.force = nn.Parameter(torch.tensor([0.25, 0.25] + [0.0] * (lags - 1)))
        self.ramp = nn.Parameter(torch.tensor(0.0))
        self.offset = nn.Parameter(torch.tensor(0.0))

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        rate = self.ramp * (u[..., :1] - u[..., 1:2])
        force = (self.force * u).sum(-1, keepdim=True) + self.offset - rate / 2
        return self.step(torch.cat([x, force, rate], -1))[..., :2]


class Duffing(nn.Module):
    """The rates of (x, ẋ, the force, its rate)."""

    def __init__(self) -> None:
        super().__init__()
        self.log_damping = nn.Parameter(torch.tensor(0.2).log())
        self.stiffness = nn.Parameter(torch.tensor([0.5, 0.0, 0.0]))

    def forward(self, z: Tensor) -> Tensor:
        x, speed, force, rate = z.unbind(-1)
        linear, square, cube = self.stiffness
        spring = x * (linear + x * (square + x * cube))
        return torch.stack(
            [speed, force - self.log_damping.exp() * speed - spring, rate, 0 * x], -1
        )


def _position(x: Tensor) -> Tensor:
    return x[..., :1]
