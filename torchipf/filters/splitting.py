"""Turning just so much of each member into a draw as the model's bends call for.

A draw trades the error of linearising for Monte Carlo error. That pays only along a direction that
bends within the member, and only as far as other members cover what this one gives up.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchipf import compiler, linalg
from torchipf.filters import bends
from torchipf.filters.implicit import lattice
from torchipf.model.gaussian import Gaussian
from torchipf.model.randomness import Generators
from torchipf.model.stage import Stage
from torchipf.model.tensors import Inputs, align
from torchipf.runtime.modes import known_zero


class Rule(NamedTuple):
    """How to split before one stage.

    Attributes:
        tolerance: the bend that is left to the bank, among 100 members. Like the Monte Carlo error
            that it is weighed against, it falls as 1/√N.
        thrift: among K members that overlap, each may shrink to K^−thrift of its volume.
        reach: a draw of the share α has 1 + reach·α times its due variance, and a weight makes up
            for that. So some member is near a truth in the tails.
    """

    tolerance: bends.Tolerance
    thrift: float
    reach: float


# A draw before the update makes the weights uneven, which one before the prediction hardly does.
# So the observation must bend more.
DYNAMICS = Rule(bends.Tolerance(of_noise=0.05, of_slope=0.04, in_noise=0.03), 0.5, reach=2)
OBSERVATION = Rule(bends.Tolerance(of_noise=0.4, of_slope=0.2, in_noise=0.03), 0.35, reach=3)
# A member may also shrink for as long as so many others would still overlap it.
_AMPLE = 20


class Dice(NamedTuple):
    """A split's random numbers: `probes` (batch, N, k, n), and standard normal ξ (batch, N, r)."""

    probes: Tensor
    xi: Tensor


def roll(members: Gaussian, generator: Generators) -> Dice:
    """Dice for about log₄ N directions: as many as N members can fill with four to a side."""
    count, size = members.root.shape[1:3]
    rank = max(1, round(math.log(count, 4)))
    probes = max(2, min(rank, size + 1))
    levels = lattice.scattered(count * probes, size, members.mean, generator)
    return Dice(
        math.sqrt(3) * (2 * levels.unflatten(1, (count, probes)) - 1),
        lattice.normal(count, min(rank, size), members.mean, generator),
    )


def split(
    stage: Stage,
    rule: Rule,
    members: Gaussian,
    company: Tensor,
    dice: Dice,
    inputs: Inputs,
    y: Tensor | None = None,
) -> tuple[Gaussian, Tensor]:
    """Members (batch, N) that are narrower where the stage bends, and their weights' log factors.

    On average they make up the same mixture. `company` (batch, N) counts each one's crowd.
    """
    finer = math.sqrt(100 / company.shape[-1])
    rule = rule._replace(tolerance=bends.Tolerance(*[finer * part for part in rule.tolerance]))
    y = None if y is None else align(y, members.mean.ndim).type_as(members.mean)
    # The choice takes no gradient. The likelihood hardly depends on it, and its slope would
    # multiply the noise of the gradient at every step.
    with torch.no_grad():
        each = members.detach(), company.unsqueeze(-1), *dice
        choice = compiler.mapped(partial(_choose, stage, rule, inputs, y), members.mean, *each)
    if choice is None:
        return members, torch.zeros_like(company)
    drawn, distances, log_factor = (part.detach() for part in choice)
    return compiler.mapped(
        partial(_draw, stage), members.mean, members, drawn, distances
    ), log_factor


def _choose(
    stage: Stage,
    rule: Rule,
    inputs: Inputs,
    y: Tensor | None,
    member: Gaussian,
    company: Tensor,
    probes: Tensor,
    xi: Tensor,
) -> tuple[Tensor, Tensor, Tensor] | None:
    """White rows (..., r, n) to draw along, how far to go along each, and the log factor."""
    gram = bends.measure(stage, member, probes, inputs, y, rule.tolerance).detach()
    if known_zero(linalg.diagonal(gram).sum(-1) > 1):
        return None
    directions, squares, rest = bends.leading(gram, xi.shape[-1])
    # Sigma points lie on the axes, and see little of a bend that is spread over many of them.
    axes = 1 / directions.square().square().sum(-1).clamp_min(1 / gram.shape[-1])
    squares = squares * (axes - 1).clamp_min(1).square()
    shrinkage = torch.maximum(rule.thrift * company.log(), (company / _AMPLE).log())
    shares = _shares(squares, rest, 2 * shrinkage)
    widening = 1 + rule.reach * shares
    log_factor = (widening.log() - (widening - 1) * xi.square()).sum(-1) / 2
    return directions * shares.sqrt().unsqueeze(-1), widening.sqrt() * xi, log_factor


def _draw(stage: Stage, member: Gaussian, drawn: Tensor, distances: Tensor) -> Gaussian:
    identity = torch.eye(drawn.shape[-1], dtype=drawn.dtype, device=drawn.device)
    kept, _ = torch.linalg.cholesky_ex(identity - drawn.mT @ drawn, upper=True)
    step = (distances.unsqueeze(-2) @ drawn @ member.root).squeeze(-2)
    z = stage.domain.origin(member.mean) + step
    return Gaussian.of(*stage.domain.place(z, kept @ member.root, member.mean))


def _shares(squares: Tensor, rest: Tensor, budget: Tensor) -> Tensor:
    """The share α (..., r) of each direction's variance to draw, from its squared bend.

    A bend is proportional to the variance, so keeping 1 − α = level / bend lowers it to a level.
    That is 1, or what the other directions leave anyway, or the least at which −Σ log(1 − α) is
    within the budget.
    """
    heights = squares.clamp_min(1).log() / 2
    level = rest.clamp_min(1).log() / 2
    spent = -budget
    for count, height in enumerate(heights.split(1, -1), start=1):
        spent = spent + height
        level = torch.maximum(level, spent / count)
    # Rounding leaves the directions a little askew, and what is kept must outweigh that.
    deepest = -math.log(torch.finfo(squares.dtype).eps) / 3
    level = torch.maximum(level, heights.amax(-1, keepdim=True) - deepest)
    return 1 - (level - heights).clamp_max(0).exp()
