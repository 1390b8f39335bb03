"""Climbing the likelihood: rounds of SciPy's L-BFGS, each in freshly measured coordinates."""

import itertools
import logging
import math
from typing import NamedTuple

import numpy as np

from torchipf.fitting import scales
from torchipf.fitting.likelihood import Array, Likelihood, Point

# A round that gains fewer nats than this is the last. A standard error is worth half a nat.
_SETTLED = 1e-3
# After one that gains fewer than this, the search looks for a higher hill further away.
_SLOW = 5.0
# Scales go stale fastest at first, so rounds start short and grow.
_FIRST_ITERATIONS, _GROWTH, _MEMORY = 20, 1.5, 100

log = logging.getLogger("torchipf")


class Summit(NamedTuple):
    """Where a search ended, the scales there, and whether it ended before its budget did."""

    point: Point
    scales: scales.Scales
    settled: bool


def climb(likelihood: Likelihood, point: Point, budget: int, is_random: bool) -> Summit:
    """Search from a point, for about `budget` runs of the filter."""
    last, steps = likelihood.evaluations + budget, None
    iterations = _FIRST_ITERATIONS + len(point.x)
    while True:
        before = point.value
        noise = _noise(likelihood, point.x) if is_random else 0.0
        found = scales.measure(likelihood, point.x, steps, noise)
        point = max(point, likelihood.at(found.best), key=lambda each: each.value)
        if found.basis.size:
            allowed = min(iterations, max(last - likelihood.evaluations, 1))
            point = _round(likelihood, point, found.basis, allowed)
        iterations = int(_GROWTH * iterations)
        if point.value - before < _SLOW:
            point = _leap(likelihood, point, margin=1 + noise)
        log.debug("log-likelihood %.4f after %d runs", point.value, likelihood.evaluations)
        steps, settled = found.steps, point.value - before < max(_SETTLED, noise)
        if settled or likelihood.evaluations >= last:
            return Summit(point, found, settled)


def _noise(likelihood: Likelihood, x: Array) -> float:
    """How much other draws change the terms of the likelihood."""
    return float(np.nan_to_num(np.linalg.norm(likelihood.terms(x, 1) - likelihood.terms(x))))


def _leap(likelihood: Likelihood, point: Point, margin: float) -> Point:
    """Halve and double each parameter in turn, which steps over ripples that stop a gradient."""
    x, height = point.x, point.value
    for index, factor in itertools.product(range(len(x)), (0.5, 2.0)):
        moved = x.copy()
        is_logarithm = likelihood.is_logarithm[index]
        moved[index] = x[index] + math.log(factor) if is_logarithm else x[index] * factor
        if (value := likelihood.terms(moved).sum()) > height + margin:
            x, height = moved, value
    return point if x is point.x else max(point, likelihood.at(x), key=lambda each: each.value)


def _round(likelihood: Likelihood, origin: Point, basis: Array, iterations: int) -> Point:
    """The best point of a run of L-BFGS along the columns of `basis`."""
    from scipy.optimize import minimize  # It takes a third of a second to import.

    best = origin

    def loss(z: Array) -> tuple[float, Array]:
        nonlocal best
        point = likelihood.at(origin.x + basis @ z) if z.any() else origin
        if not math.isfinite(point.value):
            point = _wall(best, point.x)
        elif point.value > best.value:
            best = point
        return origin.value - point.value, -basis.T @ point.gradient

    options = {"maxiter": iterations, "maxcor": _MEMORY, "maxls": 12, "ftol": 1e-9, "gtol": 1e-5}
    minimize(loss, np.zeros(basis.shape[1]), jac=True, method="L-BFGS-B", options=options)
    return best


def _wall(best: Point, x: Array) -> Point:
    """A stand-in for a failed point: on a parabola that peaks a quarter of the way there."""
    return Point(x, best.value - abs(float(best.gradient @ (x - best.x))), -3 * best.gradient)
