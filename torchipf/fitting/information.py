"""The curvature of a score as Gauss and Newton take it: the Fisher information Σₜ JₜᵀSₜ⁻¹Jₜ.

Jₜ is the derivative of the prediction of yₜ by the parameters, and Sₜ the covariance of its error.
A parameter that acts through the noise moves a filter's gain and S themselves, so its derivatives
are differences of runs of the filter. A sample of segments estimates the sum well enough, since the
gradient beside it is exact.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchipf.checks.arguments import Series
from torchipf.fitting.free_run import FreeRun, prior_of
from torchipf.fitting.likelihood import Array, Likelihood, Point, Score, allowed_to_fail
from torchipf.fitting.sensitivities import Path, reached_by_noise
from torchipf.linalg.factors import marginal_cholesky, solve_factor
from torchipf.model import Gaussian
from torchipf.model.tensors import select

# A sample has this many observed values for each parameter, or more while that is cheap.
_VALUES_FOR_EACH, _CHEAP = 30, 4e7
_SEGMENTS, _SHORTEST = 8, 32


class Information(NamedTuple):
    """Minus a Hessian, in the parameters and in what each sequence has of its own.

    Attributes:
        shared: (p, p). mixed: (batch, k, p). own: (batch, k, k).
    """

    shared: Tensor
    mixed: Tensor
    own: Tensor


def sample_size(score: Score) -> int:
    """The time steps from which the curvature is estimated."""
    count, size = len(score.is_logarithm), score.filter.model.degrees_of_freedom
    steps = int(score.fitted.sum())
    enough = _VALUES_FOR_EACH * count * steps / score.values_in(score.fitted)
    return min(math.ceil(max(enough, _CHEAP / (size**2 * max(count, 200)))), steps)


class Segments(NamedTuple):
    """A sample of a record. Each tensor has the segments first, and then any time steps.

    A time step's `weight` is the count of those that it stands for, or 0 if it is not fitted.
    """

    sequence: Tensor
    start: Tensor
    lengths: Tensor
    series: Series
    weight: Tensor

    @staticmethod
    def of(score: Score, random: np.random.Generator | None, every_start: bool) -> "Segments":
        """Without `random`, the whole record. `every_start` has each sequence's first segment."""
        series, fitted, steps = score.series, score.fitted, sample_size(score)
        batch, time = fitted.shape
        length = time
        if random is not None and steps < fitted.sum():
            parts = max(_SEGMENTS, 2 * batch) if every_start else _SEGMENTS
            length = min(max(int(steps / parts), _SHORTEST), time)

        counts = (
            nn.functional.pad(fitted, (0, -time % length)).view(batch, -1, length).sum(-1).cpu()
        )
        # A sequence's start has unknowns of its own, and a learnable prior acts only there.
        weights = torch.zeros(counts.shape, dtype=series.y.dtype)
        weights[: batch if every_start else 1, 0] = 1
        others = (counts * (weights == 0)).flatten().nonzero().flatten()
        wanted = max(math.ceil(steps / length) - int(weights.sum()), _SEGMENTS // 2)
        if random is not None and wanted < len(others):
            others = others[random.choice(len(others), wanted, replace=False)]
        weights.view(-1)[others] = float(counts[weights == 0].sum() / counts.view(-1)[others].sum())

        sequence, place = weights.nonzero().to(fitted.device).T
        times = place.unsqueeze(-1) * length + torch.arange(length, device=fitted.device)
        index = sequence.unsqueeze(-1), times.clamp_max(time - 1)
        active = times < time if series.active is None else (times < time) & series.active[index]
        y = select(active, series.y[index], series.y.new_full((), torch.nan))
        cut = Series(y, {name: u[index] for name, u in series.inputs.items()}, active)
        weight = weights[weights > 0].to(y).unsqueeze(-1) * (fitted[index] & active)
        return Segments(sequence, place * length, active.sum(1), cut, weight)


@torch.no_grad()
def information(score: Score, point: Point, random: np.random.Generator | None) -> Information:
    """At a point, from a sample of the record, or without `random` from all of it."""
    if isinstance(score, FreeRun):
        return _of_a_free_run(score, point.x, Segments.of(score, random, every_start=True))
    assert isinstance(score, Likelihood)
    return _of_a_filter(score, point, Segments.of(score, random, every_start=False))


def _of_a_free_run(score: FreeRun, x: Array, sample: Segments) -> Information:
    states, errors = score.run(x, score.starts(x))
    times = sample.start.unsqueeze(-1) + torch.arange(sample.weight.shape[1]).to(sample.start)
    before = states[sample.sequence.unsqueeze(-1), times.clamp_max(states.shape[1] - 1)]
    path = Path(score.model, before, sample.series, score.parameters)
    variance, _ = score.variances(errors, score.fitted)
    scale = (sample.weight.unsqueeze(-1) * path.observed / variance).sqrt()

    # The first columns are those of the start, which only a sequence's first segment feels.
    is_first, root = sample.start == 0, score.prior.root
    size, count = root.shape[-1], len(score.is_logarithm)
    s = torch.cat([root.mT, score.start_slopes().expand(len(root), -1, -1)], -1)
    s = s[sample.sequence] * is_first[:, None, None]
    shared, own = s.new_zeros(count, count), torch.zeros_like(s)
    for span, J in path.derivatives(s, score.parameters, None, score.progress.check):
        J = (J * scale[:, span, :, None]).flatten(1, 2).nan_to_num(0, 0, 0)
        own += J[..., :size].mT @ J
        shared += _gram(J[..., size:])
    own = own[is_first]
    return Information(shared, own[..., size:], own[..., :size] + torch.eye(size).to(own))


def _of_a_filter(score: Likelihood, point: Point, sample: Segments) -> Information:
    model, filtered = score.filter.model, _filtering(score, point.x, sample)
    before, P, predicted = filtered()
    through_noise = reached_by_noise(model, before[:, 0], sample.series[0])
    direct = [p for p in score.parameters if id(p) not in through_noise]
    path = Path(model, before, sample.series, direct)
    P, S = path.covariances(P)
    U, scale = marginal_cholesky(S, path.observed), sample.weight.sqrt()[..., None, None]

    def white(columns: Tensor, span: slice = slice(None)) -> Tensor:
        return solve_factor(U[:, span], columns * path.observed[:, span, :, None], transposed=True)

    # An entry without a gradient, such as one above a triangle, needs no run.
    is_direct = score.entries_of(path.parameters)
    indirect = np.flatnonzero(~is_direct & (point.gradient != 0))
    means, spreads = (x.new_zeros(*x.shape, len(indirect)) for x in (S[..., 0], S))
    for column, entry in enumerate(indirect):
        score.progress.check()
        x, size = point.x.copy(), 1.0 if score.is_logarithm[entry] else abs(point.x[entry]) or 1.0
        x[entry] += (step := torch.finfo(S.dtype).eps ** (1 / 3) * size)
        score.move_to(x)
        with allowed_to_fail():
            _, moved, other = filtered()
            means[..., column] = model.view.observation.space.minus(other, predicted) / step
            spreads[..., column] = white(white(path.covariances(moved)[1] - S).mT) / step
    score.move_to(point.x)

    order = torch.tensor(np.concatenate([np.flatnonzero(is_direct), indirect]), device=S.device)
    gram, count = S.new_zeros(len(order), len(order)), int(is_direct.sum())
    s, gain = S.new_zeros(len(S), P.shape[-1], count), solve_factor(U, white(path.H @ P)).mT
    for span, J in path.derivatives(s, path.parameters, gain, score.progress.check):
        gram += _gram(white(torch.cat([J, means[:, span]], -1), span) * scale[:, span])
    # A Gaussian's information on its covariance is tr(S⁻¹·∂S·S⁻¹·∂S) / 2.
    gram[count:, count:] += _gram(spreads * scale.unsqueeze(-1)) / 2
    shared = S.new_zeros(len(point.x), len(point.x))
    shared[order.unsqueeze(-1), order] = gram
    return Information(shared, S.new_zeros(0, 0, len(shared)), S.new_zeros(0, 0, 0))


def _filtering(score: Likelihood, x: Array, sample: Segments) -> Callable[[], list[Tensor]]:
    """A run of the filter over the sample, from its estimates at x, at the present parameters.

    That gives the means and the covariances before each time step, and the predictions of y.
    """
    (mean, variance), series = score.estimates(x), sample.series
    earlier = sample.sequence, (sample.start - 1).clamp_min(0)
    estimate = Gaussian.of(mean[earlier], variance[earlier].sqrt().diag_embed())

    def run() -> list[Tensor]:
        prior = prior_of(score.filter.model, score.record).map(lambda part: part[sample.sequence])
        start = prior.map(partial(select, sample.start == 0), estimate)
        result = score.filter(
            series.y, series.inputs, sample.lengths, state=start, return_covariance=True
        )
        pairs = (start.mean, result.mean), (start.covariance, result.covariance)
        before = [torch.cat([first.unsqueeze(1), rest[:, :-1]], 1) for first, rest in pairs]
        return [*before, result.predicted_observation]

    return run


def _gram(columns: Tensor) -> Tensor:
    """Of (..., p). A segment that has diverged does not count."""
    rows = columns.flatten(0, -2).nan_to_num(0, 0, 0)
    return rows.T @ rows
