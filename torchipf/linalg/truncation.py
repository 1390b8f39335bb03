"""Gaussians that are cut off at limits, held by the mean and the deviations of what is left.

Cutting such moments again in every step would count a limit again and again, and drive the
estimate away from it. So an update goes back to the *parent*, the Gaussian before the cut,
conditions that, and cuts once. For a parent whose mean lies t of its deviations s inside a limit,
what is left has

    σ = s / √(1 + w²)   and a mean (t + w) σ inside,   with w = softplus(1 − t).

That is within 0.16 s of the exact mean and 10% of the exact σ, has their limits at both ends, and
unlike them has an inverse in closed form.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchipf.linalg import kalman

# The mean of what is left lies over one σ inside. With this ratio it is all but exponential.
_LEAST_RATIO = 1.01
# The largest σ between two limits, as a fraction of their distance. A uniform density has 0.29.
_WIDEST = 0.35
# A Gaussian has no mass to speak of beyond so many deviations.
_REACH = 8.0
_NODES, _WEIGHTS = (part.tolist() for part in np.polynomial.legendre.leggauss(64))


class Bound(NamedTuple):
    """The limits of one component."""

    column: int
    low: float
    high: float


def update(
    images: kalman.Images,
    mean: Tensor,
    root: Tensor,
    noise: Tensor,
    y: Tensor,
    bounds: Sequence[Bound],
) -> tuple[Tensor, Tensor]:
    """The mean and the factor of a cut Gaussian given y, as `kalman.update` gives a whole one's."""
    size = root.shape[-1]
    predicted, deviations = kalman.moments(*images)
    # The images move along with the state, by the line that was fitted within the limits.
    mean, rows = torch.cat([mean, predicted], -1), torch.cat([root, deviations[..., :size, :]], -1)
    for wall in reversed(list(_walls(bounds))):
        mean, rows = _uncut(mean, rows, *wall)
    values = torch.cat([mean[..., None, size:], rows[..., size:], deviations[..., size:, :]], -2)
    mean, rows, *_ = kalman.update(values, mean[..., :size], rows[..., :size], noise, y, 0.0, 0.0)
    for wall in _walls(bounds):
        mean, rows = _cut(mean, rows, *wall)
    return mean, _root(rows)


def settle(mean: Tensor, rows: Tensor, bound: Bound) -> tuple[Tensor, Tensor]:
    """Moments (..., 1) and (..., k, 1) that a cut Gaussian can have, after a step past a limit.

    A small step that a limit stops changes the mean square distance from it as a free step does.
    So that is kept, and it fades as the whole Gaussian passes the limit.
    """
    if math.isfinite(width := bound.high - bound.low):
        rows = rows / (_deviation(rows, 0)[0] / (_WIDEST * width)).clamp_min(1).unsqueeze(-1)
    for _, limit, side in _walls([bound]):
        sigma, varies = _deviation(rows, 0)
        ratio = side * (mean - limit) / sigma
        near = varies & (ratio < _LEAST_RATIO)
        inside, outside = ratio.clamp(0, _LEAST_RATIO), ratio.clamp_max(0)
        factor = ((1 + inside**2) / (1 + _LEAST_RATIO**2)).sqrt() / (1 - outside)
        mean = torch.where(near, limit + side * _LEAST_RATIO * factor * sigma, mean)
        rows = rows * torch.where(near, factor, 1).unsqueeze(-1)
    return mean, rows


def cut_prior(mean: Tensor, rows: Tensor, bounds: Sequence[Bound]) -> tuple[Tensor, Tensor]:
    """The moments within the limits by quadrature, since a prior may be far wider than they are."""
    nodes, weights = mean.new_tensor(_NODES), mean.new_tensor(_WEIGHTS)
    for bound in bounds:
        sigma, varies = _deviation(rows, bound.column)
        low, high = _whitened(bound, mean[..., bound.column, None], sigma)
        points = (low + high) / 2 + (high - low) / 2 * nodes
        mass = (weights.log() - points.square() / 2).softmax(-1)
        shift = (mass * points).sum(-1, keepdim=True)
        factor = (mass * (points - shift).square()).sum(-1, keepdim=True).sqrt()
        mean, rows = _moved(mean, rows, bound.column, shift * varies, factor.where(varies, 1))
    return mean, _root(rows)


def cut_draws(draws: Tensor, mean: Tensor, rows: Tensor, bounds: Sequence[Bound]) -> Tensor:
    """Move draws (..., N, d) of a Gaussian (..., d) to the same quantiles within the limits."""
    for bound in bounds:
        sigma, varies = _deviation(rows, bound.column)
        centre = mean[..., bound.column, None]
        low, high = (torch.special.ndtr(end.double()) for end in _whitened(bound, centre, sigma))
        white = (draws[..., bound.column] - centre) / sigma
        level = (low + (high - low) * torch.special.ndtr(white.double())).clamp(1e-15, 1 - 1e-15)
        shift = (torch.special.ndtri(level).to(white) - white) * varies
        draws = draws + shift.unsqueeze(-1) * _along(rows, bound.column)[1]
    return draws


def _walls(bounds: Sequence[Bound]) -> Iterator[tuple[int, float, int]]:
    """Each finite limit: its column, its value, and the sign of the way inside."""
    for column, low, high in bounds:
        yield from ((column, at, side) for at, side in ((low, 1), (high, -1)) if math.isfinite(at))


def _cut(mean: Tensor, rows: Tensor, column: int, limit: float, side: int) -> tuple[Tensor, Tensor]:
    s, varies = _deviation(rows, column)
    t = side * (mean[..., column, None] - limit) / s
    w = softplus(1 - t) * varies
    factor = (1 + w * w).rsqrt()
    # (t + w) · factor − t, in a form that is exactly 0 far from the limit.
    return _moved(mean, rows, column, side * (w * factor + t * (factor - 1)), factor)


def _uncut(
    mean: Tensor, rows: Tensor, column: int, limit: float, side: int
) -> tuple[Tensor, Tensor]:
    sigma, varies = _deviation(rows, column)
    ratio = side * (mean[..., column, None] - limit) / sigma
    w = -torch.log1p(-torch.exp(1 - ratio.clamp_min(_LEAST_RATIO))) * varies
    factor = (1 + w * w).sqrt()
    return _moved(mean, rows, column, side * (ratio * (factor - 1) - w * factor), factor)


def _moved(
    mean: Tensor, rows: Tensor, column: int, shift: Tensor, factor: Tensor
) -> tuple[Tensor, Tensor]:
    """Shift one component by so many deviations, and scale it. The others follow by regression."""
    direction, slopes = _along(rows, column)
    scaling = (factor - 1).unsqueeze(-1) * direction
    return mean + shift * slopes.squeeze(-2), rows + scaling * slopes


def _along(rows: Tensor, column: int) -> tuple[Tensor, Tensor]:
    """A column as a unit vector (..., k, 1), and how far (..., 1, d) all move with one σ of it."""
    direction = rows[..., column, None] / _deviation(rows, column)[0].unsqueeze(-1)
    return direction, (direction * rows).sum(-2, keepdim=True)


def _deviation(rows: Tensor, column: int) -> tuple[Tensor, Tensor]:
    """A component's standard deviation (..., 1), or 1 if it has none; and whether it has one."""
    variance = rows[..., column].square().sum(-1, keepdim=True)
    varies = variance > torch.finfo(rows.dtype).tiny ** 0.75
    return torch.where(varies, variance, 1).sqrt(), varies


def _whitened(bound: Bound, centre: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
    """The range that has the mass within the limits, in deviations from the centre."""
    nearest = centre.clamp(bound.low, bound.high) - centre
    low = (nearest - _REACH * sigma).maximum(bound.low - centre)
    high = (nearest + _REACH * sigma).minimum(bound.high - centre)
    return low / sigma, high / sigma


def _root(rows: Tensor) -> Tensor:
    return kalman.cholesky_of_sum(rows, rows.new_zeros(1, rows.shape[-1]))
