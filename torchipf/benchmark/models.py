"""The models that are timed, written as a user would: in plain torch, with no Jacobians."""

from typing import Any

import torch
from torch import Tensor, nn

import torchipf as ipf
from torchipf.linalg.integration import rk4
from torchipf.spaces import SO3

ANCHORS = [[0.0, 0.0], [10.0, 0.0], [0.0, 10.0], [10.0, 10.0]]
FIELD = (0.4, -0.9)  # The magnetic field, northwards and upwards.
IMU_STEP = 0.0035
# The systems whose state has one size only.
SIZES = {"robot": 3, "drone": 12, "growth": 1, "imu": 10, "layer": 3}


class Drive(nn.Module):
    """(x, y, heading), from a speed and a rate of turn."""

    def __init__(self) -> None:
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(1.0))

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        speed, heading = self.gain * u[:, 0], x[:, 2]
        return x + 0.1 * torch.stack([speed * heading.cos(), speed * heading.sin(), u[:, 1]], -1)


class Ranges(nn.Module):
    """The distances to the anchors. They are a buffer, since a CUDA graph cannot copy them in."""

    anchors: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("anchors", torch.tensor(ANCHORS))

    def forward(self, x: Tensor) -> Tensor:
        return (x[:, None, :2] - self.anchors).norm(dim=-1)


def robot() -> ipf.StateSpaceModel:
    """A wheeled robot that measures its range to four anchors."""
    return ipf.StateSpaceModel(
        Drive(),
        Ranges(),
        ipf.DiagonalNoise([1e-3, 1e-3, 1e-4]),
        ipf.DiagonalNoise([0.01] * 4),
        ipf.Gaussian([5.0, 3.0, 0.0], [0.1, 0.1, 0.1]),
    )


class Flight(nn.Module):
    """Position, velocity, Euler angles and body rates, from a thrust and three torques."""

    weight: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.drag = nn.Parameter(torch.tensor(0.5))
        self.register_buffer("weight", torch.tensor([0, 0, 9.81]))

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        position, velocity, angles, rates = x.split(3, -1)
        (sr, sp, sy), (cr, cp, cy) = angles.sin().unbind(-1), angles.cos().unbind(-1)
        p, q, r = rates.unbind(-1)
        up = torch.stack([cr * sp * cy + sr * sy, cr * sp * sy - sr * cy, cr * cp], -1)
        push = (9.81 + u[:, :1]) * up - self.weight - self.drag * velocity - 0.2 * position
        across = q * sr + r * cr
        turn = torch.stack([p + across * sp / cp, q * cr - r * sr, across / cp], -1)
        spin = u[:, 1:] + torch.stack([-q * r, p * r, 0 * r], -1) - 4 * angles - 2 * rates
        return x + 0.02 * torch.cat([velocity, push, turn, spin], -1)


def _instruments(x: Tensor) -> Tensor:
    (sr, sp, sy), (cr, cp, cy) = x[:, 6:9].sin().unbind(-1), x[:, 6:9].cos().unbind(-1)
    north = torch.stack([cp * cy, sr * sp * cy - cr * sy, cr * sp * cy + sr * sy], -1)
    up = torch.stack([-sp, sr * cp, cr * cp], -1)
    return torch.cat([x[:, :3], FIELD[0] * north + FIELD[1] * up, x[:, 9:]], -1)


def drone() -> ipf.StateSpaceModel:
    """A hovering quadrotor with a position sensor, a magnetometer and a gyroscope."""
    return ipf.StateSpaceModel(
        Flight(),
        _instruments,
        ipf.DiagonalNoise([1e-6] * 3 + [1e-3] * 3 + [1e-6] * 3 + [1e-3] * 3),
        ipf.DiagonalNoise([0.04] * 3 + [1e-3] * 6),
        ipf.Gaussian([0.0] * 12, [0.01] * 12),
    )


class RolledLorenz96(ipf.systems.Lorenz96):
    jacobian: Any = None

    def forward(self, x: Tensor) -> Tensor:
        def field(x: Tensor) -> Tensor:
            return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + self.forcing

        return rk4(field, x, self.dt)


def swinging_imu(batch_size: int, steps: int) -> tuple[Tensor, Tensor, Tensor]:
    """The three sensors of an IMU that rests for a second, and then swings about one axis."""
    t = (IMU_STEP * torch.arange(1.0, steps + 1) - 1).clamp_min(0).view(1, -1, 1)
    axis = torch.tensor([0.6, 0.0, 0.8])
    back = SO3.exp((t.cos() - 1) * axis)
    world = torch.tensor([[0.0, 0.0, 9.81], [0.0, *FIELD]])
    exact = torch.stack([t.sin() * axis, *(SO3.rotate(back, vector) for vector in world)])
    noise = torch.randn(3, batch_size, steps, 3, generator=torch.Generator().manual_seed(0))
    gyroscope, accelerometer, magnetometer = exact + 0.005 * noise
    return gyroscope, accelerometer, magnetometer


def build(problem: str, size: int, *, shipped: bool, learnable: bool) -> ipf.StateSpaceModel:
    if problem == "growth":
        return ipf.systems.growth(learnable=learnable)
    if problem != "lorenz96":
        return {"robot": robot, "drone": drone, "imu": ipf.systems.imu}[problem]()
    model = ipf.systems.lorenz96(size, learnable=learnable)
    if not shipped:
        model.dynamics = RolledLorenz96(learnable=learnable)
        model.observation = lambda x: x[..., ::2] + torch.sin(x[..., ::2])
    return model


def inputs_of(problem: str, batch_size: int, steps: int) -> dict[str, Tensor]:
    t = torch.arange(1.0, steps + 1).unsqueeze(-1).expand(batch_size, -1, -1)
    if problem == "robot":
        return {"u": torch.cat([1 + 0.2 * (t / 50).sin(), 0.5 + 0.1 * (t / 70).cos()], -1)}
    if problem == "drone":
        return {"u": 0.5 * (t * torch.tensor([0.011, 0.017, 0.023, 0.029])).sin()}
    return {"t": t} if problem == "growth" else {}
