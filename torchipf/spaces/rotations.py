"""Rotations in three dimensions, and the power series that keep small rotations exact."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchipf.spaces.base import Space, turns_too_far


@dataclass(frozen=True)
class SO3(Space):
    """A rotation from a body's axes to the world's, as a unit quaternion (w, x, y, z).

    A step is a rotation vector along the world's axes, in radians: plus(q, δ) = exp(δ) ∘ q.
    """

    size = 4

    def freedom(self, size: int) -> int:
        return 3

    def step_names(self, names: Sequence[str]) -> list[str]:
        return [f"turn_{name}" for name in names[1:]]

    def plus(self, x: Tensor, delta: Tensor) -> Tensor:
        return SO3.compose(SO3.exp(delta), x)

    def minus(self, x: Tensor, y: Tensor) -> Tensor:
        return SO3.log(SO3.compose(x, SO3.inverse(y)))

    def confine(self, x: Tensor) -> Tensor:
        # The filters put zeros in place of a diverged member, and those must stay finite.
        return x * _square(x).clamp_min(torch.finfo(x.dtype).eps).rsqrt()

    def excess(self, x: Tensor, steps: Tensor) -> Tensor:
        return turns_too_far(steps)

    @staticmethod
    def compose(a: Tensor, b: Tensor) -> Tensor:
        """The rotation (..., 4) by b and then by a: Hamilton's product ab."""
        (s, u), (t, v) = _parts(a), _parts(b)
        return torch.cat([s * t - (u * v).sum(-1, keepdim=True), s * v + t * u + cross(u, v)], -1)

    @staticmethod
    def inverse(q: Tensor) -> Tensor:
        """The rotation (..., 4) that undoes q."""
        w, v = _parts(q)
        return torch.cat([w, -v], -1)

    @staticmethod
    def rotate(q: Tensor, vector: Tensor) -> Tensor:
        """A vector (..., 3) along the body's axes, along the world's."""
        w, v = _parts(q)
        twice = 2 * cross(v, vector)
        return vector + w * twice + cross(v, twice)

    @staticmethod
    def exp(turn: Tensor) -> Tensor:
        """The rotation (..., 4) about a vector (..., 3), by its length."""
        check_width("a rotation vector", turn, 3)
        square = _square(turn)
        return torch.cat([half_cosine(square), chord(square) / 2 * turn], -1)

    @staticmethod
    def log(q: Tensor) -> Tensor:
        """The rotation vector (..., 3) of q, at most π long."""
        w, v = _parts(torch.where(q[..., :1] < 0, -q, q))
        arcsine = (1, 1 / 6, 3 / 40, 5 / 112, 35 / 1152, 63 / 2816)
        return 2 * smooth(_square(v), lambda sine: torch.atan2(sine, w) / sine, arcsine) * v

    @staticmethod
    def matrix(q: Tensor) -> Tensor:
        """R (..., 3, 3), with R v = rotate(q, v)."""
        return SO3.rotate(q.unsqueeze(-2), torch.eye(3, dtype=q.dtype, device=q.device)).mT


def cross(a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.cross(*torch.broadcast_tensors(a, b))


def check_width(subject: str, x: Tensor, width: int) -> None:
    if x.shape[-1:] != (width,):
        raise ValueError(f"{subject} has shape (..., {width}), but got {tuple(x.shape)}")


def _parts(q: Tensor) -> tuple[Tensor, Tensor]:
    check_width("a quaternion", q, 4)
    return q[..., :1], q[..., 1:]


def _square(v: Tensor) -> Tensor:
    return (v * v).sum(-1, keepdim=True)


# Functions of the squared angle θ², with finite derivatives of every order at θ = 0

# Below this θ², five terms of each series are exact in float64.
_SMALL = 4e-3


def smooth(square: Tensor, formula: Callable[[Tensor], Tensor], series: Sequence[float]) -> Tensor:
    """formula(θ), or for a small θ its power series in θ²."""
    small = square < _SMALL
    near = torch.full_like(square, series[-1])
    for coefficient in reversed(series[:-1]):
        near = near * square + coefficient
    return torch.where(small, near, formula(torch.where(small, 1, square).sqrt()))


def half_cosine(square: Tensor) -> Tensor:
    """cos(θ/2)."""
    return smooth(square / 4, torch.cos, (1, -1 / 2, 1 / 24, -1 / 720, 1 / 40320))


def chord(square: Tensor) -> Tensor:
    """sin(θ/2) / (θ/2): the length of an arc's chord over that of the arc."""
    return smooth(square / 4, lambda t: t.sin() / t, (1, -1 / 6, 1 / 120, -1 / 5040, 1 / 362880))
