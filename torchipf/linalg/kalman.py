"""The arithmetic of a Kalman step, on any leading dimensions.

A linearised function z = g(x) of a Gaussian with root U is given by its mean and its deviations
D = [A; B]. The first n rows are the slope along the rows of U, so that Cov(x, z) = UᵀA. Any
further rows are what no line explains, so that Cov(z) = AᵀA + BᵀB. An EKF has no B.

A member whose numbers are not finite comes out as NaN and takes no gradient, so it cannot harm
the others.
"""

from pathlib import Path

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


@accelerated(_KERNELS, (1, 2), lambda n, _: [(2 * n[0] + 1, *n)])
def sigma_points(mean: Tensor, root: Tensor, spread: float) -> Tensor:
    """The 2n + 1 points m, m + γU and m − γU, as (..., 2n + 1, n)."""
    centre, offsets = mean.unsqueeze(-2), spread * root
    return torch.cat([centre, centre + offsets, centre - offsets], dim=-2)


@accelerated(_KERNELS, (2,), lambda images: [images[1:], (images[0] - 1, images[1])])
def unscented_moments(images: Tensor, spread: float, lift: float) -> tuple[Tensor, Tensor]:
    """The mean (..., m) and deviations (..., 2n, m) of a function from its sigma-point images.

    A and B are first and second central differences. Adding `lift` times B's column sums to B
    folds in the centre point's weight, so the covariance is a sum of squares even where that
    weight is negative.
    """
    centre = images[..., :1, :]
    plus, minus = ((images[..., 1:, :] - centre) / (2 * spread)).chunk(2, dim=-2)
    curvature = plus + minus
    total = curvature.sum(-2, keepdim=True)
    deviations = torch.cat([plus - minus, curvature + lift * total], dim=-2)
    return (centre + total / spread).squeeze(-2), deviations


@accelerated(_KERNELS, (2, 2), lambda deviations, _: [2 * deviations[1:]])
def root_of_sum(deviations: Tensor, noise: Tensor) -> Tensor:
    """The root of DᵀD + noise."""
    finite = is_finite(deviations)
    deviations = torch.where(finite, deviations, 0)
    return torch.where(finite, cholesky_root(deviations.mT @ deviations + dense(noise)), torch.nan)


@accelerated(_KERNELS, (1, 2, 1, 2, 2, 1), lambda mean, root, m, *_: [mean, root, (), (), m])
def condition(
    mean: Tensor, root: Tensor, predicted: Tensor, deviations: Tensor, noise: Tensor, y: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Condition a Gaussian on the components of y that are not NaN.

    Returns the posterior's mean and root, log N(y; ŷ, S), the squared Mahalanobis distance of y,
    and the diagonal of S = DᵀD + noise.
    """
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

    finite = finite & is_finite(root) & log_evidence.isfinite()[..., None, None]
    return (
        torch.where(finite[..., 0], mean, torch.nan),
        torch.where(finite, root, torch.nan),
        torch.where(finite[..., 0, 0], log_evidence, torch.nan),
        torch.where(finite[..., 0, 0], distance, torch.nan),
        torch.where(finite[..., 0], diagonal(S), torch.nan),
    )


@accelerated(_KERNELS, (2,), lambda root: [root[1:]], backward=False)
def variances(root: Tensor) -> Tensor:
    """The diagonal of UᵀU."""
    return (root * root).sum(-2)


@accelerated(_KERNELS, (1, 2, 1, 1), lambda mean, root, *_: [mean, root], backward=False)
def split(mean: Tensor, root: Tensor, white: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
    """Turn a share α (..., 1) of a covariance into a draw: m + √α ξU, and √(1 − α) U."""
    shift = (white.unsqueeze(-2) @ root).squeeze(-2)
    return torch.addcmul(mean, share.sqrt(), shift), root * (1 - share).sqrt().unsqueeze(-1)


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
