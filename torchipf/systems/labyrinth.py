"""The robot of the Labyrinth Dataset (Tim Pfeifer, TU Chemnitz): odometry and ranges."""

import math

import torch
from torch import Tensor, nn

from torchipf.model import DiagonalNoise, Gaussian, StateSpaceModel

# The four anchors stand at the corners of a square with about this side, in metres.
_SIDE = 2.4


def labyrinth(
    wheel_base: float = 0.0785,
    range_bias: float = 0.0,
    range_variance: float = 0.01,
    position_variance: float = 0.01,
    heading_variance: float = 1.0,
) -> StateSpaceModel:
    """A two-wheeled robot with the state (x, y, heading), which measures its range to an anchor.

    It takes the inputs `wheels` (two speeds in m/s), `dt` (s) and `anchor` (x and y in m). The
    prior knows only that the robot is between the anchors. Every argument is learnable.

    Args:
        wheel_base: in m. The turn rate is the second wheel's speed less the first's, over this.
        range_bias: what every range is too long by, in m.
        range_variance: in m². Its default, and that of the wheel base, are the source's.
        position_variance: what x and y each gain in a second, in m².
        heading_variance: what the heading gains in a second, in rad².
    """
    return StateSpaceModel(
        dynamics=DifferentialDrive(wheel_base),
        observation=BiasedRange(range_bias),
        process_noise=Drift(position_variance, heading_variance),
        observation_noise=DiagonalNoise([range_variance]),
        prior=Gaussian([_SIDE / 2, _SIDE / 2, 0.0], [_SIDE**2 / 12, _SIDE**2 / 12, math.pi**2 / 3]),
        state_angles=(2,),
    )


class DifferentialDrive(nn.Module):
    """A step at the wheels' mean speed, along the heading halfway through the turn."""

    def __init__(self, wheel_base: float) -> None:
        super().__init__()
        self.log_wheel_base = _logarithm("wheel_base", wheel_base)

    def forward(self, x: Tensor, wheels: Tensor, dt: Tensor) -> Tensor:
        first, second = (wheels * dt).split(1, -1)
        distance, turn = (first + second) / 2, (second - first) / self.log_wheel_base.exp()
        course = x[..., 2:] + turn / 2
        return x + torch.cat([distance * course.cos(), distance * course.sin(), turn], -1)


class BiasedRange(nn.Module):
    def __init__(self, bias: float) -> None:
        super().__init__()
        self.range_bias = nn.Parameter(torch.tensor(float(bias)))

    def forward(self, x: Tensor, anchor: Tensor) -> Tensor:
        return torch.linalg.vector_norm(x[..., :2] - anchor, dim=-1, keepdim=True) + self.range_bias


class Drift(nn.Module):
    """Variances that grow in proportion to `dt`."""

    def __init__(self, position_variance: float, heading_variance: float) -> None:
        super().__init__()
        self.log_position_variance = _logarithm("position_variance", position_variance)
        self.log_heading_variance = _logarithm("heading_variance", heading_variance)

    def forward(self, x: Tensor, dt: Tensor) -> Tensor:
        position, heading = self.log_position_variance, self.log_heading_variance
        return (torch.stack([position, position, heading]).exp() * dt).unsqueeze(-2)


def _logarithm(name: str, value: float) -> nn.Parameter:
    if not 0 < value < math.inf:
        raise ValueError(f"{name} is {value}, but must be positive")
    return nn.Parameter(torch.tensor(math.log(value)))
