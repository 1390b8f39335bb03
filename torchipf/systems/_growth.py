"""The univariate nonstationary growth model, whose posterior often has two peaks."""

import torch
from torch import Tensor

from torchipf.model import Gaussian, StateSpaceModel


def growth(process_variance: float = 10.0, observation_variance: float = 1.0) -> StateSpaceModel:
    """xₜ = x/2 + 25x/(1 + x²) + 8 cos(1.2t) + w and yₜ = xₜ²/20 + v, from x₀ ~ N(0, 5).

    It takes the input `t`, the row's number, counted from 1.
    """
    return StateSpaceModel(
        _grow, _square, [process_variance], [observation_variance], Gaussian([0.0], [5.0])
    )


def _grow(x: Tensor, t: Tensor) -> Tensor:
    return x / 2 + 25 * x / (1 + x * x) + 8 * torch.cos(1.2 * t)


def _square(x: Tensor) -> Tensor:
    return x * x / 20
