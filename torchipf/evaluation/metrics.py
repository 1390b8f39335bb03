"""Scores of a filter's result: how close it is, and whether its stated uncertainty is honest.

Every score is an average over (batch, time, component). They share these keywords:

- `lengths` (batch,) leaves out the padding. NaN in `truth` leaves out that one component.
- `angles` lists the components whose errors wrap at ±π, such as `model.state_angles`.
- `space` is `model.state_space`, in place of `angles`. An error is then a step from the mean to the
  truth, with one component for each degree of freedom.
- `dim` names the dimensions to average over: by default all, and (0, 2) for a curve over time.

An estimate that is NaN makes its score NaN, as does an average over nothing.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchipf.checks.precision import by_freedom
from torchipf.linalg.factors import marginal_cholesky, solve_factor
from torchipf.results import FilterResult
from torchipf.spaces import Space
from torchipf.spaces.product import chosen_space

Lengths = Tensor | Sequence[int] | None
Dims = int | tuple[int, ...] | None


def rmse(
    result: FilterResult,
    truth: Tensor,
    *,
    lengths: Lengths = None,
    angles: Sequence[int] = (),
    space: Any = None,
    dim: Dims = None,
) -> Tensor:
    """The root mean squared error of `result.mean` against `truth` (batch, time, n)."""
    error, known = _error(result, truth, lengths, chosen_space("", space, angles))
    return _average(error.square(), known, dim).sqrt()


def spread(result: FilterResult, *, lengths: Lengths = None, dim: Dims = None) -> Tensor:
    """The square root of the mean variance: the RMSE that the filter expects of itself."""
    return _average(result.variance, _active(result.variance, lengths), dim).sqrt()


def coverage(
    result: FilterResult,
    truth: Tensor,
    level: float = 0.9,
    *,
    lengths: Lengths = None,
    angles: Sequence[int] = (),
    space: Any = None,
    dim: Dims = None,
) -> Tensor:
    """The fraction of true values inside the central `level` interval of N(mean, variance)."""
    if not 0 < level < 1:
        raise ValueError(f"level is {level}, but must lie between 0 and 1")
    error, known = _error(result, truth, lengths, chosen_space("", space, angles))
    margin = NormalDist().inv_cdf((1 + level) / 2) * result.variance.sqrt() - error.abs()
    return _average(torch.where(margin.isnan(), margin, margin >= 0), known, dim)


def nees(
    result: FilterResult,
    truth: Tensor,
    *,
    lengths: Lengths = None,
    angles: Sequence[int] = (),
    space: Any = None,
    dim: Dims = None,
) -> Tensor:
    """The normalised estimation error squared eᵀP⁻¹e for each component: 1 if P is honest.

    P is `result.covariance`, or its diagonal where the filter was not asked for it.
    """
    error, known = _error(result, truth, lengths, chosen_space("", space, angles))
    if result.covariance is None:
        return _average(error.square() / torch.where(known, result.variance, 1), known, dim)
    factor = marginal_cholesky(result.covariance.to(error.dtype), known)
    white = solve_factor(factor, error.unsqueeze(-1), transposed=True).squeeze(-1)
    return _average(white.square(), known, dim)


def nis(result: FilterResult, y: Tensor, *, lengths: Lengths = None, dim: Dims = None) -> Tensor:
    """The normalised innovation squared for each observed component: 1 if the model fits.

    It needs no truth, only the observations y (batch, time, m) that were filtered.
    """
    observed = observed_values(result, y, lengths)
    per_value = result.nis.unsqueeze(-1) / observed.sum(-1, keepdim=True).clamp_min(1)
    return _average(per_value, observed, dim)


def crps(
    result: FilterResult,
    truth: Tensor,
    *,
    lengths: Lengths = None,
    angles: Sequence[int] = (),
    space: Any = None,
    dim: Dims = None,
) -> Tensor:
    """The continuous ranked probability score of N(mean, variance), in the units of the state.

    It is σ(z erf(z/√2) + 2φ(z) − 1/√π) with z = e/σ, and the absolute error where σ = 0.
    """
    error, known = _error(result, truth, lengths, chosen_space("", space, angles))
    certain = result.variance == 0
    sigma = torch.where(certain | ~known, 1, result.variance).sqrt()
    z = error / (sigma * math.sqrt(2))
    score = error * z.erf() + sigma * (math.sqrt(2) * (-z * z).exp() - 1) / math.sqrt(math.pi)
    return _average(torch.where(certain, error.abs(), score), known, dim)


def ess(result: FilterResult, *, lengths: Lengths = None, dim: Dims = None) -> Tensor:
    """The mean effective sample size of a particle filter."""
    if result.ess is None:
        raise ValueError("result has no ess: only a filter with weighted particles gives one")
    sizes = result.ess.unsqueeze(-1)
    return _average(sizes, _active(sizes, lengths), dim)


class Mean(NamedTuple):
    """An average that can be pooled with others of different sizes."""

    total: Tensor
    size: Tensor

    @property
    def value(self) -> Tensor:
        return self.total / self.size.clamp_min(1)

    def pooled(self, other: "Mean") -> "Mean":
        return Mean(self.total + other.total, self.size + other.size)


def gaussian_errors(
    mean: Tensor, variance: Tensor, truth: Tensor, scored: Tensor, space: Space
) -> tuple[Mean, Mean]:
    """The squared error and the Gaussian negative log density, over the known entries."""
    known = space.observed(truth) & scored.unsqueeze(-1)
    square, variance = space.difference(truth, mean)[known].square(), variance[known]
    density = (square / variance + (math.tau * variance).log()) / 2
    return Mean(square.sum(), known.sum()), Mean(density.sum(), known.sum())


def is_position(values: Tensor | int, steps: Tensor | int) -> bool:
    """Whether time steps have two or three true components, whose error is then a distance."""
    return bool(steps > 0 and values in (2 * steps, 3 * steps))


def observed_values(result: FilterResult, y: Tensor, lengths: Lengths) -> Tensor:
    """Which entries of the y that gave `result` are neither missing nor padding."""
    _check_shape("y", y, result.predicted_observation)
    y = by_freedom(y, result.predicted_observation_variance)
    return ~y.isnan() & _active(y, lengths)


def active_steps(y: Tensor, lengths: Lengths) -> Tensor:
    """(batch, time): which time steps of y are not padding."""
    return _active(y, lengths)[..., 0]


def _error(
    result: FilterResult, truth: Tensor, lengths: Lengths, space: Space
) -> tuple[Tensor, Tensor]:
    """The error, 0 where the truth is unknown, and the mask of where it is known."""
    _check_shape("truth", truth, result.mean)
    size, freedom = truth.shape[-1], result.variance.shape[-1]
    space.check(size, "space", "truth")
    if space.origin(result.mean).shape[-1] != freedom:
        raise ValueError(
            f"the estimate has {size} numbers and {freedom} variances, which {space} does not "
            "explain. Give space=model.state_space"
        )
    known = space.observed(truth) & _active(result.variance, lengths)
    return torch.where(known, space.difference(truth, result.mean), 0), known


def _active(like: Tensor, lengths: Lengths) -> Tensor:
    """Which entries of (batch, time, k) are not padding."""
    if lengths is None:
        return torch.ones_like(like, dtype=torch.bool)
    lengths = torch.as_tensor(lengths, device=like.device)
    if lengths.shape != like.shape[:1]:
        raise ValueError(f"lengths has shape {tuple(lengths.shape)}, but expected ({len(like)},)")
    steps = torch.arange(like.shape[1], device=like.device)
    return (steps < lengths.unsqueeze(-1)).unsqueeze(-1).expand_as(like)


def _average(values: Tensor, used: Tensor, dim: Dims) -> Tensor:
    return torch.where(used, values, 0).sum(dim) / used.sum(dim)


def _check_shape(name: str, given: Tensor, estimate: Tensor) -> None:
    if given.shape != estimate.shape:
        raise ValueError(
            f"{name} has shape {tuple(given.shape)}, but its estimate has {tuple(estimate.shape)}"
        )
