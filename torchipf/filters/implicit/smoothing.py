"""Backward simulation for a mixture of Gaussians: the smoother of the implicit particle filter."""

import torch
from torch import Tensor

from torchipf import linalg
from torchipf.filters.kalman import KalmanBank
from torchipf.filters.particles import Particles, mixture_moments, pick, split
from torchipf.filters.resampling import invert
from torchipf.linalg.factors import solve_factor, with_unit_pivots
from torchipf.model.gaussian import Gaussian
from torchipf.model.randomness import Generators, antithetic, uniform
from torchipf.model.tensors import Inputs
from torchipf.spaces import Space

# The members' fraction of the predicted variance at which half of a covariance is drawn.
_APART = 0.1


def smooth_mixture(
    bank: KalmanBank, filtered: Particles, later: Particles, inputs: Inputs, generator: Generators
) -> Particles:
    """Each smoothed member at t + 1 picks a filtered member at t, and takes an RTS step with it.

    For a point x, picking member i with probability ∝ wᵢ N(x; m̄ᵢ, P̄ᵢ) is exact, so the later
    members first shrink to points. Where the filtered members overlap, the pick hardly depends on
    x and the later ones stay Gaussians: with α = 0 this is the bank's own smoother.
    """
    space, weights = bank.model.view.space, filtered.log_weights.exp()
    predicted = bank.predict(filtered.members, inputs)
    _, total = mixture_moments(weights, predicted.mean, predicted.variance, space)
    _, between = mixture_moments(
        weights, predicted.mean, torch.zeros_like(predicted.variance), space
    )
    apart = (between / torch.where(total > 0, total, 1)).amax(-1)[:, None, None].detach()
    fraction = apart**2 / (apart**2 + _APART**2)
    xi = antithetic(space.origin(later.members.mean), generator)
    points = split(space, later.members, xi, fraction)

    scores = _log_densities(predicted, points.mean, space) + filtered.log_weights.unsqueeze(-2)
    scores = torch.where(scores.isnan(), -torch.inf, scores).log_softmax(-1)
    # Each level is uniform, but together they are evenly spaced.
    count = weights.shape[-1]
    steps = torch.arange(count, dtype=weights.dtype, device=weights.device) / count
    levels = (uniform((len(weights), 1), weights, generator) + steps) % 1
    choice = invert(scores.detach().exp(), levels.unsqueeze(-1))
    # As in resampling, a factor of value 1 carries the gradient of the choice.
    score = scores.gather(-1, choice).squeeze(-1).nan_to_num(0, 0, 0)
    log_weights = (later.log_weights + (score - score.detach())).log_softmax(-1)
    chosen = pick(filtered.members, choice.squeeze(-1))
    return Particles(bank.smooth_back(chosen, points, inputs, generator), log_weights)


def _log_densities(members: Gaussian, points: Tensor, space: Space) -> Tensor:
    """Each point's log density under each member, up to a constant: (batch, point, member)."""
    root = with_unit_pivots(members.root)
    offsets = space.minus(points.unsqueeze(1), members.mean.unsqueeze(2))
    distances = solve_factor(root, offsets.mT, transposed=True).square().sum(-2)
    return (-distances / 2 - linalg.diagonal(root).log().sum(-1, keepdim=True)).mT
