"""The implicit particle filter by numerical iteration (Chorin, Morzfeld and Tu)."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from torchipf import linalg
from torchipf.checks.model import check_model_type, require_moments
from torchipf.filters.bootstrap import Target, as_points, finite_or, log_reference
from torchipf.filters.proposal import GuidedFilter
from torchipf.model.derivatives import value_and_gradient
from torchipf.model.gaussian import Gaussian, colour
from torchipf.model.randomness import Generators, normal
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import Inputs, align, check_count, select

# F is tabulated along a ray at this many radii, from 1/16 to 13 times the usual length of ξ.
_NODES = 24
# Where F falls or stalls along a ray, the tabulated √(2F) still rises at this rate.
_LEAST_SLOPE = 0.05


class IterativeImplicitFilter(GuidedFilter):
    """The I-IPF: for each particle, minimise F(x) = −log p(y | x) p(x | xₜ₋₁) and solve a map.

    Gauss–Newton steps with a line search find the minimiser μ and the Cholesky factor U of the
    inverse Hessian. A draw ξ ~ N(0, αI) becomes x = μ + λξU, where λ solves F(x) − F(μ) = |ξ|²/2.
    The weight is multiplied by exp(−F(x)) |∂x/∂ξ| / N(ξ; 0, I), which at the solution is
    proportional to exp(−F(μ)) |∂x/∂ξ|.

    λ is read from an increasing table of F along the ray. So the map is one to one and onto, and
    with α = 1 the weights are exact even if F has several minima or the search stops early.

    Args:
        model: the model to filter. Both noises need moments, and a density that is nowhere zero.
        num_particles: N.
        alpha: α in (0, 1]. Below 1 the particles gather near μ, and understate the variance.
        iterations: the number of Gauss–Newton steps.
        **options: `resampling`, `resample_threshold`, `resample_gradient`, `checkpoint_steps` and
            `fuse`, as for every particle filter.
    """

    needs_jacobians = needs_slopes = True
    eager_because = "the iterative filter calls autograd within its step"

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        *,
        alpha: float = 1.0,
        iterations: int = 5,
        **options: Any,
    ) -> None:
        super().__init__(num_particles, **options)
        check_model_type(model)
        check_count("iterations", iterations)
        if not 0 < alpha <= 1:
            raise ValueError(f"alpha is {alpha}, but must be in (0, 1]")
        self.model, self.alpha, self.iterations = model, alpha, iterations

    def propose(
        self, members: Gaussian, target: Target, generator: Generators
    ) -> tuple[Gaussian, Tensor]:
        transition = target.transition()
        mode = transition.mean
        for _ in range(self.iterations):
            root = _inverse_hessian_factor(target, transition, mode)
            mode = _descend(target, mode, root)

        # A draw of exactly 0, which float32 makes now and then, would have no direction.
        nudge = torch.finfo(mode.dtype).eps ** 2
        xi = math.sqrt(self.alpha) * normal(mode.shape, mode, generator) + nudge
        size, length = xi.shape[-1], xi.norm(dim=-1, keepdim=True)
        direction = colour(xi / length, root, factored=True)
        radius, rate = _solve_map(target, mode, direction, length, math.sqrt(self.alpha * size))
        # A radial map scales by λ across the ray, and by ∂radius/∂|ξ| along it.
        log_determinant = ((size - 1) * (radius / length).log() + rate.log()).squeeze(-1)
        return as_points(mode + radius * direction, size), log_reference(xi, root) - log_determinant

    def passing_numbers(self, size: int) -> int:
        return self.iterations * size**2

    def check_model(self, x: Tensor, inputs: Inputs, width: int) -> None:
        super().check_model(x, inputs, width)
        user = type(self).__name__
        for stage, size in zip(self.model.view.stages, (x.shape[-1], width), strict=True):
            noise = stage.disturbance(x, inputs, size)
            require_moments(stage.noise.name, noise, user)
            distribution = getattr(noise, "distribution", None)
            everywhere = constraints.real, constraints.real_vector
            if distribution is not None and distribution.support not in everywhere:
                raise ValueError(
                    f"{user} minimises −log density, but {stage.noise.name} is a "
                    f"{type(distribution).__name__}, whose density is zero in places. Give it "
                    "Gaussian noise of the same variance, or use ImplicitParticleFilter"
                )


def _inverse_hessian_factor(target: Target, transition: Gaussian, z: Tensor) -> Tensor:
    """The Cholesky factor of (Q⁻¹ + JᵀR⁻¹J)⁻¹ at z, by a Kalman update, which inverts nothing."""
    stage, inputs, y = target.view.observation, target.inputs, align(target.y, z.ndim)
    x, prior = target.point(z), transition.root
    h, noise = stage.around(x, inputs, y.shape[-1])
    image, jacobian = stage.tangent(h, x, inputs, y.shape[-1])
    values = linalg.tangent_images(prior, stage.space.origin(image), jacobian.mT)
    y = stage.space.reading(y, image)
    root = linalg.update(values, z, prior, noise.covariance, y, 0.0, 0.0)[1]
    # Where h fails at x, the prior's spread serves: the weights correct any choice.
    return select(root.sum((-2, -1)).isfinite(), root, prior)


def _descend(target: Target, x: Tensor, root: Tensor) -> Tensor:
    """One Gauss–Newton step from x, at the best of a few lengths."""
    _, uphill = value_and_gradient(target.log_density, x)
    uphill, _ = finite_or(uphill, x.new_zeros(()))
    step = colour((uphill.unsqueeze(-2) @ root.mT).squeeze(-2), root, factored=True)
    with torch.no_grad():
        # 1, 1/2, ..., 1/16, then 4, 2 and 0.
        powers = torch.arange(2, -5, -1, dtype=x.dtype, device=x.device).roll(-2)
        lengths = torch.cat([powers.exp2(), x.new_zeros(1)])
        heights = target.log_density(x.unsqueeze(-2) + lengths.unsqueeze(-1) * step.unsqueeze(-2))
        # Near the minimum only rounding parts the heights, and must not choose the step.
        heights = heights + torch.finfo(x.dtype).eps ** 0.5 * (lengths == 1).to(x.dtype)
        best = lengths[heights.nan_to_num(-torch.inf).argmax(-1, keepdim=True)]
    return x + best * step


def _solve_map(
    target: Target, mode: Tensor, direction: Tensor, length: Tensor, usual: float
) -> tuple[Tensor, Tensor]:
    """The r (batch, N, 1) at which s(r) = √(2F(μ + r·direction) − 2F(μ)) is `length`, and ∂r/∂s.

    s is linear in r for a Gaussian, so little is lost by drawing it straight between the nodes.
    """
    powers = torch.arange(_NODES, dtype=mode.dtype, device=mode.device) / 3 - 4
    radii = torch.cat([mode.new_zeros(1), usual * powers.exp2()])
    heights = target.log_density(mode.unsqueeze(-2) + radii.unsqueeze(-1) * direction.unsqueeze(-2))
    drop = 2 * (heights[..., :1] - heights)
    # Where h fails along the ray, go on as a Gaussian would.
    drop = torch.where(drop.isfinite(), drop, radii.square())
    s = (torch.where(drop > 0, drop, 1).sqrt() * (drop > 0)).cummax(-1).values
    slopes = (s.diff() / radii.diff()).clamp_min(_LEAST_SLOPE)
    rises = slopes * radii.diff()
    starts = rises.cumsum(-1) - rises

    piece = (starts[..., 1:] <= length).sum(-1, keepdim=True)
    rate = slopes.gather(-1, piece).reciprocal()
    return radii[piece] + (length - starts.gather(-1, piece)) * rate, rate
