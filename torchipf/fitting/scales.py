"""How far each parameter must move for the data to notice, which frees a fit of their units."""

import math
from typing import NamedTuple

import numpy as np

from torchipf.fitting.likelihood import Array, Likelihood

# A probe aims to change the terms of the log-likelihood by this much, in the root of their sum of
# squares. Near the maximum that is a step of so many standard errors.
_CHANGE = 0.1
# Far from it the terms are huge, and a change must be these shares of their spread and their size.
_OF_SPREAD, _OF_SIZE = 1e-4, 1e-9
_TOLERANCE, _MOST_TRIES, _LARGEST_FACTOR = 4.0, 12, 1e3
# Keeps directions that the data do not determine from being stretched without end.
_DAMPING = 1e-6


class Scales(NamedTuple):
    """What probes along each parameter found."""

    steps: Array
    """The steps that were taken."""
    units: Array
    """About a standard error, were the other parameters known. 0 where there is no effect."""
    basis: Array
    """Columns along which the log-likelihood bends about alike, by the outer product of slopes."""
    best: Array
    """The highest point met. A probe can cross a plateau, such as that of a variance near zero."""


def measure(likelihood: Likelihood, x: Array, steps: Array | None, noise: float) -> Scales:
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
