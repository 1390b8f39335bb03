"""The default rule: draw just so much of each particle as the model's nonlinearity calls for.

A draw trades the error of linearising for Monte Carlo error. That pays only along a direction in
which the model is nonlinear within the particle, and only as far as its neighbours cover what it
gives up. So before each stage there is a conserving draw along those directions alone.
docs/mathematics.md has the formulas, and the reason why the likelihood stays consistent.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchipf import linalg
from torchipf.compiler import mapped
from torchipf.filters.implicit import lattice, non_gaussian, nonlinearity
from torchipf.filters.kalman import KalmanBank
from torchipf.filters.particles import ParticleFilter, Particles, replace_diverged
from torchipf.linalg.factors import solve_factor, with_unit_pivots
from torchipf.model.conditional import Stage
from torchipf.model.gaussian import Gaussian
from torchipf.model.randomness import Generators
from torchipf.model.state_space import View
from torchipf.model.tensors import Inputs, align
from torchipf.results import Evidence
from torchipf.runtime.modes import known_zero
from torchipf.spaces import Space


class _Rule(NamedTuple):
    """How to split before one stage.

    Attributes:
        tolerance: the nonlinearity that is left to the bank, among 100 members. Like the Monte
            Carlo error that it is weighed against, it falls as 1/√N.
        shrinkage: among K members that overlap, each may shrink to K^−shrinkage of its volume.
        widening: a draw of the fraction α has 1 + widening·α times its due variance, and a weight
            makes up for that. So some member is near a truth in the tails.
    """

    tolerance: nonlinearity.Tolerance
    shrinkage: float
    widening: float


# A draw before the update makes the weights uneven, which one before the prediction hardly does.
# So the observation must be more nonlinear.
_DYNAMICS = _Rule(
    nonlinearity.Tolerance(of_noise=0.05, of_slope=0.04, in_noise=0.03), 0.5, widening=2
)
_OBSERVATION = _Rule(
    nonlinearity.Tolerance(of_noise=0.4, of_slope=0.2, in_noise=0.03), 0.35, widening=3
)
# A member may also shrink for as long as so many others would still overlap it.
_AMPLE = 20
# The most members that each is compared with. Of more, an evenly spaced sample stands for all.
_SAMPLE = 100
# Ancestors are drawn in proportion to w / Wᵖ, where W is the weight of a particle's neighbours.
# Among neighbours that is w, which wastes no particle. Between modes it is nearly even, which keeps
# a faint mode alive: it may yet prove to be the true one.
_LEVELLING = 0.8


def advance(
    filter: ParticleFilter,
    bank: KalmanBank,
    state: Particles,
    y: Tensor,
    inputs: Inputs,
    generator: Generators,
) -> tuple[Particles, Evidence]:
    """Algorithm 1, with a draw before the prediction and one before the update."""
    dynamics, observation = bank.model.view.stages
    state, neighbours = _resample(filter, state, y, inputs, generator)
    x, first = _split(dynamics, _DYNAMICS, state.members, neighbours, inputs, None, generator)
    x, diverged = replace_diverged(non_gaussian.predict(bank, x, inputs, generator), x)
    x, second = _split(observation, _OBSERVATION, x, neighbours, inputs, y, generator)
    x, evidence = non_gaussian.update(bank, x, y, inputs, generator)
    return filter.weigh_by_evidence(state.log_weights + first + second, x, evidence, diverged, y)


def before_smoothing(
    view: View, state: Particles, inputs: Inputs, generator: Generators
) -> tuple[Gaussian, Tensor]:
    """The members and log weights after the draw that comes before a prediction."""
    neighbours, _ = _neighbours(view.space, state)
    x, factor = _split(view.dynamics, _DYNAMICS, state.members, neighbours, inputs, None, generator)
    return x, state.log_weights + factor


def _resample(
    filter: ParticleFilter, state: Particles, y: Tensor, inputs: Inputs, generator: Generators
) -> tuple[Particles, Tensor]:
    """The particles after any resampling, and the count (batch, N) of each one's neighbours."""
    x, log_weights, view = state.members.mean, state.log_weights.detach(), filter.model.view
    sizes = zip(view.stages, (x.shape[-1], y.shape[-1]), strict=True)
    # Particles that never part, or that a distribution turns into points, are all neighbours.
    if any(stage.needs_points for stage in view.stages) or all(
        nonlinearity.is_linear(stage, x, inputs, size) for stage, size in sizes
    ):
        count, priority = torch.full_like(log_weights, log_weights.shape[-1]), None
    else:
        count, weight = _neighbours(view.space, state)
        priority = log_weights - _LEVELLING * weight.clamp_min(torch.finfo(weight.dtype).tiny).log()
    if (chosen := filter.choose_ancestors(state.log_weights, generator, priority)) is None:
        return state, count
    count = count.gather(-1, chosen.ancestors) + (chosen.copies - 1).clamp_min(0)
    return chosen.applied_to(state), count


def _neighbours(space: Space, state: Particles) -> tuple[Tensor, Tensor]:
    """The count of each particle's neighbours and their weight, (batch, N), without a gradient.

    Another particle counts as exp(−d²/2), if its mean lies d of this one's deviations away. A
    particle counts itself.
    """
    members, weights = state.members.detach(), state.log_weights.detach().exp()
    total = weights.shape[-1]
    stride = math.ceil(total / _SAMPLE)
    sample = members.mean[:, None, ::stride], weights[:, None, ::stride]
    count, weight = mapped(partial(_within, space, *sample), members.mean, members)
    # A member that is in the sample has met itself, but stands for no others.
    itself = (torch.arange(total, device=weights.device) % stride == 0).to(weights.dtype)
    scale = total / sample[1].shape[-1]
    return (
        1 + scale * (count - itself).clamp_min(0),
        weights + scale * (weight - itself * weights).clamp_min(0),
    )


def _within(
    space: Space, means: Tensor, weights: Tensor, member: Gaussian
) -> tuple[Tensor, Tensor]:
    offsets = space.minus(means, member.mean.unsqueeze(-2))
    identity = torch.eye(offsets.shape[-1], dtype=offsets.dtype, device=offsets.device)
    squares = (offsets @ solve_factor(with_unit_pivots(member.root), identity)).square().sum(-1)
    # This also drops diverged members, and spares the processor numbers that underflow.
    overlap = torch.where(squares < 40, (-squares.clamp_max(40) / 2).exp(), 0)
    return overlap.sum(-1), (overlap * weights).sum(-1)


def _random_numbers(members: Gaussian, generator: Generators) -> tuple[Tensor, Tensor]:
    """Probes (batch, N, k, n), and standard normal ξ (batch, N, r).

    r is about log₄ N: as many directions as N particles can fill with four to a side.
    """
    count, size = members.root.shape[1:3]
    rank = max(1, round(math.log(count, 4)))
    probes = max(2, min(rank, size + 1))
    levels = lattice.scattered(count * probes, size, members.mean, generator)
    return (
        math.sqrt(3) * (2 * levels.unflatten(1, (count, probes)) - 1),
        lattice.normal(count, min(rank, size), members.mean, generator),
    )


def _split(
    stage: Stage,
    rule: _Rule,
    members: Gaussian,
    neighbours: Tensor,
    inputs: Inputs,
    y: Tensor | None,
    generator: Generators,
) -> tuple[Gaussian, Tensor | float]:
    """Members (batch, N) that are narrower where the stage is nonlinear, and log weight factors.

    On average they make up the same mixture. `neighbours` (batch, N) counts each one's.
    """
    # Drawn even if unused, so that a compiled and an eager run use the same numbers later.
    numbers = _random_numbers(members, generator)
    size = (members.mean if y is None else y).shape[-1]
    if stage.needs_points or nonlinearity.is_linear(stage, members.mean, inputs, size):
        return members, 0.0
    finer = math.sqrt(100 / neighbours.shape[-1])
    rule = rule._replace(
        tolerance=nonlinearity.Tolerance(*[finer * part for part in rule.tolerance])
    )
    y = None if y is None else align(y, members.mean.ndim).type_as(members.mean)
    # The choice takes no gradient. The likelihood hardly depends on it, and its slope would
    # multiply the noise of the gradient at every step.
    with torch.no_grad():
        each = members.detach(), neighbours.unsqueeze(-1), *numbers
        choice = mapped(partial(_choose, stage, rule, inputs, y), members.mean, *each)
    if choice is None:
        return members, 0.0
    drawn, distances, log_factor = (part.detach() for part in choice)
    return mapped(partial(_draw, stage), members.mean, members, drawn, distances), log_factor


def _choose(
    stage: Stage,
    rule: _Rule,
    inputs: Inputs,
    y: Tensor | None,
    member: Gaussian,
    neighbours: Tensor,
    probes: Tensor,
    xi: Tensor,
) -> tuple[Tensor, Tensor, Tensor] | None:
    """White directions (..., r, n) to draw along, how far to go along each, and the log factor."""
    gram = nonlinearity.measure(stage, member, probes, inputs, y, rule.tolerance).detach()
    if known_zero(linalg.diagonal(gram).sum(-1) > 1):
        return None
    directions, squares, rest = nonlinearity.leading(gram, xi.shape[-1])
    # Sigma points lie on the axes, and see little of a curvature that is spread over many of them.
    axes = 1 / directions.square().square().sum(-1).clamp_min(1 / gram.shape[-1])
    squares = squares * (axes - 1).clamp_min(1).square()
    shrinkage = torch.maximum(rule.shrinkage * neighbours.log(), (neighbours / _AMPLE).log())
    fractions = _fractions(squares, rest, 2 * shrinkage)
    widening = 1 + rule.widening * fractions
    log_factor = (widening.log() - (widening - 1) * xi.square()).sum(-1) / 2
    return directions * fractions.sqrt().unsqueeze(-1), widening.sqrt() * xi, log_factor


def _draw(stage: Stage, member: Gaussian, drawn: Tensor, distances: Tensor) -> Gaussian:
    identity = torch.eye(drawn.shape[-1], dtype=drawn.dtype, device=drawn.device)
    kept, _ = torch.linalg.cholesky_ex(identity - drawn.mT @ drawn, upper=True)
    step = (distances.unsqueeze(-2) @ drawn @ member.root).squeeze(-2)
    z = stage.domain.origin(member.mean) + step
    return Gaussian.of(*stage.domain.place(z, kept @ member.root, member.mean))


def _fractions(squares: Tensor, rest: Tensor, budget: Tensor) -> Tensor:
    """The fraction α (..., r) of each direction's variance to draw, from its squared nonlinearity.

    A nonlinearity ρ is proportional to the variance, so keeping 1 − α = level / ρ lowers it to a
    level. That is 1, or what the other directions leave anyway, or the least at which
    −Σ log(1 − α) is within the budget.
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
