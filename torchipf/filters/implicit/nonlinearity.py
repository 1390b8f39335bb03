"""The directions in which a stage of the model departs from a line plus constant noise.

Directions are *white*: a vector v stands for the step vU from a member's mean, so that a length
is a count of standard deviations and nothing depends on the state's units or axes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchipf import compiler, linalg
from torchipf.model.conditional import Stage
from torchipf.model.gaussian import Gaussian
from torchipf.model.tensors import Inputs
from torchipf.runtime.internals import unvalidated


class Tolerance(NamedTuple):
    """The changes within a member that count as a nonlinearity of 1.

    An output's slope may change by `of_noise` times its noise's deviation and `of_slope` times
    the slope itself, added in squares. The noise's deviation may change by the fraction `in_noise`.
    """

    of_noise: float
    of_slope: float
    in_noise: float


# A noise below this fraction of the variance that the slopes pass on is too small to matter.
_FAINT_NOISE = 0.02
# Past this, a nonlinearity is merely large. The limit keeps sums of squares finite.
_LARGEST = 1e6


def is_linear(stage: Stage, x: Tensor, inputs: Inputs, size: int) -> bool:
    """Whether a stage is sure to be affine with constant noise, which only a trace can tell."""
    if not compiler.is_traced(x):
        return False
    x = x[:, :1]

    def image(step: Tensor) -> Tensor:
        function, _ = stage.around(x, inputs, size)
        values = function(stage.domain.plus(x, step), inputs, size)
        return stage.space.minus(values, function(x, inputs, size))

    def covariance(step: Tensor) -> Tensor:
        return stage.around(stage.domain.plus(x, step), inputs, size)[1].covariance

    origin = stage.domain.origin(x)
    return compiler.degree(image, origin) <= 1 and compiler.degree(covariance, origin) == 0


def measure(
    stage: Stage,
    member: Gaussian,
    probes: Tensor,
    inputs: Inputs,
    y: Tensor | None,
    tolerance: Tolerance,
) -> Tensor:
    """G (..., n, n), such that √(vGvᵀ) is the nonlinearity along v.

    The slopes at each of the `probes` (..., k, n) are compared with those at the mean. They are
    differences over one deviation, so a function needs no derivative, and a jump counts too. If
    the stage is the observation, the components that y lacks do not count.
    """
    size = (member.mean if y is None else y).shape[-1]
    stay = torch.zeros_like(member.root[..., :1, :])
    bases = stage.domain.plus(
        member.mean.unsqueeze(-2), torch.cat([stay, probes @ member.root], -2)
    )
    steps = torch.cat([stay, member.root], -2).unsqueeze(-3)
    points = stage.domain.plus(bases.unsqueeze(-2), steps)

    function, noise = stage.around(member.mean, inputs, size)
    values = function(points, inputs, size)
    slopes = stage.space.minus(values[..., 1:, :], values[..., :1, :])
    passed_on = slopes[..., :1, :, :].square().sum(-2, keepdim=True)
    rounding = 16 * torch.finfo(values.dtype).eps * stage.space.origin(values[..., :1, :1, :])
    allowed = (
        tolerance.of_noise**2 * linalg.diagonal(noise.covariance)[..., None, None, :]
        + tolerance.of_slope**2 * passed_on
        + rounding.square()
    )
    changes = (slopes[..., 1:, :, :] - slopes[..., :1, :, :]) * allowed.rsqrt()
    with unvalidated():  # A probe may well give a Poisson a negative rate.
        covariances = stage.around(points[..., :2, :, :], inputs, size)[1].covariance
    if covariances.ndim > 2:
        varying = _noise_changes(covariances, _FAINT_NOISE * passed_on)
        changes = torch.cat([changes, varying / tolerance.in_noise], -3)
    if y is not None:
        changes = torch.where(stage.space.observed(y)[..., None, None, :], changes, 0)

    # What is not a number, as outside a function's domain, shows no direction.
    changes = torch.where(changes.isnan(), 0, changes).clamp(-_LARGEST, _LARGEST)
    columns = changes.transpose(-3, -2).flatten(-2)
    return columns @ columns.mT / probes.shape[-2]


def _noise_changes(covariance: Tensor, faint: Tensor) -> Tensor:
    """The fraction by which each of n steps changes each deviation, from n + 1 covariances."""
    before, after = covariance[..., :1, :, :], covariance[..., 1:, :, :]
    scale = (linalg.diagonal(before).abs() + linalg.diagonal(after).abs() + 2 * faint).rsqrt()
    if covariance.shape[-2] == 1:
        return linalg.diagonal(after - before) * scale.square()
    # A correlation may change too. Uneven weights keep the entries of a column from cancelling.
    uneven = torch.arange(1, scale.shape[-1] + 1, dtype=scale.dtype, device=scale.device) ** -0.1
    changes = (after - before) * (scale * uneven).unsqueeze(-1)
    return changes.nan_to_num(0, 0, 0).sum(-2) * scale


def leading(gram: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """The `count` directions (..., count, n) of most nonlinearity, and its squares (..., count).

    The third result (..., 1) is the sum of the squares that remain. The directions are
    orthonormal, or zero. Two power iterations from the longest axis come near enough to
    eigenvectors, since a draw along any direction is valid.
    """
    size, tiny = gram.shape[-1], torch.finfo(gram.dtype).tiny
    total = linalg.diagonal(gram).sum(-1, keepdim=True) + tiny**0.25
    gram = gram / total.unsqueeze(-1)
    # Among axes that differ only by rounding, the first wins.
    favour = 1 - 1e-3 / size * torch.arange(size, dtype=gram.dtype, device=gram.device)

    def times(v: Tensor) -> Tensor:
        return (gram * v.unsqueeze(-2)).sum(-1)

    directions, squares = [], []
    for _ in range(count):
        lengths = linalg.diagonal(gram) * favour
        v = times(times((lengths == lengths.amax(-1, keepdim=True)).to(gram.dtype)))
        v = v * (v.square().sum(-1, keepdim=True) + tiny).rsqrt()
        image = times(v)
        square = (image * v).sum(-1, keepdim=True)
        half = (image - square / 2 * v).unsqueeze(-1) * v.unsqueeze(-2)
        gram = gram - half - half.mT
        directions.append(v)
        squares.append(square)
    rest = linalg.diagonal(gram).sum(-1, keepdim=True)
    return torch.stack(directions, -2), torch.cat(squares, -1) * total, rest * total
