"""A point that circles in and out of fog: observation noise that depends on the state."""

import math
from typing import Any

import torch
from torch import Tensor

from torchipf.model import Gaussian, StateSpaceModel

_TURN, _DECAY, _PROCESS_VARIANCE = 0.2, 0.98, 0.1


def foggy_orbit(observation_noise: Any = None) -> StateSpaceModel:
    """xₜ = 0.98·(xₜ₋₁ turned by 0.2 rad) + w in the plane, with Q = 0.1·I, and yₜ = xₜ + v.

    The fog lies where x₀ > 0: each component of v has the deviation 0.2 + 2·sigmoid(2x₀).

    Args:
        observation_noise: a noise to use in place of that one, such as one to be learned.
    """
    stationary = _PROCESS_VARIANCE / (1 - _DECAY**2)
    return StateSpaceModel(
        dynamics=_turn,
        observation=torch.clone,
        process_noise=[_PROCESS_VARIANCE] * 2,
        observation_noise=_fog if observation_noise is None else observation_noise,
        prior=Gaussian([0.0, 0.0], [stationary] * 2),
    )


def _turn(x: Tensor) -> Tensor:
    across = torch.stack([-x[..., 1], x[..., 0]], -1)
    return _DECAY * (math.cos(_TURN) * x + math.sin(_TURN) * across)


def _fog(x: Tensor) -> Tensor:
    deviation = 0.2 + 2 * torch.sigmoid(2 * x[..., :1])
    return deviation.square().expand_as(x).unsqueeze(-2)
