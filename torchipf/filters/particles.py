"""Weighted particles: the state, weighting and resampling that all particle filters fraction."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchipf import linalg
from torchipf.filters.base import Filter
from torchipf.filters.resampling import SCHEMES
from torchipf.model.gaussian import Gaussian
from torchipf.model.randomness import Generators
from torchipf.model.tensors import check_choice, check_count, select
from torchipf.results import Evidence, Summary
from torchipf.runtime.modes import differentiated, known_zero
from torchipf.runtime.trees import TensorGroup
from torchipf.spaces import Space

# Soft resampling draws from this fraction of the weights, and the rest of a uniform distribution.
_SOFTNESS = 0.5


@dataclass(frozen=True)
class Particles(TensorGroup):
    """A mixture: `members` (batch, N, n) with normalised `log_weights` (batch, N)."""

    members: Gaussian
    log_weights: Tensor

    @staticmethod
    def equal(members: Gaussian) -> "Particles":
        shape = members.mean.shape[:2]
        return Particles(members, members.mean.new_full(shape, -math.log(shape[1])))


class Resampling(NamedTuple):
    """Each new particle's ancestor, that one's expected `copies`, and its weight: (batch, N)."""

    ancestors: Tensor
    copies: Tensor
    log_weights: Tensor

    def applied_to(self, state: Particles) -> Particles:
        return Particles(pick(state.members, self.ancestors), self.log_weights)


def replace_diverged(members: Gaussian, spares: Gaussian) -> tuple[Gaussian, Tensor]:
    """Spares in place of diverged members, and a term (batch, N) that is NaN for those, or else 0.

    NaN that entered the observation function would reach the gradients of its parameters.
    """
    finite = (members.mean.sum(-1) + members.root[..., 0, 0]).isfinite()
    diverged = torch.where(finite, 0, members.mean.new_full((), torch.nan))
    return members.map(partial(select, finite), spares.detach()), diverged


def pick(members: Gaussian, ancestors: Tensor) -> Gaussian:
    """The members (batch, N, n) that `ancestors` (batch, K) index."""
    batch_size, count = members.mean.shape[:2]
    starts = torch.arange(0, batch_size * count, count, device=ancestors.device)
    flat = (ancestors + starts.unsqueeze(-1)).flatten()
    return members.map(
        lambda part: part.flatten(0, 1).index_select(0, flat).unflatten(0, ancestors.shape)
    )


def mixture_moments(
    weights: Tensor, means: Tensor, variances: Tensor, space: Space
) -> tuple[Tensor, Tensor]:
    """The mean and variance (batch, d) of members (batch, N, d) in a space."""
    anchor = space.anchor(means, weights)
    z = space.reading(means, anchor.unsqueeze(-2))
    mean, variance = linalg.mixture_moments(z, variances, weights)
    return space.point(mean, anchor), variance


def split(space: Space, members: Gaussian, xi: Tensor, fraction: Tensor) -> Gaussian:
    """Turn a fraction (..., 1) of each covariance into a draw, given standard normal ξ."""
    z, root = linalg.split(space.origin(members.mean), members.root, xi, fraction)
    return Gaussian.of(*space.place(z, root, members.mean))


class ParticleFilter(Filter[Particles]):
    """The base of every filter whose state is `Particles`.

    Args:
        num_particles: N.
        resampling: "systematic", "stratified", "multinomial" or "residual".
        resample_threshold: resample a sequence when its effective sample size is below this
            fraction of N: 0 for never and 1 for always. A particle of weight 0 is always replaced.
        resample_gradient: how gradients pass a resampling. "stop_gradient" keeps the ancestor's
            score in a weight of value 1/N (Ścibior and Wood, 2021). "soft" draws from a mixture
            with the uniform distribution and corrects the weights (Karkus et al., 2018).
            "none" drops that path.
        checkpoint_steps: the time steps between gradient checkpoints.
        fuse: whether a sequence runs as one compiled loop. By default it does where that pays.
    """

    def __init__(
        self,
        num_particles: int,
        *,
        resampling: str = "systematic",
        resample_threshold: float = 0.5,
        resample_gradient: str = "stop_gradient",
        checkpoint_steps: int | None = None,
        fuse: bool | None = None,
    ) -> None:
        super().__init__(checkpoint_steps, fuse)
        check_count("num_particles", num_particles)
        check_choice("resampling", resampling, SCHEMES)
        check_choice("resample_gradient", resample_gradient, ("stop_gradient", "soft", "none"))
        if not 0 <= resample_threshold <= 1:
            raise ValueError(f"resample_threshold is {resample_threshold}, but must be in [0, 1]")
        self.num_particles = int(num_particles)
        self.resampling = resampling
        self.resample_threshold = resample_threshold
        self.resample_gradient = resample_gradient

    @property
    def member_count(self) -> int:  # type: ignore[override]
        return self.num_particles

    def resample(self, state: Particles, generator: Generators) -> Particles:
        """Resample the sequences whose weights have grown uneven, and leave the others."""
        chosen = self.choose_ancestors(state.log_weights, generator)
        return state if chosen is None else chosen.applied_to(state)

    def choose_ancestors(
        self, log_weights: Tensor, generator: Generators, priority: Tensor | None = None
    ) -> Resampling | None:
        """None if no sequence is known to need it.

        Ancestors are drawn in proportion to the weights, or to exp(`priority`), and then the new
        weights make up the difference.
        """
        count, fixed = self.num_particles, log_weights.detach()
        scheme = SCHEMES[self.resampling]
        draws = scheme.draw(fixed, generator)  # Even if unused, so that later draws stay the same.
        limit = math.inf if self.resample_threshold == 1 else self.resample_threshold * count
        due = linalg.is_uneven(fixed, float(limit))
        if known_zero(due):
            return None

        if self.resample_gradient == "soft":
            mixed = _SOFTNESS * log_weights.exp() + (1 - _SOFTNESS) / count
            weights = torch.where(fixed.isneginf(), 0, mixed)
            weights = weights / weights.sum(-1, keepdim=True)
        else:
            weights = fixed.exp() if priority is None else priority.softmax(-1)
        ancestors = scheme.ancestors(weights.detach(), draws)
        source = fixed if self.resample_gradient == "none" else log_weights
        copies = count * weights.gather(-1, ancestors)
        renewed = source.gather(-1, ancestors) - copies.log()
        if differentiated(renewed):
            # The gradient of the weights' sum is zero on average, so it would only add noise.
            total = renewed.logsumexp(-1, keepdim=True)
            renewed = renewed - (total - total.detach())

        due = due.bool()
        return Resampling(
            torch.where(due, ancestors, torch.arange(count, device=due.device)),
            torch.where(due, copies.detach(), 1),
            torch.where(due, renewed, log_weights),
        )

    def reweigh(
        self,
        log_weights: Tensor,
        members: Gaussian,
        log_increments: Tensor,
        predicted: Tensor,
        predicted_variance: Tensor,
        y: Tensor,
    ) -> tuple[Particles, Evidence]:
        """Multiply the weights (batch, N) by the increments, and give diverged members weight 0.

        `predicted` and `predicted_variance` (batch, N, m) are each member's forecast of y.
        """
        space = self.model.view.observation.space
        log_weights, log_likelihood, earlier = linalg.reweigh(
            log_weights, log_increments, members.mean, predicted
        )
        mean, variance = mixture_moments(earlier, predicted, predicted_variance, space)
        nis = linalg.squared_score(space.reading(y, mean), space.origin(mean), variance)
        return Particles(members, log_weights), Evidence(log_likelihood, mean, variance, nis)

    def weigh_by_evidence(
        self,
        log_weights: Tensor,
        members: Gaussian,
        evidence: Evidence,
        diverged: Tensor,
        y: Tensor,
    ) -> tuple[Particles, Evidence]:
        """`reweigh` by each member's own Kalman update, with the term of `replace_diverged`."""
        log_increments, predicted, variance, _ = evidence
        log_increments, predicted = log_increments + diverged, predicted + diverged.unsqueeze(-1)
        return self.reweigh(log_weights, members, log_increments, predicted, variance, y)

    def summarise(self, state: Particles, covariance: bool) -> Summary:
        members, space = state.members, self.model.view.space
        weights, ess = linalg.weights_and_size(state.log_weights)
        mean, variance = mixture_moments(weights, members.mean, members.variance, space)
        matrix = None
        if covariance:
            offsets = space.reading(members.mean, mean.unsqueeze(1)).nan_to_num(0, 0, 0)
            offsets = offsets - (weights.unsqueeze(-1) * offsets).sum(1, keepdim=True)
            spread = offsets.unsqueeze(-1) * offsets.unsqueeze(-2)
            matrix = (
                weights[..., None, None] * (members.covariance.nan_to_num(0, 0, 0) + spread)
            ).sum(1)
        return Summary(mean, variance, matrix, ess)

    def accept(self, state: Any) -> Particles:
        if not isinstance(state, Particles):
            raise TypeError(f"state is a {type(state).__name__}, but expected a particle filter's")
        if state.log_weights.shape[1] != self.num_particles:
            raise ValueError(
                f"state holds {state.log_weights.shape[1]} particles, "
                f"but num_particles is {self.num_particles}"
            )
        return state
