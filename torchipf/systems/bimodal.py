"""Models whose observation hides the state's sign, so that the posterior is often bimodal.

Each takes the input `t`, the number of the time step, counted from 1.
"""

import torch
from torch import Tensor, nn

from torchipf.model import Gaussian, StateSpaceModel
from torchipf.model.tensors import register
from torchipf.systems.common import isotropic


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

    This is the univariate nonstationary growth model. It takes the input `t`, the time step counted
    from 1. If `learnable`, all five values are learned, as logarithms.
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


def squared_drift(
    process_variance: float = 1.0, observation_variance: float = 0.25
) -> StateSpaceModel:
    """xₜ = 0.9x + cos(0.3t) + w and yₜ = xₜ² + v. Only the known forcing tells the signs apart."""
    return StateSpaceModel(
        _drift, torch.square, [process_variance], [observation_variance], Gaussian([0.0], [4.0])
    )


def folded_well(
    process_variance: float = 0.16, observation_variance: float = 0.01
) -> StateSpaceModel:
    """Wells near ±1: xₜ = x/2 + 0.55 tanh 2x + 0.2 cos(0.2t) + w and yₜ = |xₜ − 0.2| + v."""
    return StateSpaceModel(
        _well, _fold, [process_variance], [observation_variance], Gaussian([0.0], [1.0])
    )


def mirrored_spring(
    process_variance: float = 0.25, observation_variance: float = 0.04
) -> StateSpaceModel:
    """A driven, damped spring (position, velocity) of which only |position| is seen."""
    process_noise = [process_variance / 10, process_variance]
    return StateSpaceModel(
        _spring, _distance, process_noise, [observation_variance], Gaussian([0.0, 0.0], [1.0, 1.0])
    )


def _drift(x: Tensor, t: Tensor) -> Tensor:
    return 0.9 * x + torch.cos(0.3 * t)


def _well(x: Tensor, t: Tensor) -> Tensor:
    return x / 2 + 0.55 * torch.tanh(2 * x) + 0.2 * torch.cos(0.2 * t)


def _fold(x: Tensor) -> Tensor:
    return (x - 0.2).abs()


def _spring(x: Tensor, t: Tensor) -> Tensor:
    position, velocity = x.chunk(2, dim=-1)
    velocity = 0.8 * velocity - 0.4 * position + 0.5 * torch.cos(0.3 * t)
    return torch.cat([position + velocity / 2, velocity], dim=-1)


def _distance(x: Tensor) -> Tensor:
    return x[..., :1].abs()
