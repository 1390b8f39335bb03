"""A bank's steps for the default rule's particles, made exact where the model is not Gaussian.

A Kalman step sees two moments of a distribution, and no number of particles makes up for the rest:
a count of 0 is far from Gaussian, and a volatility does not move the mean at all. So where a
function returns such a distribution, each particle becomes a point, which meets the distribution
itself. For any other model these are the bank's own steps.
"""

import math

import torch
from torch import Tensor

from torchipf import linalg
from torchipf.filters.bootstrap import finite_or, observe
from torchipf.filters.kalman import KalmanBank
from torchipf.linalg.factors import solve_factor, with_unit_pivots
from torchipf.model.gaussian import Gaussian, colour
from torchipf.model.randomness import Generators, antithetic, uniform
from torchipf.model.tensors import Inputs, select
from torchipf.results import Evidence

# This fraction of the draws ignores y, which bounds the weights where the Kalman update is far off.
_BLIND = 0.3


def predict(bank: KalmanBank, members: Gaussian, inputs: Inputs, generator: Generators) -> Gaussian:
    """Move members (batch, N, n) one step."""
    stage = bank.model.view.dynamics
    if not stage.needs_points:
        return bank.predict(members, inputs)
    step = colour(antithetic(members.variance, generator), members.root, factored=True)
    x, alive = finite_or(stage.domain.plus(members.mean, step), step.new_zeros(()))
    x = select(alive, stage.draw(x, inputs, x.shape[-1], generator), x.new_full((), torch.nan))
    return Gaussian.of(x, torch.zeros_like(members.root))


def update(
    bank: KalmanBank, members: Gaussian, y: Tensor, inputs: Inputs, generator: Generators
) -> tuple[Gaussian, Evidence]:
    """Condition members (batch, N, n) on y. Each one's likelihood is the factor of its weight."""
    guide, _ = bank.update(members, y, inputs)
    view = bank.model.view
    if not view.observation.needs_points:
        return guide, guide.evidence
    xi, log_ratio = _guided(view.space.minus(guide.mean, members.mean), guide, members, generator)
    x = view.space.plus(members.mean, colour(xi, members.root, factored=True))
    log_factor = observe(view.observation, x, y, inputs)[0] + log_ratio

    seen = ~y.isnan().all(-1)
    root = select(~seen, members.root, x.new_zeros(()))
    evidence = guide.evidence._replace(log_likelihood=select(seen, log_factor, x.new_zeros(())))
    return Gaussian.of(select(seen, x, members.mean), root), evidence


def _guided(
    shift: Tensor, guide: Gaussian, members: Gaussian, generator: Generators
) -> tuple[Tensor, Tensor]:
    """Draws ξ of the states m + ξU from a mixture q of member and guide, and log N(ξ; 0, I) / q(ξ).

    In these coordinates both have a density, even where the member is singular.
    """
    stacked = torch.cat([shift.unsqueeze(-2), guide.root], -2).nan_to_num(0, 0, 0)
    stacked = solve_factor(with_unit_pivots(members.root), stacked.mT, transposed=True).mT
    centre, root = stacked[..., 0, :], with_unit_pivots(stacked[..., 1:, :])

    white = antithetic(centre, generator)
    blind = uniform((*centre.shape[:-1], 1), centre, generator) < _BLIND
    xi = torch.where(blind, white, centre + colour(white, root, factored=True))
    score = solve_factor(root, (xi - centre).unsqueeze(-1), transposed=True).squeeze(-1)
    log_odds = (xi.square() - score.square()) / 2 - linalg.diagonal(root).log()
    guided = math.log(1 - _BLIND) + log_odds.sum(-1)
    return xi, -torch.logaddexp(guided, torch.full_like(guided, math.log(_BLIND)))
