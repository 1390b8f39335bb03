"""Maximising the likelihood: rounds of SciPy's L-BFGS, each in freshly scaled coordinates.

A parameter's scale is how far it must move to change the likelihood, so its unit does not matter.
"""

import itertools
import logging
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchipf.fitting.likelihood import Array, Likelihood, Point

# A round that gains fewer nats than this is the last. A standard error is worth half a nat.
_LEAST_GAIN = 1e-3
# After one that gains fewer than this, the search looks for a higher maximum further away.
_SLOW = 5.0
# Scales go stale fastest at first, so rounds start short and grow.
_FIRST_ITERATIONS, _GROWTH, _MEMORY = 20, 1.5, 100

# A probe aims to change the terms of the log-likelihood by this much, in their Euclidean norm.
# Near the maximum that is a step of so many standard errors.
_CHANGE = 0.1
# Far from it the terms are huge, and a change must be these fractions of their spread and size.
_OF_SPREAD, _OF_SIZE = 1e-4, 1e-9
_TOLERANCE, _MOST_TRIES, _LARGEST_FACTOR = 4.0, 12, 1e3
# Keeps directions that the data do not determine from being scaled up without end.
_DAMPING = 1e-6

log = logging.getLogger("torchipf")


class Scales(NamedTuple):
    """What probes along each parameter found."""

    steps: Array
    """The steps that were taken."""
    units: Array
    """About a standard error, were the other parameters known. 0 where there is no effect."""
    basis: Array
    """Directions of about equal curvature, as columns, from the outer product of gradients."""
    best: Array
    """The highest point met. A probe can cross a plateau, such as that of a variance near zero."""


class SearchResult(NamedTuple):
    """Where a search ended, the scales there, and whether it ended before its budget did."""

    point: Point
    scales: Scales
    finished: bool


def maximise(likelihood: Likelihood, point: Point, budget: int, is_random: bool) -> SearchResult:
    """Search from a point, for about `budget` runs of the filter."""
    last, steps = likelihood.evaluations + budget, None
    iterations = _FIRST_ITERATIONS + len(point.x)
    while True:
        before = point.value
        noise = _noise(likelihood, point.x) if is_random else 0.0
        found = _measure_scales(likelihood, point.x, steps, noise)
        point = max(point, likelihood.at(found.best), key=lambda each: each.value)
        if found.basis.size:
            allowed = min(iterations, max(last - likelihood.evaluations, 1))
            point = quasi_newton(likelihood.at, point, found.basis, allowed)
        iterations = int(_GROWTH * iterations)
        if point.value - before < _SLOW:
            point = _halve_and_double(likelihood, point, margin=1 + noise)
        log.debug("log-likelihood %.4f after %d runs", point.value, likelihood.evaluations)
        steps, finished = found.steps, point.value - before < max(_LEAST_GAIN, noise)
        if finished or likelihood.evaluations >= last:
            return SearchResult(point, found, finished)


def _noise(likelihood: Likelihood, x: Array) -> float:
    """How much other draws change the terms of the likelihood."""
    return float(np.nan_to_num(np.linalg.norm(likelihood.terms(x, 1) - likelihood.terms(x))))


def _halve_and_double(likelihood: Likelihood, point: Point, margin: float) -> Point:
    """Halve and double each parameter in turn, which steps over ripples that stop a gradient."""
    x, height = point.x, point.value
    for index, factor in itertools.product(range(len(x)), (0.5, 2.0)):
        moved = x.copy()
        is_logarithm = likelihood.is_logarithm[index]
        moved[index] = x[index] + math.log(factor) if is_logarithm else x[index] * factor
        if (value := likelihood.terms(moved).sum()) > height + margin:
            x, height = moved, value
    return point if x is point.x else max(point, likelihood.at(x), key=lambda each: each.value)


def quasi_newton(at: Callable[[Array], Point], origin: Point, basis: Any, iterations: int) -> Point:
    """The best point of a run of L-BFGS along the columns of `basis`, a matrix or an operator."""
    from scipy.optimize import minimize  # It takes a third of a second to import.

    best = origin

    def loss(z: Array) -> tuple[float, Array]:
        nonlocal best
        point = at(origin.x + basis @ z) if z.any() else origin
        if not math.isfinite(point.value):
            point = _penalty_point(best, point.x)
        elif point.value > best.value:
            best = point
        return origin.value - point.value, -(basis.T @ point.gradient)

    options = {"maxiter": iterations, "maxcor": _MEMORY, "maxls": 12, "ftol": 1e-9, "gtol": 1e-5}
    minimize(loss, np.zeros(basis.shape[1]), jac=True, method="L-BFGS-B", options=options)
    return best


def _penalty_point(best: Point, x: Array) -> Point:
    """A stand-in for a failed point: on a parabola whose top is a quarter of the way there."""
    return Point(x, best.value - abs(float(best.gradient @ (x - best.x))), -3 * best.gradient)


def _measure_scales(likelihood: Likelihood, x: Array, steps: Array | None, noise: float) -> Scales:
    """Probe from x, beginning with earlier `steps`. Changes below `noise` are a filter's own."""
    here = likelihood.terms(x)
    spread, size = math.hypot(*(here - here.mean())), math.hypot(*here)
    aim = max(_CHANGE, 3 * noise, _OF_SPREAD * spread, _OF_SIZE * size)
    steps = 1e-3 * np.where(x == 0, 1, np.abs(x)) if steps is None else steps.copy()
    changes = np.zeros((len(here), len(x)))
    for i in range(len(x)):
        steps[i], changes[:, i] = _probe(likelihood, x, here, i, steps[i], aim)
    sizes, gains = np.linalg.norm(changes, axis=0), changes.sum(0)
    acts = sizes > 1e-3 * aim
    units = np.divide(steps, sizes, out=np.zeros_like(x), where=acts)
    # A logarithm's effect is far from linear over more than a factor of e.
    units = np.where(likelihood.is_logarithm, np.minimum(units, 1), units)
    slopes = (changes / steps * units)[:, acts]
    products = slopes.T @ slopes
    np.fill_diagonal(products, 1 + _DAMPING)
    values, vectors = np.linalg.eigh(products)
    best = x.copy()
    if gains.max() > 3 * noise:
        best[gains.argmax()] += steps[gains.argmax()]
    basis = np.diag(units)[:, acts] @ (vectors / np.sqrt(values)) * max(aim, 1)
    return Scales(np.where(acts, steps, 1e-3), units, basis, best)


def _probe(
    likelihood: Likelihood, x: Array, here: Array, index: int, step: float, aim: float
) -> tuple[float, Array]:
    """A step of one parameter that changes the terms by about `aim`, and that change."""
    found = step, np.zeros_like(here)
    short, long = 0.0, math.inf
    for _ in range(_MOST_TRIES):
        moved = x.copy()
        moved[index] += step
        change = likelihood.terms(moved) - here
        with np.errstate(over="ignore"):
            size = float(np.nan_to_num(np.linalg.norm(change), nan=math.inf, posinf=math.inf))
        if size < aim * _TOLERANCE:
            found, short = (step, change), step
            if size > aim / _TOLERANCE:
                break
        else:
            long = step
        step *= max(aim / max(size, aim / _LARGEST_FACTOR), 1 / _LARGEST_FACTOR)
        if short > 0 and long < math.inf:
            step = math.sqrt(short * long)
    return found
