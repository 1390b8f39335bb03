"""The orientation of an inertial measurement unit: gyroscope, accelerometer and magnetometer."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchipf.model import Gaussian, StateSpaceModel
from torchipf.spaces import SO3, Product, Real

# The seconds over which the first readings, and the intensity of the motion, are averaged.
_WINDOW = 0.5
_GRAVITY = 9.81
_LEAST_DENSITY = 1e-6
# Delays are learned in this many seconds, so that one learning rate suits every parameter.
_DELAY_UNIT = 0.01
# Of the orientation (rad²), the bias ((rad/s)²), the velocity ((m/s)²) and the position (m²).
_PRIOR_VARIANCES = [1e-3] * 3 + [1e-4] * 3 + [1e-2] * 4


def imu() -> StateSpaceModel:
    """A sensor that turns freely and stays in one place, as one does in a hand or on a limb.

    The state is the rotation from the sensor to east, north and up (4), the gyroscope's bias (3),
    and the horizontal velocity (2) and position (2). The gyroscope and the accelerometer drive it.
    A wrong tilt would turn gravity into speed, so pseudo-observations of zero velocity and position
    give the tilt. The magnetometer gives the heading. `imu_rows` prepares all of these.

    The noises grow with the intensity of the motion (the input `vigour`), and are learnable. So is
    each sensor's delay, in hundredths of a second.
    """
    return StateSpaceModel(
        dynamics=Strapdown(),
        observation=Compass(),
        process_noise=ProcessNoise([[1e-7, 1e-8, 1e-9], [1e-10, 1e-12, 1e-12]], (3, 3)),
        observation_noise=ObservationNoise([[1e-5, 1e-5, 1e-6], [1e-3] * 3, [1e-2] * 3], (3, 2, 2)),
        prior=Gaussian([1.0] + [0.0] * 10, _PRIOR_VARIANCES),
        state_space=Product(SO3(), Real(7)),
    )


class ImuData(NamedTuple):
    """The arguments of a filter of `imu`: `filter(data.y, data.inputs, prior=data.prior)`."""

    y: Tensor
    inputs: dict[str, Tensor]
    prior: Gaussian


def imu_rows(
    gyroscope: Tensor, accelerometer: Tensor, magnetometer: Tensor, *, dt: float
) -> ImuData:
    """The observations, inputs and prior for `imu`, from the logs of the three sensors.

    Each log must start with half a second of rest, which gives the prior and the magnetic field.

    Args:
        gyroscope: (batch, time, 3), in rad/s.
        accelerometer: (batch, time, 3), in m/s².
        magnetometer: (batch, time, 3), in any unit. After the rest, NaN marks a missing reading.
        dt: the seconds between two time steps.
    """
    shapes = [tuple(each.shape) for each in (gyroscope, accelerometer, magnetometer)]
    if len(set(shapes)) > 1 or len(shapes[0]) != 3 or shapes[0][2] != 3:
        raise ValueError(f"the sensors have the shapes {shapes}, but each must be (batch, time, 3)")
    if not 0 < dt < math.inf:
        raise ValueError(f"dt is {dt}, but must be a positive number of seconds")
    count = math.ceil(_WINDOW / dt)
    field = magnetometer[:, :count].nanmean(1)
    strength = field.norm(dim=-1, keepdim=True)
    start = _orientation(accelerometer[:, :count].mean(1), field)
    shake = accelerometer.norm(dim=-1, keepdim=True) - _GRAVITY
    vigour = torch.cat([gyroscope.square().sum(-1, keepdim=True), shake.square()], -1)
    inputs = {
        "gyro": gyroscope,
        "gyro_change": gyroscope.diff(dim=1, prepend=gyroscope[:, :1]),
        "force": accelerometer,
        "field": SO3.rotate(start, field / strength).unsqueeze(1).expand_as(gyroscope),
        "vigour": _recent_mean(vigour, count),
        "dt": torch.full_like(shake, dt),
    }
    y = nn.functional.pad(magnetometer / strength.unsqueeze(1), (0, 4))
    return ImuData(y, inputs, Gaussian(nn.functional.pad(start, (0, 7)), _PRIOR_VARIANCES))


class Strapdown(nn.Module):
    """Turns with the gyroscope, and speeds up with the accelerometer's horizontal part."""

    def __init__(self) -> None:
        super().__init__()
        self.gyro_delay = nn.Parameter(torch.zeros(()))
        self.force_delay = nn.Parameter(torch.zeros(()))

    def forward(
        self, x: Tensor, gyro: Tensor, gyro_change: Tensor, force: Tensor, dt: Tensor
    ) -> Tensor:
        q, bias, velocity, position = x.split([4, 3, 2, 2], -1)
        turn = (gyro - bias) * dt + gyro_change * (self.gyro_delay * _DELAY_UNIT)
        q = SO3.compose(q, SO3.exp(turn))
        force = SO3.rotate(SO3.exp(gyro * (-self.force_delay * _DELAY_UNIT)), force)
        velocity = velocity + SO3.rotate(q, force)[..., :2] * dt
        return torch.cat([q, bias, velocity, position + velocity * dt], -1)


class Compass(nn.Module):
    """The field along the sensor's axes as they were a delay ago, then velocity and position."""

    def __init__(self) -> None:
        super().__init__()
        self.field_delay = nn.Parameter(torch.zeros(()))

    def forward(self, x: Tensor, gyro: Tensor, field: Tensor) -> Tensor:
        now = SO3.rotate(SO3.inverse(x[..., :4]), field)
        then = SO3.rotate(SO3.exp(gyro * (self.field_delay * _DELAY_UNIT)), now)
        return torch.cat([then, x[..., 7:]], -1)


class MotionNoise(nn.Module):
    """Groups of components, each with the density a + b·turning + c·shaking.

    Args:
        density: (a, b, c) for each group.
        sizes: the components of each group.
    """

    def __init__(self, density: list[list[float]], sizes: tuple[int, ...]) -> None:
        super().__init__()
        self.log_density, self.sizes = nn.Parameter(torch.tensor(density).log()), sizes

    def densities(self, vigour: Tensor) -> Tensor:
        density = self.log_density.exp()
        groups = (density[:, 0] + vigour @ density[:, 1:].T).split(1, -1)
        pairs = zip(groups, self.sizes, strict=True)
        return torch.cat([group.expand(-1, size) for group, size in pairs], -1)


class ProcessNoise(MotionNoise):
    """What the orientation and the bias gain in a step. The motion hardly has noise of its own."""

    def forward(self, x: Tensor, vigour: Tensor, dt: Tensor) -> Tensor:
        densities = nn.functional.pad(self.densities(vigour), (0, 4), value=_LEAST_DENSITY)
        return (densities * dt).unsqueeze(-2)


class ObservationNoise(MotionNoise):
    """The noise of the field, the velocity and the position, each averaged over the step."""

    def forward(self, x: Tensor, vigour: Tensor, dt: Tensor) -> Tensor:
        return (self.densities(vigour) / dt).unsqueeze(-2)


def _orientation(force: Tensor, field: Tensor) -> Tensor:
    """The rotation (batch, 4) that takes the force to up, and the field towards north."""

    def about(axis: int, angle: Tensor) -> Tensor:
        return SO3.exp(angle.unsqueeze(-1) * torch.eye(3).to(angle)[axis])

    x, y, z = force.unbind(-1)
    level = SO3.compose(about(1, torch.atan2(-x, y.hypot(z))), about(0, torch.atan2(y, z)))
    east, north, _ = SO3.rotate(level, field).unbind(-1)
    return SO3.compose(about(2, torch.atan2(east, north)), level)


def _recent_mean(values: Tensor, count: int) -> Tensor:
    """The mean of each time step of (batch, time, k) and the count − 1 before it."""
    padded = nn.functional.pad(values.mT, (count - 1, 0), mode="replicate")
    return nn.functional.avg_pool1d(padded, count, stride=1).mT
