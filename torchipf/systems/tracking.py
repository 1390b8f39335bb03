"""A target (p₁, p₂, v₁, v₂) at nearly constant velocity, of which one number is measured.

The posterior starts as a ring, a wedge or a set of contours, and narrows as observations come in.
In each model `process_variance` is what a time step adds to the variance of a velocity.
"""

import math

import torch
from torch import Tensor

from torchipf.model import Gaussian, StateSpaceModel

# The observer changes course after this many steps. On a straight one it could not find the target.
_TURN = 15


def range_only(
    process_variance: float = 1e-4, observation_variance: float = 0.04
) -> StateSpaceModel:
    """The distance from an observer who goes east and then north, at a speed of 0.5.

    It takes the input `t`, the time step counted from 1.
    """
    prior = Gaussian([2.0, 2.0, 0.0, 0.0], [100.0, 100.0, 0.01, 0.01])
    return StateSpaceModel(_coast, _range, _jolts(process_variance), [observation_variance], prior)


def bearings_only(
    process_variance: float = 1e-5, observation_variance: float = math.radians(1) ** 2
) -> StateSpaceModel:
    """The angle from an observer who goes east and then north-west.

    It takes the input `t`, the time step counted from 1.
    """
    return StateSpaceModel(
        _coast,
        _bearing,
        _jolts(process_variance),
        [observation_variance],
        Gaussian([3.0, 5.0, 0.0, 0.0], [9.0, 9.0, 0.005, 0.005]),
        observation_angles=[0],
    )


def terrain(process_variance: float = 1e-4, observation_variance: float = 0.09) -> StateSpaceModel:
    """The height of the ground below, on a map whose hills are about as wide as the prior."""
    prior = Gaussian([0.0, 0.0, 0.5, 0.3], [9.0, 9.0, 0.001, 0.001])
    return StateSpaceModel(_coast, _height, _jolts(process_variance), [observation_variance], prior)


def _coast(x: Tensor) -> Tensor:
    position, velocity = x.chunk(2, dim=-1)
    return torch.cat([position + velocity, velocity], dim=-1)


def _jolts(variance: float) -> Tensor:
    """The covariance that white noise in the acceleration adds over one step."""
    return variance * torch.kron(torch.tensor([[1 / 3, 1 / 2], [1 / 2, 1]]), torch.eye(2))


def _legs(t: Tensor) -> tuple[Tensor, Tensor]:
    """The observer's steps before and after its turn."""
    return (t - 1).clamp_max(_TURN), (t - 1 - _TURN).clamp_min(0)


def _range(x: Tensor, t: Tensor) -> Tensor:
    return (x[..., :2] - 0.5 * torch.cat(_legs(t), dim=-1)).norm(dim=-1, keepdim=True)


def _bearing(x: Tensor, t: Tensor) -> Tensor:
    first, second = _legs(t)
    return torch.atan2(x[..., 1:2] - 0.12 * second, x[..., :1] - 0.15 * first + 0.1 * second)


def _height(x: Tensor) -> Tensor:
    east, north = x[..., :1], x[..., 1:2]
    return (
        3 * torch.sin(0.7 * east) * torch.cos(0.5 * north + 1)
        + 2 * torch.sin(0.31 * east + 0.43 * north)
        + torch.sin(1.3 * north - 0.2 * east)
    )
