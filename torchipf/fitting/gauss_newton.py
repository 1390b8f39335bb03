"""Maximising a score of many parameters: damped Gauss–Newton steps, as Levenberg and Marquardt's.

The curvature costs far more than a gradient does. So each step is followed by a few of L-BFGS, in
the coordinates that the damped curvature makes round. They also make up for its errors.

A network's weights are held near their start by a ridge, which is loosened step by step. Held-out
time steps say when to stop, and which weights to keep.
"""

import logging
import math
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchipf.fitting.information import Information, information, sample_size
from torchipf.fitting.likelihood import Array, Mask, Point, Score, flat
from torchipf.fitting.search import quasi_newton

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-3, 1e-14, 1e8
# A gradient costs about as much as so many columns of the Jacobian, for the same time steps.
_COLUMNS_FOR_A_GRADIENT, _QUASI_NEWTON_STEPS = 5, 10
# The most by which one step should change a logarithm.
_LOG_STEP = 2.0

# The ridge is the precision of a Gaussian prior around the starting weights. It starts at this
# over the square of the observed values for each weight, and falls by a factor in each step.
_RIDGE, _LOOSENING = 2.5e6, 2.0
_LEAST_RIDGE, _MOST_RIDGE = 1.0, 1e6
# The search ends if so many steps gain less on held-out data, in nats for each observed value.
# For a free run 0.01 is 1% of the RMSE.
_PATIENCE, _WORTH_IT = 6, 5e-3
# The nats that later weights must gain to be kept. On a short record a small gain is luck.
# The second is the most that is asked for each held-out value.
_MARGIN, _MOST_MARGIN = 30.0, 0.15
_LAST_STEPS = 3
_HELD_OUT_BLOCKS, _ONE_IN = 2, 5

log = logging.getLogger("torchipf")


class Search:
    """Gauss–Newton steps up a `score`, less a ridge on the `weights`, which mask its parameters.

    Attributes:
        x, height: the best vector so far, and its score, which for a network is the held-out one.
        finished: whether the search ended before its budget of runs did.
        curvature: the latest that was taken.
    """

    def __init__(self, score: Score, start: Point, weights: Mask, budget: int, seed: int) -> None:
        self.score, self.start, self.x = score, start, start.x
        self.weights = np.pad(weights, (0, len(start.x) - len(weights)))
        self.height, self.finished = -math.inf, False
        self.curvature: Information | None = None
        self.ridge, self._best_ridge, self._damping = 0.0, 0.0, _FIRST_DAMPING
        self._last_run, self._random = score.evaluations + budget, np.random.default_rng(seed)
        self._is_penalised = bool(weights.any()) and math.isfinite(self._penalty(start.x)[0])

    def at(self, x: Array, least: float = -math.inf) -> Point:
        return self._with_ridge(self._with_penalty(self.score.at(x, least)), self.ridge)

    @torch.enable_grad()
    def _penalty(self, x: Array) -> tuple[float, Array]:
        """The model's own, and its gradient."""
        self.score.move_to(x)
        penalty = self.score.filter.model.penalty(int(self.score.record.scored.sum()))
        return penalty.item(), self.score.gradient_of(penalty)

    def _with_penalty(self, point: Point) -> Point:
        if not (self._is_penalised and math.isfinite(point.value)):
            return point
        penalty, slope = self._penalty(point.x)
        gradient = point.gradient - np.pad(slope, (0, len(point.x) - len(slope)))
        return point._replace(value=point.value - penalty, gradient=gradient)

    def _curvature_at(self, point: Point) -> Information:
        """The penalty counts as half the square of one more residual."""
        found = information(self.score, point, self._random)
        if self._is_penalised and (penalty := self._penalty(point.x))[0] > 0:
            slope = torch.tensor(penalty[1] / math.sqrt(2 * penalty[0])).to(found.shared)
            found.shared.addr_(slope, slope)
        return found

    def _with_ridge(self, point: Point, ridge: float) -> Point:
        moved = self.weights * (point.x - self.start.x)
        value = point.value - ridge * float(moved @ moved) / 2
        return point._replace(value=value, gradient=point.gradient - ridge * moved)

    def _steps(self, point: Point) -> Iterator[tuple[Point, float]]:
        """Each step's point and gain, from a point of the score. The ridge may change meanwhile."""
        point, ridge = self._with_penalty(point), 0.0
        while self.score.evaluations < self._last_run and math.isfinite(point.value):
            point, ridge = self._with_ridge(point, self.ridge - ridge), self.ridge
            self.curvature, before = self._curvature_at(point), point
            point, basis = self._damped_step(point, self.curvature)
            if basis is not None and (count := self._quasi_newton_steps()):
                point = quasi_newton(self.at, point, basis, count)
            yield point, point.value - before.value

    def _quasi_newton_steps(self) -> int:
        """As many as cost about what the curvature does, if that is more than a few."""
        score = self.score
        cost = sample_size(score) * len(score.is_logarithm) / int(score.fitted.sum())
        count = min(int(cost / _COLUMNS_FOR_A_GRADIENT), _QUASI_NEWTON_STEPS)
        return count if count > 2 else 0

    def _damped_step(self, point: Point, curvature: Information) -> tuple[Point, Any]:
        """The damping rises until a step gains, and falls if it gains as foreseen."""
        count = len(self.score.is_logarithm)
        weights, diagonal = self.weights[:count], flat([curvature.shared.diagonal()])
        # Weights share one scale, or a unit that does nothing yet would be thrown far.
        scale = np.where(weights, diagonal[weights].mean() if weights.any() else 0, diagonal)
        brake = self.score.is_logarithm * np.abs(point.gradient[:count]) / _LOG_STEP
        growth = 4
        while self._damping < _MOST_DAMPING:
            extra = self.ridge * weights + brake + self._damping * scale + (scale + brake == 0)
            if (basis := _round_basis(curvature, extra, self._damping)) is not None:
                slope = basis.T @ point.gradient
                if (foreseen := float(slope @ slope) / 2) < 1e-9:
                    break
                moved = self.at(point.x + basis @ slope, point.value)
                if moved.value > point.value:
                    ratio = (moved.value - point.value) / foreseen
                    factor = 0.1 if ratio > 0.75 else 0.5 if ratio > 0.4 else 1
                    self._damping = max(self._damping * factor, _LEAST_DAMPING)
                    length = np.linalg.norm(basis.T @ moved.gradient)
                    return moved, basis * length if length else None
            self._damping, growth = self._damping * growth, 2 * growth
        self._damping = _FIRST_DAMPING
        return point, None

    def to_the_maximum(self, least_gain: float) -> None:
        for point, gain in self._steps(self.start):
            self.x, self.height = point.x, point.value
            log.debug("%.4f after %d runs", point.value, self.score.evaluations)
            if gain < least_gain:
                self.finished = True
                return

    def to_the_best_held_out(self) -> None:
        score = self.score
        fitted, held_out = (score.values_in(steps) for steps in (score.fitted, score.held_out))
        ridge = _RIDGE * (self.weights.sum() / fitted) ** 2
        self.ridge = self._best_ridge = float(np.clip(ridge, _LEAST_RIDGE, _MOST_RIDGE))
        self.height, margin = self.start.held_out, min(_MARGIN, _MOST_MARGIN * held_out)
        heights = [-math.inf] * _PATIENCE + [self.height]
        for point, _ in self._steps(self.start):
            if point.held_out > self.height + margin:
                self.x, self.height, self._best_ridge = point.x, point.held_out, self.ridge
            heights.append(self.height)
            scores = point.value / fitted, point.held_out / held_out, self.ridge, score.evaluations
            log.debug("%.4f, held out %.4f, with a ridge of %.3g after %d runs", *scores)
            # While the ridge is what holds the weights back, a lack of gain says nothing.
            is_free = self.ridge == _LEAST_RIDGE or point.held_out < self.height - 2 * margin
            if is_free and self.height < heights[-1 - _PATIENCE] + _WORTH_IT * held_out:
                self.finished = True
                return
            self.ridge = max(self.ridge / _LOOSENING, _LEAST_RIDGE)

    def with_all_the_data(self) -> None:
        """A few more steps at the chosen ridge, so that the held-out time steps count too."""
        self.score.held_out, self.ridge = torch.zeros_like(self.score.held_out), self._best_ridge
        self._last_run += 100 * _LAST_STEPS
        for point, _ in islice(self._steps(self.score.at(self.x)), _LAST_STEPS):
            self.x = point.x


def held_out_steps(scored: Tensor) -> Tensor:
    """One in five of the time steps, in a few blocks that are spread over the record."""
    place = scored.flatten().cumsum(0).view_as(scored) - 1
    block = place * (_HELD_OUT_BLOCKS * _ONE_IN) // scored.sum()
    # A sequence's first steps fix where it starts.
    is_early = scored.cumsum(1) <= (scored.sum(1, keepdim=True) // 8).clamp_max(50)
    return scored & (block % _ONE_IN == _ONE_IN // 2) & ~is_early


def _round_basis(curvature: Information, extra: Array, damping: float) -> Any:
    """B with BBᵀ the inverse of the damped curvature, as an operator, or None if there is none.

    Each sequence's own unknowns are eliminated first, which leaves the Schur complement.
    """
    from scipy.sparse.linalg import LinearOperator

    shared, mixed, own = (part.cpu().double() for part in curvature)
    solve = torch.linalg.solve_triangular
    own_root, failed = torch.linalg.cholesky_ex(own + damping * own.diagonal(0, 1, 2).diag_embed())
    coupling = solve(own_root, mixed, upper=False).flatten(0, 1)
    root, also = torch.linalg.cholesky_ex(
        shared + torch.tensor(extra).diag() - coupling.T @ coupling
    )
    if failed.any() or also or not root.isfinite().all():
        return None
    sizes, shape = [len(shared), len(coupling)], (*own.shape[:2], 1)

    def to_vector(z: Array) -> Array:
        first, rest = torch.tensor(z).view(-1, 1).split(sizes)
        first = solve(root.T, first, upper=True)
        return flat([first, solve(own_root.mT, (rest - coupling @ first).view(shape), upper=True)])

    def from_gradient(gradient: Array) -> Array:
        first, rest = torch.tensor(gradient).view(-1, 1).split(sizes)
        rest = solve(own_root, rest.view(shape), upper=False).reshape(-1, 1)
        return flat([solve(root, first - coupling.T @ rest, upper=False), rest])

    return LinearOperator((sum(sizes),) * 2, to_vector, from_gradient, dtype=np.float64)
