"""The univariate nonstationary growth model, whose posterior often has two peaks."""

import torch
from torch import Tensor, nn

from torchipf.model import Gaussian, StateSpaceModel
from torchipf.model.tensors import register
from torchipf.systems.noise import isotropic


def growth(
    process_variance: float = 10.0,
    observation_variance: float = 1.0,
    *,
    decay: float = 0.5,
    gain: float = 25.0,
    drive: float = 8.0,
    learnable: bool = False,
) -> StateSpaceModel:
    """xₜ = decay·x + gain·x/(1 + x²) + drive·cos(1.2t) + w and yₜ = xₜ²/20 + v, from N(0, 5).

    It takes the input `t`, the row's number, counted from 1. If `learnable`, all five values are
    learned, as logarithms.
    """
    return StateSpaceModel(
        dynamics=Growth(decay, gain, drive, learnable),
        observation=_square,
        process_noise=isotropic(process_variance, 1, learnable=learnable),
        observation_noise=isotropic(observation_variance, 1, learnable=learnable),
        prior=Gaussian([0.0], [5.0]),
    )


class Growth(nn.Module):
    log_decay: Tensor
    log_gain: Tensor
    log_drive: Tensor

    def __init__(self, decay: float, gain: float, drive: float, learnable: bool) -> None:
        super().__init__()
        for name, value in {"decay": decay, "gain": gain, "drive": drive}.items():
            if not value > 0:
                raise ValueError(f"{name} is {value}, but must be positive")
            logarithm = torch.tensor(float(value)).log()
            register(self, f"log_{name}", nn.Parameter(logarithm) if learnable else logarithm)

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        slope = self.log_decay.exp() + self.log_gain.exp() / (1 + x * x)
        return slope * x + self.log_drive.exp() * torch.cos(1.2 * t)


def _square(x: Tensor) -> Tensor:
    return x * x / 20
