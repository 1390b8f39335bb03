"""Poses: a position with a rotation, in the plane and in space.

A step moves and turns at once, along an arc. So a Gaussian of steps curves as the positions of a
vehicle with an uncertain heading do. This is the left-invariant error of the group, written along
the world's axes, where the variances of the position mean what they seem to.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchipf.spaces.base import Space, turns_too_far
from torchipf.spaces.flat import Angle
from torchipf.spaces.rotations import SO3, check_width, chord, cross, smooth

_HEADING, _ROTATION = Angle(), SO3()


@dataclass(frozen=True)
class SE2(Space):
    """A pose in the plane, (x, y, heading). A step is (along x, along y, turn)."""

    size = 3
    mixes = True

    @property
    def angles(self) -> tuple[int, ...]:
        return (2,)

    def plus(self, x: Tensor, delta: Tensor) -> Tensor:
        return self.project(x + SE2.exp(delta))

    def minus(self, x: Tensor, y: Tensor) -> Tensor:
        return SE2.log(x - y)

    def project(self, x: Tensor) -> Tensor:
        return torch.cat([x[..., :2], _HEADING.project(x[..., 2:])], -1)

    def excess(self, x: Tensor, steps: Tensor) -> Tensor:
        return turns_too_far(steps[..., 2:])

    def carry(self, z: Tensor, deviations: Tensor, anchor: Tensor) -> tuple[Tensor, Tensor]:
        turned = SE2.rotate(z.unsqueeze(-2), deviations[..., :2])
        return self.point(z, anchor), torch.cat([turned, deviations[..., 2:]], -1)

    def observed(self, y: Tensor) -> Tensor:
        return ~y.isnan()

    @staticmethod
    def compose(a: Tensor, b: Tensor) -> Tensor:
        """The pose (..., 3) that is b as seen from a."""
        check_width("a pose in the plane", b, 3)
        heading = _HEADING.plus(a[..., 2:], b[..., 2:])
        return torch.cat([a[..., :2] + SE2.rotate(a, b[..., :2]), heading], -1)

    @staticmethod
    def inverse(pose: Tensor) -> Tensor:
        """The world's origin (..., 3) as seen from a pose."""
        return -torch.cat([SE2.rotate(-pose, pose[..., :2]), pose[..., 2:]], -1)

    @staticmethod
    def rotate(pose: Tensor, vector: Tensor) -> Tensor:
        """A vector (..., 2) along the body's axes, along the world's."""
        check_width("a pose in the plane", pose, 3)
        return _turned(vector, pose[..., 2:])

    @staticmethod
    def exp(twist: Tensor) -> Tensor:
        """The pose (..., 3) after a unit of time at the rates (forward, left, turn)."""
        check_width("a twist in the plane", twist, 3)
        turn = twist[..., 2:]
        return torch.cat([_turned(twist[..., :2], turn / 2) * chord(turn * turn), turn], -1)

    @staticmethod
    def log(pose: Tensor) -> Tensor:
        """The twist (..., 3) that leads to a pose, turning by at most π."""
        check_width("a pose in the plane", pose, 3)
        turn = _HEADING.project(pose[..., 2:])
        return torch.cat([_turned(pose[..., :2], -turn / 2) / chord(turn * turn), turn], -1)

    @staticmethod
    def matrix(pose: Tensor) -> Tensor:
        """The homogeneous matrix (..., 3, 3)."""
        axes = torch.eye(2, dtype=pose.dtype, device=pose.device)
        return _homogeneous(SE2.rotate(pose.unsqueeze(-2), axes).mT, pose[..., :2])


@dataclass(frozen=True)
class SE3(Space):
    """A pose in space: a position, then a quaternion. A step is a shift, then a rotation vector."""

    size = 7
    mixes = True

    def freedom(self, size: int) -> int:
        return 6

    def step_names(self, names: Sequence[str]) -> list[str]:
        return [*names[:3], *_ROTATION.step_names(names[3:])]

    def plus(self, x: Tensor, delta: Tensor) -> Tensor:
        step = SE3.exp(delta)
        return torch.cat([x[..., :3] + step[..., :3], SO3.compose(step[..., 3:], x[..., 3:])], -1)

    def minus(self, x: Tensor, y: Tensor) -> Tensor:
        return _twist(x[..., :3] - y[..., :3], _ROTATION.minus(x[..., 3:], y[..., 3:]))

    def confine(self, x: Tensor) -> Tensor:
        return torch.cat([x[..., :3], _ROTATION.confine(x[..., 3:])], -1)

    def excess(self, x: Tensor, steps: Tensor) -> Tensor:
        return turns_too_far(steps[..., 3:])

    def carry(self, z: Tensor, deviations: Tensor, anchor: Tensor) -> tuple[Tensor, Tensor]:
        turn = SO3.exp(z[..., None, 3:])
        turned = [SO3.rotate(turn, part) for part in deviations.split(3, -1)]
        return self.point(z, anchor), torch.cat(turned, -1)

    def observed(self, y: Tensor) -> Tensor:
        return torch.cat([~y[..., :3].isnan(), _ROTATION.observed(y[..., 3:])], -1)

    def difference(self, y: Tensor, x: Tensor) -> Tensor:
        position = torch.where(y.isnan(), x.detach(), y)[..., :3] - x[..., :3]
        return _twist(position, _ROTATION.difference(y[..., 3:], x[..., 3:]))

    @staticmethod
    def compose(a: Tensor, b: Tensor) -> Tensor:
        """The pose (..., 7) that is b as seen from a."""
        check_width("a pose in space", b, 7)
        position = a[..., :3] + SE3.rotate(a, b[..., :3])
        return torch.cat([position, SO3.compose(a[..., 3:], b[..., 3:])], -1)

    @staticmethod
    def inverse(pose: Tensor) -> Tensor:
        """The world's origin (..., 7) as seen from a pose."""
        back = SO3.inverse(pose[..., 3:])
        return torch.cat([-SO3.rotate(back, pose[..., :3]), back], -1)

    @staticmethod
    def rotate(pose: Tensor, vector: Tensor) -> Tensor:
        """A vector (..., 3) along the body's axes, along the world's."""
        check_width("a pose in space", pose, 7)
        return SO3.rotate(pose[..., 3:], vector)

    @staticmethod
    def exp(twist: Tensor) -> Tensor:
        """The pose (..., 7) after a unit of time at a velocity and a rate of turn (..., 6)."""
        check_width("a twist in space", twist, 6)
        shift, turn = twist.split(3, -1)
        square, once = (turn * turn).sum(-1, keepdim=True), cross(turn, shift)
        series = (1 / 6, -1 / 120, 1 / 5040, -1 / 362880, 1 / 39916800)
        twice = smooth(square, lambda t: (t - t.sin()) / t**3, series) * cross(turn, once)
        return torch.cat([shift + chord(square) ** 2 / 2 * once + twice, SO3.exp(turn)], -1)

    @staticmethod
    def log(pose: Tensor) -> Tensor:
        """The twist (..., 6) that leads to a pose, turning by at most π."""
        check_width("a pose in space", pose, 7)
        return _twist(pose[..., :3], SO3.log(pose[..., 3:]))

    @staticmethod
    def matrix(pose: Tensor) -> Tensor:
        """The homogeneous matrix (..., 4, 4)."""
        return _homogeneous(SO3.matrix(pose[..., 3:]), pose[..., :3])


def _turned(vector: Tensor, angle: Tensor) -> Tensor:
    check_width("a vector in the plane", vector, 2)
    (x, y), cosine, sine = vector.split(1, -1), angle.cos(), angle.sin()
    return torch.cat([cosine * x - sine * y, sine * x + cosine * y], -1)


def _twist(position: Tensor, turn: Tensor) -> Tensor:
    """The twist in space that reaches a position while it turns by a rotation vector."""
    square, once = (turn * turn).sum(-1, keepdim=True), cross(turn, position)
    series = (1 / 12, 1 / 720, 1 / 30240, 1 / 1209600, 1 / 47900160)
    factor = smooth(square, lambda t: (1 - t / 2 * (t / 2).cos() / (t / 2).sin()) / t**2, series)
    return torch.cat([position - once / 2 + factor * cross(turn, once), turn], -1)


def _homogeneous(rotation: Tensor, position: Tensor) -> Tensor:
    last = torch.cat([torch.zeros_like(position), torch.ones_like(position[..., :1])], -1)
    return torch.cat([torch.cat([rotation, position.unsqueeze(-1)], -1), last.unsqueeze(-2)], -2)
