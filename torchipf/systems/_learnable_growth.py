"""The growth model with its coefficients and variances as parameters."""

import torch
from torch import Tensor, nn

from torchipf.model import DiagonalNoise, StateSpaceModel
from torchipf.systems._growth import growth


def learnable_growth(
    decay: float = 0.5,
    gain: float = 25.0,
    drive: float = 8.0,
    process_variance: float = 10.0,
    observation_variance: float = 1.0,
) -> StateSpaceModel:
    """`growth` with xₜ = decay·x + gain·x/(1 + x²) + drive·cos(1.2t) + w, all of it learnable.

    The five values are positive, and are learned as logarithms.
    """
    model = growth()
    model.dynamics = Growth(decay, gain, drive)
    model.process_noise = DiagonalNoise([process_variance])
    model.observation_noise = DiagonalNoise([observation_variance])
    return model


class Growth(nn.Module):
    def __init__(self, decay: float, gain: float, drive: float) -> None:
        super().__init__()
        if not min(decay, gain, drive) > 0:
            raise ValueError(
                f"decay, gain and drive are {decay, gain, drive}, but must be positive"
            )
        self.log_decay, self.log_gain, self.log_drive = (
            nn.Parameter(torch.tensor(float(value)).log()) for value in (decay, gain, drive)
        )

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        slope = self.log_decay.exp() + self.log_gain.exp() / (1 + x * x)
        return slope * x + self.log_drive.exp() * torch.cos(1.2 * t)
