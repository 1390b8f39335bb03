"""The arithmetic of a Kalman step, on any leading dimensions.

A function z = g(x) of a Gaussian with root U is summed up by its mean and its deviations
D = [A; B]. The first n rows are the slope along the rows of U, so that Cov(x, z) = UᵀA. Any
further rows are what no line explains, so that Cov(z) = AᵀA + BᵀB. An EKF has no B.

A member whose numbers are not finite comes out as NaN and takes no gradient, so it cannot harm
the others.
"""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchipf.linalg.factors import (
    cholesky_root,
    dense,
    diagonal,
    is_finite,
    log_normaliser,
    marginal_root,
    solve_root,
    with_unit_pivots,
)
from torchipf.linalg.native import Library, accelerated

_KERNELS = Library(Path(__file__).with_suffix(".cpp"))


class Images(NamedTuple):
    """A function's `values` (..., 2n + 1, m) at the sigma points of a given spread.

    A spread of 0 stands for the limit, which is the EKF's: then `values` is (..., n + 1, m), the
    function at the mean followed by its slopes. `moments` explains the lift.
    """

    values: Tensor
    spread: float = 0.0
    lift: float = 0.0


@accelerated(_KERNELS, "nn m nm", lambda root, m, _: [(root[0] + 1, *m)])
def tangent_images(root: Tensor, value: Tensor, transposed: Tensor) -> Tensor:
    """The values of `Images` of spread 0, from g(m) and the transposed Jacobian (..., n, m)."""
    return torch.cat([value.unsqueeze(-2), root @ transposed], dim=-2)


@accelerated(_KERNELS, "n nn", lambda n, _: [(2 * n[0] + 1, *n)])
def sigma_points(mean: Tensor, root: Tensor, spread: float) -> Tensor:
    """The 2n + 1 points m, m + γU and m − γU, as (..., 2n + 1, n)."""
    centre, offsets = mean.unsqueeze(-2), spread * root
    return torch.cat([centre, centre + offsets, centre - offsets], dim=-2)


@accelerated(_KERNELS, "km", lambda values: [values[1:], (values[0] - 1, values[1])])
def moments(values: Tensor, spread: float, lift: float) -> tuple[Tensor, Tensor]:
    """The mean (..., m) and the deviations of `Images`.

    A and B are first and second central differences. Adding `lift` times B's column sums to B
    folds in the centre point's weight, so the covariance is a sum of squares even where that
    weight is negative.
    """
    centre, others = values[..., :1, :], values[..., 1:, :]
    if spread == 0:
        return centre.squeeze(-2), others
    plus, minus = ((others - centre) / (2 * spread)).chunk(2, dim=-2)
    curvature = plus + minus
    total = curvature.sum(-2, keepdim=True)
    deviations = torch.cat([plus - minus, curvature + lift * total], dim=-2)
    return (centre + total / spread).squeeze(-2), deviations


@accelerated(_KERNELS, "kn ?n", lambda values, _: [values[1:], 2 * values[1:]], keep=1)
def predict(values: Tensor, noise: Tensor, spread: float, lift: float) -> tuple[Tensor, Tensor]:
    """The mean of `Images`, and the root of DᵀD + noise."""
    mean, deviations = moments(values, spread, lift)
    finite = is_finite(deviations)
    deviations = torch.where(finite, deviations, 0)
    root = cholesky_root(deviations.mT @ deviations + dense(noise))
    valid = finite & is_finite(root)
    return torch.where(valid[..., 0], mean, torch.nan), torch.where(valid, root, torch.nan)


def root_of_sum(deviations: Tensor, noise: Tensor) -> Tensor:
    """The root of DᵀD + noise."""
    return predict(torch.nn.functional.pad(deviations, (0, 0, 1, 0)), noise, 0.0, 0.0)[1]


@accelerated(
    _KERNELS, "km n nn ?m m", lambda _, n, root, noise, m: [n, root, n, (), m, m, ()], keep=1
)
def update(
    values: Tensor, mean: Tensor, root: Tensor, noise: Tensor, y: Tensor, spread: float, lift: float
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Condition a Gaussian on the components of y that are not NaN, given the `Images` of h.

    Returns the posterior's mean, root and variances; then log N(y; ŷ, S), ŷ, the diagonal of
    S = DᵀD + noise, and the squared Mahalanobis distance of y.
    """
    predicted, deviations = moments(values, spread, lift)
    observed = ~y.isnan()
    innovation = torch.where(observed, y - predicted, 0).unsqueeze(-1)
    parts = (mean.unsqueeze(-1), root, innovation, deviations, noise)
    finite = torch.stack(torch.broadcast_tensors(*map(is_finite, parts))).all(0)
    root, innovation, deviations = (torch.where(finite, part, 0) for part in parts[1:4])

    slope, curvature = deviations[..., : root.shape[-1], :], deviations[..., root.shape[-1] :, :]
    unexplained = curvature.mT @ curvature + torch.where(finite, dense(noise), 0)
    S = slope.mT @ slope + unexplained
    S_root = marginal_root(S, observed & finite[..., 0])
    white = solve_root(S_root, innovation, transposed=True)
    gain = _gain(root, slope * observed.unsqueeze(-2), S_root)

    mean = mean + (innovation.mT @ gain).squeeze(-2)
    # Joseph's form: sums of squares stay semidefinite where P − KSKᵀ would cancel to noise.
    root = root_of_sum(root - slope @ gain, gain.mT @ unexplained @ gain)
    distance = white.square().sum((-2, -1))
    log_evidence = -distance / 2 - log_normaliser(diagonal(S_root), observed)

    valid = (finite & is_finite(root))[..., 0] & log_evidence.isfinite().unsqueeze(-1)
    return (
        torch.where(valid, mean, torch.nan),
        torch.where(valid.unsqueeze(-1), root, torch.nan),
        torch.where(valid, root.square().sum(-2), torch.nan),
        torch.where(valid.squeeze(-1), log_evidence, torch.nan),
        torch.where(valid, predicted, torch.nan),
        torch.where(valid, diagonal(S), torch.nan),
        torch.where(valid.squeeze(-1), distance, torch.nan),
    )


def smooth_back(
    root: Tensor, deviations: Tensor, noise: Tensor, surprise: Tensor, later_root: Tensor
) -> tuple[Tensor, Tensor]:
    """One Rauch–Tung–Striebel step: the shift of the filtered mean, and the smoothed root.

    `deviations` and `noise` are those of the dynamics, `surprise` is the next row's smoothed mean
    less its predicted mean, and `later_root` is that row's smoothed root.
    """
    size = root.shape[-1]
    predicted_root = with_unit_pivots(root_of_sum(deviations, noise))
    gain = _gain(root, deviations[..., :size, :], predicted_root)
    moved = deviations @ gain
    spread = torch.cat([root - moved[..., :size, :], moved[..., size:, :], later_root @ gain], -2)
    shift = (surprise.unsqueeze(-2) @ gain).squeeze(-2)
    return shift, root_of_sum(spread, gain.mT @ dense(noise) @ gain)


def _gain(root: Tensor, slope: Tensor, S_root: Tensor) -> Tensor:
    """The transposed Kalman gain S⁻¹AᵀU, as (..., m, n)."""
    return solve_root(S_root, solve_root(S_root, slope.mT @ root, transposed=True))
