"""The arithmetic of weighted particles. The members are the second-last dimension, or the last."""

import torch
from torch import Tensor


def split(mean: Tensor, root: Tensor, white: Tensor, fraction: Tensor) -> tuple[Tensor, Tensor]:
    """Turn a fraction α (..., 1) of a covariance into a draw: m + √α ξU, and √(1 − α) U."""
    shift = (white.unsqueeze(-2) @ root).squeeze(-2)
    return torch.addcmul(mean, fraction.sqrt(), shift), root * (1 - fraction).sqrt().unsqueeze(-1)


def mixture_moments(means: Tensor, variances: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance (..., d) of members (..., N, d) with normalised weights (..., N)."""
    # A diverged member has weight 0, but 0 × NaN is NaN.
    means, variances = means.nan_to_num(0, 0, 0), variances.nan_to_num(0, 0, 0)
    weights = weights.unsqueeze(-1)
    mean = (weights * means).sum(-2)
    offsets = means - mean.unsqueeze(-2)
    return mean, (weights * variances + weights * offsets * offsets).sum(-2)


def reweigh(
    log_weights: Tensor, log_factors: Tensor, means: Tensor, predicted: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Multiply weights (..., N) by factors, and by 0 where a factor or a mean is not finite.

    Returns the normalised log weights, the log of their sum before that, and the earlier weights
    normalised over the members whose `predicted` observation is finite.
    """
    alive = (log_factors + means.sum(-1)).isfinite()
    joint = torch.where(alive, log_weights + log_factors, -torch.inf)
    total = joint.logsumexp(-1)
    earlier = torch.where(predicted.sum(-1).isfinite(), log_weights, -torch.inf).softmax(-1)
    return joint - total.unsqueeze(-1), total, earlier


def weights_and_size(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """The weights (..., N), and their effective sample size 1 / Σw²."""
    weights = log_weights.exp()
    return weights, torch.linalg.vecdot(weights, weights).reciprocal()


def is_uneven(log_weights: Tensor, least_size: float) -> Tensor:
    """1 where the effective sample size is below `least_size` or a weight is 0, as (..., 1)."""
    uneven = (weights_and_size(log_weights)[1] < least_size) | log_weights.isneginf().any(-1)
    return uneven.unsqueeze(-1).to(log_weights.dtype)


def squared_score(y: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """Σ (y − mean)² / variance over the components of y that are not NaN."""
    squares = torch.where(y.isnan(), 0, y - mean).square()
    return (squares / torch.where(squares == 0, 1, variance)).sum(-1)
