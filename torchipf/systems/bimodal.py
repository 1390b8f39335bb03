"""Models whose observation hides the state's sign. Each takes the input `t`, counted from 1."""

import torch
from torch import Tensor

from torchipf.model import Gaussian, StateSpaceModel


def squared_drift(
    process_variance: float = 1.0, observation_variance: float = 0.25
) -> StateSpaceModel:
    """xₜ = 0.9x + cos(0.3t) + w and yₜ = xₜ² + v. Only the known push tells the two signs apart."""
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
