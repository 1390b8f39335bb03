"""A stable linear model from inputs and outputs alone, by subspace identification.

All that the past says about the future passes through the state. So future outputs are regressed
on the past and on the future inputs, and the main directions of the past's part are the states.
Least squares then gives the matrices. Smooth inputs make that regression ill-posed, so several
horizons and ridges are tried, and the model that forecasts best is kept.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_HORIZON, _MOST_REGRESSORS, _MOST_WINDOWS = 32, 600, 20_000
_WINDOWS_FOR_EACH_REGRESSOR = 5
# Relative to the mean square of a standardised column. The first only breaks ties.
_RIDGES = 1e-10, 1e-6, 1e-4, 1e-2
# Candidates are compared on this many forecasts, over at most this many horizons.
_FORECASTS, _AHEAD = 1000, 4
# Of those within 5% of the best one's RMSE, the one with the largest ridge is kept.
_AS_GOOD = 0.1
_LARGEST_POLE, _LEAST_RELEVANCE = 0.999, 0.003
# A state that the data leave no use for decays by this factor, and no noise starts below this.
_IDLE_POLE, _LEAST_VARIANCE = 0.5, 1e-8


class LinearModel(NamedTuple):
    """xₜ = `dynamics`·[xₜ₋₁, uₜ, 1] + wₜ and yₜ = `observation`·[xₜ, uₜ, 1] + vₜ.

    Each state has about the variance 1. The noises are given by their variances.
    """

    dynamics: Tensor
    observation: Tensor
    process_variance: Tensor
    observation_variance: Tensor


def identify(y: Tensor, u: Tensor, lengths: Tensor, states: int) -> LinearModel:
    """From standardised y (batch, time, m), in which NaN marks a gap, and u (batch, time, k)."""
    horizons = _horizons(lengths, y.shape[-1], u.shape[-1], states)
    present = horizons[-1]
    future = max(min(_AHEAD * present, int(lengths.median()) // 4), present + 1)
    windows = _windows(y, u, lengths, present + future)
    some = [x[:: math.ceil(len(x) / _FORECASTS)] for x in windows]
    relevance, candidates = _relevance(windows[0][:, present], windows[1][:, : present + 1]), []
    for horizon in horizons:
        y, u, observed = (x[:, present - horizon : present + horizon + 1] for x in windows)
        for ridge, to_state in zip(_RIDGES, _state_maps(y, u, states, relevance), strict=True):
            model = _by_least_squares(y, u, observed, to_state)
            start = _past(some[0], some[1], present, horizon) @ to_state
            errors = _forecast_errors(model, start, *[x[:, present:] for x in some])
            error = float((errors @ relevance / relevance.sum()).nan_to_num(math.inf))
            candidates.append((-ridge, error, model))
    # With too little ridge, states go to ringing modes that the inputs never excite.
    limit = min(error for _, error, _ in candidates) + _AS_GOOD
    return min((each for each in candidates if each[1] <= limit), key=lambda each: each[:2])[2]


def _by_least_squares(y: Tensor, u: Tensor, observed: Tensor, to_state: Tensor) -> LinearModel:
    """From windows of the past, the present time step and the future."""
    horizon, states = y.shape[1] // 2, to_state.shape[1]
    before, after = (_past(y, u, horizon + k, horizon) @ to_state for k in (0, 1))
    now, one = u[:, horizon], u.new_ones(len(u), 1)
    regressors = torch.cat([before, now, one], 1)
    dynamics = _regression(regressors, after)
    idle = (before == 0).all(0)
    A = _stable(dynamics[:, :states]) + torch.diag(_IDLE_POLE * idle)
    B = _regression(regressors[:, states:], after - before @ A.T)
    predicted = regressors @ (dynamics := torch.cat([A, B], 1)).T
    # `after` has seen yₜ itself, and would explain even its noise.
    regressors = torch.cat([predicted, now, one], 1)
    rows, variances = [], []
    for present, known in zip(y[:, horizon].T, observed[:, horizon].T, strict=True):
        known = known if known.sum() > regressors.shape[1] else torch.ones_like(known)
        rows.append(_regression(regressors[known], present[known, None], ridge=1e-6)[0])
        variances.append((present - regressors @ rows[-1])[known].square().mean())
    process = (after - predicted).square().mean(0) + (1 - _IDLE_POLE**2) * idle
    noises = (each.clamp_min(_LEAST_VARIANCE) for each in (process, torch.stack(variances)))
    return LinearModel(dynamics, torch.stack(rows), *noises)


def _relevance(y: Tensor, u: Tensor) -> Tensor:
    """How much each output (windows, m) counts, by what the inputs (windows, time, k) explain.

    One that answers them only nonlinearly, as a square does, would draw states to its own past that
    the system's modes need.
    """
    regressors = torch.cat([u.flatten(1), u.new_ones(len(u), 1)], 1)
    residuals = y - regressors @ _regression(regressors, y, _RIDGES[1]).T
    left = residuals.square().sum(0) / max(len(y) - regressors.shape[1], 1)
    explained = (1 - left / y.var(0, correction=0)).nan_to_num(0).clamp_min(0) + _LEAST_RELEVANCE
    return explained / explained.max()


def _forecast_errors(
    model: LinearModel, x: Tensor, y: Tensor, u: Tensor, observed: Tensor
) -> Tensor:
    """For each output, the mean over the steps ahead of the logarithm of the mean squared error."""
    predictions = []
    for now in torch.cat([u, torch.ones_like(y[..., :1])], -1).unbind(1):
        x = torch.cat([x, now], 1) @ model.dynamics.T
        predictions.append(torch.cat([x, now], 1) @ model.observation.T)
    errors = ((torch.stack(predictions, 1) - y).square() * observed).mean(0)
    return (errors + _LEAST_VARIANCE).log().mean(0)


def _horizons(lengths: Tensor, outputs: int, inputs: int, states: int) -> list[int]:
    """From the shortest that can hold the states, to the longest that the data support."""
    longest = (int(lengths.max()) - 1) // 2
    if longest < 1:
        raise ValueError("y has no sequence of three time steps, so it shows no dynamics")
    found = [min(math.ceil(states / outputs), longest)]
    while (horizon := min(2 * found[-1], _HORIZON, longest)) > found[-1]:
        windows = int((lengths - 2 * horizon).clamp_min(0).sum())
        most = min(_MOST_REGRESSORS, windows // _WINDOWS_FOR_EACH_REGRESSOR)
        if horizon * (outputs + 2 * inputs) > most:
            break
        found.append(horizon)
    return found


def _windows(y: Tensor, u: Tensor, lengths: Tensor, length: int) -> tuple[Tensor, Tensor, Tensor]:
    """Those of y with its gaps filled, of u, and of what is observed: each (windows, length, ·)."""
    fits = torch.arange(y.shape[1]) + length <= lengths.unsqueeze(-1)
    sequence, start = fits.nonzero()[:: math.ceil(int(fits.sum()) / _MOST_WINDOWS)].T
    index = sequence.unsqueeze(-1), start.unsqueeze(-1) + torch.arange(length)
    observed = ~y.isnan()[index]
    # A window within a long gap would hold nothing but the line that fills it.
    fraction = observed.double().mean((1, 2))
    kept = fraction >= 0.8 * fraction.quantile(0.9)
    return _interpolated(y)[index][kept], u[index][kept], observed[kept]


def _interpolated(y: Tensor) -> Tensor:
    filled, steps = y.nan_to_num(0), np.arange(y.shape[1])
    for sequence, component in (y.isnan().any(1) & ~y.isnan().all(1)).nonzero().tolist():
        values = y[sequence, :, component].numpy()
        known = ~np.isnan(values)
        filled[sequence, :, component] = torch.tensor(np.interp(steps, steps[known], values[known]))
    return filled


def _past(y: Tensor, u: Tensor, present: int, horizon: int) -> Tensor:
    return torch.cat([x[:, present - horizon : present].flatten(1) for x in (y, u)], 1)


def _state_maps(y: Tensor, u: Tensor, states: int, relevance: Tensor) -> Iterator[Tensor]:
    """For each ridge, the matrix from a window's past to its state."""
    horizon = y.shape[1] // 2
    past = _past(y, u, horizon, horizon)
    regressors = torch.cat([past, u[:, horizon:-1].flatten(1), u.new_ones(len(u), 1)], 1)
    gram, size = regressors.T @ regressors / len(u), past.shape[1]
    products = regressors.T @ (y[:, horizon:-1] * relevance.sqrt()).flatten(1) / len(u)
    for ridge in _RIDGES:
        weights = torch.linalg.solve(gram + ridge * torch.eye(len(gram)).to(gram), products)[:size]
        variances, directions = torch.linalg.eigh(weights.T @ gram[:size, :size] @ weights)
        variances, directions = variances.flip(0)[:states], directions.flip(1)[:, :states]
        scales = torch.where(
            variances > _RIDGES[0] * variances[0].clamp_min(1), variances.rsqrt(), 0
        )
        yield torch.nn.functional.pad(weights @ directions * scales, (0, states - len(scales)))


def _regression(regressors: Tensor, targets: Tensor, ridge: float = _RIDGES[0]) -> Tensor:
    """The matrix W of least squares, with targets ≈ regressors·Wᵀ."""
    gram = regressors.T @ regressors
    gram.diagonal().add_(ridge * len(regressors))
    return torch.linalg.solve(gram, regressors.T @ targets).T


def _stable(A: Tensor) -> Tensor:
    """With each pole outside the unit circle reflected into it."""
    poles, vectors = torch.linalg.eig(A)
    size = poles.abs()
    if size.max() <= _LARGEST_POLE:
        return A
    inside = torch.where(size > _LARGEST_POLE, (1 / size).clamp_max(_LARGEST_POLE) / size, 1)
    moved = (vectors * (poles * inside) @ torch.linalg.pinv(vectors)).real
    # Poles that coincide have no basis of eigenvectors.
    return moved if torch.linalg.eigvals(moved).abs().max() < 1 else A * inside.min()
