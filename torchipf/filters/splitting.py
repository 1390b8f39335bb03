"""How much of a particle's covariance to turn into a draw, when α is left to the filter.

A draw trades the error of linearising for Monte Carlo error. That pays only where a function
bends within the particle's spread, and only if there are enough particles for the dimension.
"""

import math
from functools import partial

import torch
from torch import Tensor

from torchipf import fusion, linalg
from torchipf.model.gaussian import Gaussian
from torchipf.model.stage import Stage
from torchipf.model.tensors import Inputs

# Always drawn, so that copies part, and bends too gentle to notice in one step still add up.
LEAST_SHARE = 0.002
# With a largest share below this, looking for bends costs more than it can gain.
WORTH_LOOKING = 0.05
# The bend at which half of the largest share is drawn. A draw before the update makes the weights
# uneven, which one before the prediction hardly does, so the observation must bend more.
DYNAMICS_BEND, OBSERVATION_BEND = 0.01, 0.2
# Resampling in proportion to √w keeps a faint peak alive, which may yet prove to be the true one.
RESAMPLING_POWER = 0.5

_SPREAD = math.sqrt(3)


def largest_share(num_particles: int, state_size: int) -> float:
    """The most that N particles can afford to draw in n dimensions: N / (N + 5n³), nearly."""
    return (num_particles - 1) / (num_particles - 1 + 5 * state_size**3)


@torch.no_grad()
def bend(stage: Stage, members: Gaussian, inputs: Inputs) -> Tensor:
    """The largest share (..., 1) of any output's variance that is due to curvature.

    It takes no gradient. The likelihood hardly depends on α, and the steep rule would multiply
    the noise of the gradient at every step.
    """
    return fusion.mapped(partial(_bend, stage, inputs), members.mean, members).detach()


def _bend(stage: Stage, inputs: Inputs, members: Gaussian) -> Tensor:
    anchor, images = stage.at_sigma_points(stage.function, members, _SPREAD, inputs, None)
    function, added = stage.around(members.mean, inputs, anchor.shape[-1])
    if function is not stage.function:
        _, images = stage.at_sigma_points(function, members, _SPREAD, inputs, None)
    _, deviations = linalg.moments(images, _SPREAD, 0.0)
    squares = deviations.nan_to_num(0, 0, 0).square()
    total = squares.sum(-2) + linalg.diagonal(added.covariance)
    curvature = squares[..., members.root.shape[-1] :, :].sum(-2)
    return (curvature / torch.where(total > 0, total, 1)).amax(-1, keepdim=True)


def share_for(bend: Tensor, half_way: float, largest: float) -> Tensor:
    """A smooth step from the least share, where the function is straight, to the largest."""
    square = bend.square()
    return LEAST_SHARE + (largest - LEAST_SHARE) * square / (square + half_way**2)
