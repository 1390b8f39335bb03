"""Standard errors from the curvature of the log-likelihood at its maximum.

The curvature comes from finite differences, from regression where the likelihood is noisy, or
from a Gauss–Newton search, which has it already.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from torchipf.fitting.likelihood import Array, Likelihood, Score
from torchipf.fitting.parameters import learned_tensors
from torchipf.fitting.search import SearchResult

# In standard errors: the step of the differences, and how far from the maximum a fit may end.
_STEP, _NEAR = 0.01, 0.1
# Kinks, such as those of `huber`, make the Hessian asymmetric. A wider step averages over them.
_ASYMMETRY, _WIDE_STEP = 0.01, 0.5
# How near a particle filter must end, and how far a sample of its points may move or widen.
_ROUGHLY_NEAR, _LARGEST_CHANGE = 0.5, 3.0
_MOST_SAMPLES, _LEAST_POINTS, _POINTS_FOR_EACH = 5, 200, 5
# A direction is flat if its curvature is this fraction of that along single parameters, or less.
_FLAT = 1e-6
# A positive parameter is at zero if dividing it by e¹⁰ costs fewer nats than this.
_NO_COST = 0.01
# Or, where only the information is at hand, if its logarithm has this standard error.
_NO_EFFECT = 10.0


class Curvature(NamedTuple):
    """The inverse of the observed information at x, and what had to be left out of it."""

    x: Array
    factor: Array
    """(parameters, k), whose product with its transpose is the covariance."""
    flat: Array
    """(parameters, j), the directions that the data do not determine, in like lengths."""
    vanished: Array
    """(parameters,), 1 for the logarithms of what went to zero."""
    is_maximum: bool


def curvature_at(likelihood: Likelihood, search: SearchResult, is_random: bool) -> Curvature:
    x, units = search.point.x, search.scales.units
    vanished = _vanished(likelihood, x, units)
    idle = np.eye(len(x))[:, units == 0]
    basis = np.diag(units)[:, (units > 0) & ~vanished]
    if is_random:
        (x, factor, is_maximum), flat = _by_regression(likelihood, x, basis), basis[:, :0]
    else:
        factor, flat, is_concave = _inverted(_information(likelihood, x, basis), basis)
        is_maximum = is_concave and _length(factor.T @ search.point.gradient) < _NEAR
    return Curvature(x, factor, np.hstack([idle, flat]), vanished.astype(float), is_maximum)


def curvature_from(score: Score, x: Array, information: Array | None) -> Curvature:
    """From Gauss and Newton's `information` on the parameters. Without it, errors are NaN."""
    count = len(score.is_logarithm)
    x, vanished = x[:count], np.zeros(count, dtype=bool)
    if information is None:
        return Curvature(
            x, np.full((count, 1), np.nan), np.zeros((count, 0)), vanished.astype(float), False
        )
    diagonal = information.diagonal()
    units = np.divide(1, np.sqrt(diagonal), out=np.zeros(count), where=diagonal > 0)
    vanished = score.is_logarithm & (units > _NO_EFFECT)
    basis = np.diag(units)[:, (units > 0) & ~vanished]
    factor, flat, _ = _inverted(basis.T @ information @ basis, basis)
    return Curvature(
        x, factor, np.hstack([np.eye(count)[:, units == 0], flat]), vanished.astype(float), True
    )


@torch.enable_grad()
def estimates_with_errors(likelihood: Score, curvature: Curvature) -> dict[str, Any]:
    """The values as they are printed, with the covariance carried into their units."""
    likelihood.move_to(curvature.x)
    shown = learned_tensors(likelihood.filter.model)
    names = list(shown)
    jacobian = np.array([likelihood.gradient_of(value) for value in shown.values()])
    jacobian = jacobian.reshape(len(names), len(curvature.x))
    factor = jacobian @ curvature.factor
    errors = np.linalg.norm(factor, axis=1)
    vanished = (np.abs(jacobian) @ curvature.vanished > 0) & (errors == 0)
    # Rounding leaves a little of every parameter in a flat direction.
    undetermined = np.linalg.norm(jacobian @ curvature.flat, axis=1) > 0.01 * errors
    errors = np.where(vanished, np.nan, np.where(undetermined, np.inf, errors))
    with np.errstate(invalid="ignore"):
        factor /= np.where(undetermined, np.nan, errors)[:, None]

    def named(values: Array) -> dict[str, float]:
        return dict(zip(names, values.tolist(), strict=True))

    return {
        "values": {name: value.item() for name, value in shown.items()},
        "standard_errors": named(errors),
        "correlations": dict(zip(names, map(named, factor @ factor.T), strict=True)),
        "undetermined": [names[i] for i in np.flatnonzero(undetermined & ~vanished)],
        "vanished": [names[i] for i in np.flatnonzero(vanished)],
    }


def _vanished(likelihood: Likelihood, x: Array, units: Array) -> NDArray[np.bool_]:
    found = likelihood.is_logarithm & (units > 0.1)
    for index in np.flatnonzero(found):
        lower = x - 10 * (np.arange(len(x)) == index)
        found[index] = likelihood.terms(lower).sum() > likelihood.terms(x).sum() - _NO_COST
    return found


def _by_regression(likelihood: Likelihood, x: Array, basis: Array) -> tuple[Array, Array, bool]:
    """For a noisy likelihood: fit a quadratic to a sample of points, and resample to match it.

    Returns its maximum, a factor of the inverse of its curvature, and whether those converged.
    """
    random, size = np.random.default_rng(0), basis.shape[1]
    first, second = np.triu_indices(size)
    count = max(_LEAST_POINTS, _POINTS_FOR_EACH * (1 + size + len(first)))
    for sample in range(_MOST_SAMPLES):
        z = random.standard_normal((count, size))
        draws = enumerate(x + z @ basis.T, start=sample * count)
        heights = np.array([likelihood.terms(point, draw).sum() for draw, point in draws])
        design = np.hstack([np.ones((count, 1)), z, z[:, first] * z[:, second]])
        finite = np.isfinite(heights)
        fitted = np.linalg.lstsq(design[finite], heights[finite])[0]
        upper = np.zeros((size, size))
        upper[first, second] = fitted[1 + size :]
        values, vectors = np.linalg.eigh(-upper - upper.T)
        rescaling = vectors / np.sqrt(values.clip(1 / _LARGEST_CHANGE**2))
        step, basis = rescaling.T @ fitted[1 : 1 + size], basis @ rescaling
        moved = x + basis @ step / max(1, _length(step) / _LARGEST_CHANGE)
        x = moved if np.isfinite(likelihood.terms(moved).sum()) else x
        if _length(step) < _ROUGHLY_NEAR and ((values > 0.5) & (values < 2)).all():
            return x, basis, True
    return x, basis, False


def _information(likelihood: Likelihood, x: Array, basis: Array) -> Array:
    """Minus the Hessian along the columns of `basis`, and NaN where the model fails nearby."""
    for step in (_STEP, _WIDE_STEP):
        differences = np.zeros_like(basis)
        for i, move in enumerate(step * basis.T):
            behind, ahead = likelihood.at(x - move), likelihood.at(x + move)
            differences[:, i] = (behind.gradient - ahead.gradient) / (2 * step)
        information = basis.T @ differences
        if not (np.abs(information - information.T) > _ASYMMETRY).any():
            break
    return information


def _inverted(information: Array, basis: Array) -> tuple[Array, Array, bool]:
    """A factor of the inverse, the flat directions, and whether the likelihood is concave."""
    is_finite = bool(np.isfinite(information).all())
    information = np.where(np.isfinite(information + information.T), information, 0)
    values, vectors = np.linalg.eigh((information + information.T) / 2)
    directions, curved = basis @ vectors, np.abs(values) > _FLAT
    factor = directions[:, curved] / np.sqrt(np.abs(values[curved]))
    return factor, directions[:, ~curved], is_finite and bool((values[curved] > 0).all())


def _length(step: Array) -> float:
    """The root mean square of a step's components."""
    return float(np.linalg.norm(step) / np.sqrt(max(len(step), 1)))
