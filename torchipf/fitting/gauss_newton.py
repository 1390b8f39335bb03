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

from torchipf.fitting.information import Information, information
from torchipf.fitting.likelihood import Array, Point, Score, flat
from torchipf.fitting.search import quasi_newton

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-3, 1e-14, 1e8
_QUASI_NEWTON_STEPS = 10
# The most by which one step should change a logarithm.
_LOG_STEP = 2.0

# The ridge is the precision of a Gaussian prior around the starting weights. It starts at this
# over the square of the observed values for each weight, and falls by a factor in each step.
_RIDGE, _RIDGES, _LOOSENING = 2.5e6, (1.0, 1e6), 2.0
# The search ends if so many steps gain less on held-out data, in nats for each observed value.
# For a free run 0.01 is 1% of the RMSE.
_PATIENCE, _WORTH_IT = 8, 3e-3
_LAST_STEPS = 3
_HELD_OUT_BLOCKS, _ONE_IN = 4, 5

log = logging.getLogger("torchipf")


class Search:
    """Gauss–Newton steps up a `score`, less a ridge on the `weights`, which mask its parameters.

    Attributes:
        x, height: the best vector so far, and its score, which for a network is the held-out one.
        finished: whether the search ended before its budget of runs did.
        curvature: the latest that was taken.
    """

    def __init__(self, score: Score, x: Array, weights: Array, budget: int, seed: int) -> None:
        self.score, self.x, self.origin = score, x, x
        self.weights = np.pad(weights, (0, len(x) - len(weights)))
        self.height, self.finished = -math.inf, False
        self.curvature: Information | None = None
        self.ridge, self._best_ridge, self._damping = 0.0, 0.0, _FIRST_DAMPING
        self._last_run, self._random = score.evaluations + budget, np.random.default_rng(seed)

    def at(self, x: Array) -> Point:
        return self._with_ridge(self.score.at(x), self.ridge)

    def _with_ridge(self, point: Point, ridge: float) -> Point:
        moved = self.weights * (point.x - self.origin)
        value = point.value - ridge * float(moved @ moved) / 2
        return point._replace(value=value, gradient=point.gradient - ridge * moved)

    def _steps(self) -> Iterator[tuple[Point, float]]:
        """Each step's point and gain, while the budget lasts. The ridge may change between them."""
        point, ridge = self.at(self.x), self.ridge
        while self.score.evaluations < self._last_run and math.isfinite(point.value):
            point, ridge = self._with_ridge(point, self.ridge - ridge), self.ridge
            self.curvature, before = information(self.score, point, self._random), point
            point, basis = self._damped_step(point, self.curvature)
            if basis is not None and (count := self._quasi_newton_steps(self.curvature)):
                point = quasi_newton(self.at, point, basis, count)
            yield point, point.value - before.value

    def _quasi_newton_steps(self, curvature: Information) -> int:
        return _QUASI_NEWTON_STEPS

    def _damped_step(self, point: Point, curvature: Information) -> tuple[Point, Any]:
        """The damping rises until a step gains, and falls if it gains as foreseen."""
        count = len(self.score.is_logarithm)
        weights, diagonal = self.weights[:count], flat([curvature.shared.diagonal()])
        # Weights share one scale, or a unit that does nothing yet would be thrown far.
        scale = np.where(weights, diagonal[weights].mean() if weights.any() else 0, diagonal)
        brake = self.score.is_logarithm * np.abs(point.gradient[:count]) / _LOG_STEP
        while self._damping < _MOST_DAMPING:
            extra = self.ridge * weights + brake + self._damping * scale + (scale + brake == 0)
            if (basis := _round_basis(curvature, extra, self._damping)) is not None:
                slope = basis.T @ point.gradient
                if (foreseen := float(slope @ slope) / 2) < 1e-9:
                    break
                moved = self.at(point.x + basis @ slope)
                if moved.value > point.value:
                    ratio = (moved.value - point.value) / foreseen
                    factor = 0.1 if ratio > 0.75 else 0.5 if ratio > 0.4 else 1
                    self._damping = max(self._damping * factor, _LEAST_DAMPING)
                    length = np.linalg.norm(basis.T @ moved.gradient)
                    return moved, basis * length if length else None
            self._damping *= 4
        self._damping = _FIRST_DAMPING
        return point, None

    def to_the_maximum(self, least_gain: float) -> None:
        for point, gain in self._steps():
            self.x, self.height = point.x, point.value
            log.debug("%.4f after %d runs", point.value, self.score.evaluations)
            if gain < least_gain:
                self.finished = True
                return

    def to_the_best_held_out(self) -> None:
        score = self.score
        fitted, held_out = (values_in(score, steps) for steps in (score.fitted, score.held_out))
        ridge = _RIDGE * (self.weights.sum() / fitted) ** 2
        self.ridge = self._best_ridge = float(np.clip(ridge, *_RIDGES))
        self.height = self.at(self.x).held_out
        heights = [self.height]
        for point, _ in self._steps():
            if point.held_out > self.height:
                self.x, self.height, self._best_ridge = point.x, point.held_out, self.ridge
            heights.append(self.height)
            log.debug(
                "%d: %.4f, held out %.4f, ridge %g, damping %.1g, %d runs",
                len(heights),
                point.value / fitted,
                point.held_out / held_out,
                self.ridge,
                self._damping,
                score.evaluations,
            )
            if (
                len(heights) > _PATIENCE
                and self.height < heights[-1 - _PATIENCE] + _WORTH_IT * held_out
            ):
                self.finished = True
                return
            self.ridge = max(self.ridge / _LOOSENING, _RIDGES[0])

    def with_all_the_data(self) -> None:
        """A few more steps at the chosen ridge, so that the held-out time steps count too."""
        self.score.held_out, self.ridge = torch.zeros_like(self.score.held_out), self._best_ridge
        self._last_run += 100 * _LAST_STEPS
        for point, _ in islice(self._steps(), _LAST_STEPS):
            self.x = point.x


def values_in(score: Score, steps: Tensor) -> int:
    return max(int((~score.record.y[steps].isnan()).sum()), 1)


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
