"""A square-root ensemble Kalman filter, with inflation and localisation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchipf import compiler, linalg
from torchipf.checks.model import check_model_type, require_moments
from torchipf.filters.base import Filter
from torchipf.filters.bootstrap import finite_or
from torchipf.linalg import exact
from torchipf.linalg.factors import (
    lengths,
    log_normaliser,
    rounding,
    solve_factor,
    with_unit_pivots,
)
from torchipf.linalg.kalman import as_rows
from torchipf.model.gaussian import Gaussian, colour, draw_points
from torchipf.model.randomness import Generators, uniform
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import Inputs, check_count, check_size, select
from torchipf.results import Evidence, Summary
from torchipf.runtime.modes import known_zero
from torchipf.runtime.trees import TensorGroup
from torchipf.spaces import Space

# The components whose distances are held at once.
_BLOCK = 128


class Localisation(nn.Module):
    """Weights that fall smoothly from 1 to 0 with distance (Gaspari and Cohn, 1999).

    Only each component's k nearby observations are stored, so memory grows as n·k.

    Args:
        state_positions: (n,) or (n, d), where each component of the state lies.
        observation_positions: (m,) or (m, d), where each component of y is measured.
        radius: the distance at which the weight reaches 0. It is 0.21 at half that distance.
        period: the circumference of a domain that wraps round, for all axes or for each. An
            axis that does not wrap has `math.inf`.
    """

    neighbours: Tensor
    weights: Tensor

    def __init__(
        self,
        state_positions: Any,
        observation_positions: Any,
        radius: float,
        period: float | Sequence[float] = math.inf,
    ) -> None:
        super().__init__()
        states = _positions("state_positions", state_positions)
        sensors = _positions("observation_positions", observation_positions)
        periods = torch.as_tensor(period, dtype=states.dtype, device=states.device)
        axes = states.shape[1]
        if sensors.shape[1] != axes:
            raise ValueError(
                f"state_positions has {axes} axes, but observation_positions has {sensors.shape[1]}"
            )
        if periods.shape not in ((), (axes,)) or not (periods > 0).all():
            raise ValueError(
                f"period is {period}, but must be positive, for all {axes} axes or each"
            )
        if not radius > 0:
            raise ValueError(f"radius is {radius}, but must be positive")

        def weigh(block: Tensor) -> Tensor:
            gaps = (block.unsqueeze(1) - sensors).abs().fmod(periods)
            return _gaspari_cohn(2 * torch.minimum(gaps, periods - gaps).norm(dim=-1) / radius)

        blocks = states.split(_BLOCK)
        count = max(1, *(int((weigh(block) > 0).sum(-1).max()) for block in blocks))
        nearest = [weigh(block).topk(count) for block in blocks]
        # In one order everywhere, so that neighbouring components are transformed alike.
        neighbours, order = torch.cat([each.indices for each in nearest]).sort()
        weights = torch.cat([each.values for each in nearest]).gather(-1, order)
        self.register_buffer("neighbours", neighbours)
        self.register_buffer("weights", weights.to(torch.get_default_dtype()))
        self.sizes = len(states), len(sensors)

    @classmethod
    def ring(cls, size: int, radius: float, observe_every: int = 1) -> "Localisation":
        """For `size` components round a ring, as in Lorenz'96, with 0, k, 2k, ... observed."""
        check_count("size", size)
        check_count("observe_every", observe_every)
        return cls(torch.arange(size), torch.arange(0, size, observe_every), radius, size)


def _positions(name: str, value: Any) -> Tensor:
    positions = torch.as_tensor(value, dtype=torch.float64, device="cpu").detach()
    if positions.ndim not in (1, 2) or positions.numel() == 0 or not positions.isfinite().all():
        raise ValueError(
            f"{name} has shape {tuple(positions.shape)}, but must be finite, (count,) or (count, d)"
        )
    return positions.reshape(len(positions), -1)


def _gaspari_cohn(z: Tensor) -> Tensor:
    near = 1 + z**2 * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    far = (2 - z).clamp_min(0) ** 4 * (z**2 + 2 * z - 1 / 2) / (12 * z)
    return torch.where(z < 1, near, far)


@dataclass(frozen=True)
class Ensemble(TensorGroup):
    """Equally likely `members` (batch, N, n)."""

    members: Tensor


class EnsembleKalmanFilter(Filter[Ensemble]):
    """A Kalman filter whose covariance is that of N members, so it forms no n × n matrix.

    Each member moves through the dynamics with its own draw of the process noise. The update
    shifts and shrinks the members to exactly the Kalman mean and covariance (Andrews' square-root
    form), and then mixes them. A member that turns NaN starts again from the mean of the others.

    Args:
        model: the model to filter. The observation noise needs moments.
        num_members: N, at least 2.
        inflation: the factor on the members' distances from their mean before each update. A few
            percent above 1 makes up for the sampling error of a small ensemble.
        localisation: update each component from its nearby observations alone, with their
            variances divided by the weights. Then no m × m matrix is formed either, the
            observation noise must be uncorrelated, and `log_likelihood` and `nis` treat the
            components of an observation as independent.
        checkpoint_steps: the time steps between gradient checkpoints.
        fuse: whether a sequence runs as one compiled loop. By default it does where that pays.
    """

    eager_because = "the ensemble filter's step is a few large operations, as fast in eager torch"

    def __init__(
        self,
        model: StateSpaceModel,
        num_members: int,
        inflation: float = 1.0,
        localisation: Localisation | None = None,
        *,
        checkpoint_steps: int | None = None,
        fuse: bool | None = None,
    ) -> None:
        super().__init__(checkpoint_steps, fuse)
        check_model_type(model)
        check_count("num_members", num_members, least=2)
        if not 1 <= inflation < math.inf:
            raise ValueError(f"inflation is {inflation}, but must be a factor of at least 1")
        if not isinstance(localisation, Localisation | None):
            raise TypeError(
                f"localisation is a {type(localisation).__name__}, but must be a Localisation, "
                "such as Localisation.ring(size, radius)"
            )
        self.model, self.num_members = model, int(num_members)
        self.inflation, self.localisation = inflation, localisation

    @property
    def member_count(self) -> int:  # type: ignore[override]
        return self.num_members

    def start(self, prior: Gaussian, generator: Generators) -> Ensemble:
        return Ensemble(draw_points(self.model.view.space, prior, self.num_members, generator))

    def advance(
        self, state: Ensemble, y: Tensor, inputs: Inputs, generator: Generators
    ) -> tuple[Ensemble, Evidence]:
        dynamics, stage = self.model.view.stages
        space, scale, width = dynamics.space, math.sqrt(self.num_members - 1), y.shape[-1]
        anything = ~y.isnan().all(-1)
        # Diverged members go through the model as stand-ins, or NaN would reach every gradient.
        x, held = finite_or(state.members, y.new_zeros(()))
        x, moved = finite_or(dynamics.draw(x, inputs, x.shape[-1], generator), x)
        mean, A = _centre(x, held & moved, space)
        x = space.plus(mean.unsqueeze(-2), select(anything, self.inflation * A, A))
        images, imaged = finite_or(stage.function(x, inputs, width), y.new_zeros(()))

        alive = held & moved & imaged
        mean, A = _centre(x, alive, space)
        function, noise = stage.around(mean, inputs, width)
        if function is not stage.function:
            images, shifted = finite_or(function(x, inputs), images)
            alive = alive & shifted
            mean, A = _centre(x, alive, space)
        predicted, Y = _centre(images, alive, stage.space)
        predicted = stage.space.point(noise.add_mean(stage.space.origin(predicted)), predicted)
        A, Y, R, observed = A / scale, Y / scale, noise.covariance, stage.space.observed(y)
        variance = Y.square().sum(-2) + linalg.diagonal(R)
        innovation = torch.where(observed, stage.space.difference(y, predicted), 0)

        # The members' rounding adds up over time, so it gets more room than a bank's.
        magnitude = stage.space.origin(predicted).abs()
        blur = 32 * magnitude.detach()
        if self.localisation is None:
            shift, A, white, scales = _analyse(A, Y, innovation, R, observed, blur)
        else:
            self._check_sizes(self.localisation, Y.shape[-1])
            shift, A = _analyse_locally(self.localisation, A, Y, innovation, R, observed, blur)
            varies = (linalg.diagonal(R) > 0) | (lengths(Y) > rounding(blur))
            scales = torch.where(observed & varies, variance, 1).sqrt()
            white, scales = innovation / scales, scales * varies
        # An exact reading of what is known exactly says nothing, unless it contradicts it.
        repeated = observed & (scales == 0)
        size = magnitude + variance.detach().sqrt()
        possible = ~(repeated & exact.contradicts(white, scales, size)).any(-1)
        informative = observed & ~repeated
        nis = torch.where(informative, white, 0).square().sum(-1)
        A = select(anything, _rotate(A, generator), A)
        members = space.plus(mean.unsqueeze(-2), shift.unsqueeze(-2) + scale * A)
        log_likelihood = -nis / 2 - log_normaliser(scales, informative)
        outputs = members, log_likelihood, predicted, variance, nis
        members, *evidence = (
            select(possible & (alive.sum(-1) > 1), output, y.new_full((), torch.nan))
            for output in outputs
        )
        return Ensemble(members), Evidence(*evidence)

    def summarise(self, state: Ensemble, covariance: bool) -> Summary:
        x = state.members
        mean, A = _centre(x, torch.ones_like(x[..., 0]), self.model.view.space)
        A = A / math.sqrt(self.num_members - 1)
        return Summary(mean, A.square().sum(-2), A.mT @ A if covariance else None, None)

    def accept(self, state: Any) -> Ensemble:
        if not isinstance(state, Ensemble):
            raise TypeError(f"state is a {type(state).__name__}, but expected an ensemble filter's")
        if state.members.shape[1] != self.num_members:
            raise ValueError(
                f"state holds {state.members.shape[1]} members, "
                f"but num_members is {self.num_members}"
            )
        return state

    def _check_sizes(self, localisation: Localisation, width: int) -> None:
        if localisation.sizes != (self.model.degrees_of_freedom, width):
            raise ValueError(
                "localisation places {} components of the state and {} of y, but there are {} "
                "and {}".format(*localisation.sizes, self.model.degrees_of_freedom, width)
            )

    def passing_numbers(self, size: int) -> int:
        near = 0 if self.localisation is None else self.localisation.weights.shape[-1]
        return size * near**2 // self.num_members

    def check_model(self, x: Tensor, inputs: Inputs, width: int) -> None:
        analyses, count = (
            (1, width) if self.localisation is None else self.localisation.weights.shape
        )
        check_size(f"an update from {count:,} observations at once", len(x), analyses, count, count)
        stage = self.model.view.observation
        noise = stage.disturbance(x[:, 0], inputs, width)
        require_moments(stage.noise.name, noise, type(self).__name__)
        _, noise = stage.around(x[:, 0], inputs, width)
        if self.localisation is not None and (noise.covariance.tril(-1).abs() > 0).any():
            raise ValueError(
                "EnsembleKalmanFilter with localisation needs an uncorrelated observation_noise, "
                "but this one has entries off its diagonal"
            )


def _centre(points: Tensor, alive: Tensor, space: Space) -> tuple[Tensor, Tensor]:
    """The mean (batch, d) of the living among (batch, N, d), and their steps from it."""
    weights = alive.to(points.dtype)
    count = weights.sum(-1, keepdim=True).clamp_min(1)
    anchor = space.anchor(points, weights / count)
    z, weights = space.chart(points, anchor.unsqueeze(-2)), weights.unsqueeze(-1)
    mean = (weights * z).sum(-2) / count
    return space.point(mean, anchor), weights * (z - mean.unsqueeze(-2))


def _rotate(A: Tensor, generator: Generators) -> Tensor:
    """Mix the deviations (batch, N, n) at random, keeping their mean and their covariance.

    Without this, repeated updates leave all the spread to a few stray members. Random phases in
    the Fourier basis over the members make such a rotation without an N × N matrix.
    """
    count = A.shape[1]
    turns = uniform((len(A), (count - 1) // 2, 1), A, generator)
    # The mean's coefficient must stay real, and so must the last one where N is even.
    phases = math.tau * nn.functional.pad(turns, (0, 0, 1, 1 - count % 2))
    spectrum = torch.fft.rfft(A, dim=1) * torch.complex(phases.cos(), phases.sin())
    return torch.fft.irfft(spectrum, count, dim=1)


def _analyse(
    A: Tensor, Y: Tensor, innovation: Tensor, R: Tensor, observed: Tensor, blur: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Update the deviations A (..., N, n) of the state, given those of its images, Y (..., N, m).

    With S = YᵀY + R = UᵀU, R = VᵀV and W = U⁻ᵀYᵀA, the deviations A − Y(U + V)⁻¹W have the Kalman
    covariance AᵀA − WᵀW. Unlike an eigendecomposition, this has a gradient at repeated
    eigenvalues. Returns the mean's shift, the deviations, the whitened innovation and diag U, which
    is 0 for an exact reading whose deviations are only the rounding of values of size `blur`.
    """
    Y, noise = Y * observed.unsqueeze(-2), as_rows(R, observed)
    V = noise.rows
    if V is None:
        V = torch.diag_embed(colour(Y.new_ones(()), noise.variances.unsqueeze(-2)))
    root = noise.factor_with(Y, blur)
    U, repeated = with_unit_pivots(root), linalg.diagonal(root) == 0
    # Under a wide prior YᵀA would round away what a second sensor adds, so Y is whitened first.
    # The columns are then orthonormal but for rounding, and their own factor C takes that out.
    Z = solve_factor(U, torch.cat([Y, V.expand_as(U)], -2).mT, transposed=True)
    Z = Z * ~repeated.unsqueeze(-1)
    C = torch.linalg.cholesky_ex(Z @ Z.mT + torch.diag_embed(repeated), upper=True)[0]
    U, W = C @ U, solve_factor(C, Z[..., : Y.shape[-2]] @ A, transposed=True)
    shrunk = A - Y @ solve_factor(U + V, W)
    if not known_zero(noise.noiseless):
        known = noise.noiseless.any(-1, True) & (lengths(shrunk) <= rounding(lengths(A)))
        shrunk = torch.where(known.unsqueeze(-2), 0, shrunk)
    white = solve_factor(U, innovation.unsqueeze(-1), transposed=True)
    return (white.mT @ W).squeeze(-2), shrunk, white.squeeze(-1), linalg.diagonal(U) * ~repeated


def _analyse_locally(
    localisation: Localisation,
    A: Tensor,
    Y: Tensor,
    innovation: Tensor,
    R: Tensor,
    observed: Tensor,
    blur: Tensor,
) -> tuple[Tensor, Tensor]:
    """`_analyse` for all n components side by side, each with its own k observations."""
    near, taper = localisation.neighbours, localisation.weights.to(A.dtype).sqrt()
    shift, A = _analyse_one(
        A.mT.unsqueeze(-1),
        (Y[..., near] * taper).transpose(-3, -2),
        innovation[..., near] * taper,
        linalg.diagonal(R)[..., near].unsqueeze(-2),
        (observed[..., near] & (taper > 0)).to(A.dtype),
        blur[..., near] * taper,
    )
    return shift.squeeze(-1), A.squeeze(-1).mT


@compiler.routine(ranks=(2, 2, 1, 2, 1, 1))
def _analyse_one(
    A: Tensor, Y: Tensor, innovation: Tensor, R: Tensor, observed: Tensor, blur: Tensor
) -> tuple[Tensor, Tensor]:
    """Many small factorisations are slow in torch, so these are compiled."""
    return _analyse(A, Y, innovation, R, observed != 0, blur)[:2]
