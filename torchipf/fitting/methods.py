"""Which search suits a score, run from each start, and what it says of the parameters."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torchipf.evaluation.diagnosis import WhitenessTest
from torchipf.filters import Filter
from torchipf.fitting import gauss_newton, search
from torchipf.fitting.free_run import FreeRun
from torchipf.fitting.information import Information, information
from torchipf.fitting.likelihood import Array, Likelihood, Point, Score
from torchipf.fitting.parameters import network_weights
from torchipf.fitting.standard_errors import curvature_at, curvature_from, estimates_with_errors
from torchipf.model.noise import ConstantNoise, rescale

# Probing takes a few runs for each parameter, and with draws, for each pair of them.
_FEW, _MOST_BY_PROBES, _MOST_WITH_DRAWS = 100, 1000, 50
# Gauss–Newton's curvature is a dense matrix.
_MOST_BY_GAUSS_NEWTON = 5000
# In nats. The noise of a network needs no more than a gain of this for each observed value.
_LEAST_GAIN, _FOR_EACH_VALUE = 1e-3, 1e-3
_START_TRIES = 10
_SHRINKING, _SHRINKINGS = 0.01, 6
_CORRELATED = 0.1


class Options(NamedTuple):
    starts: int
    max_evaluations: int
    seed: int
    has_network: bool


class Outcome(NamedTuple):
    """The `estimates` are fields of a `FitResult`, and the `maxima` are those of the starts."""

    estimates: dict[str, Any]
    finished: bool
    is_maximum: bool
    maxima: list[float]
    warnings: tuple[str, ...] = ()
    free_run_rmse: list[float] | None = None


def check_size(filter: Filter, by_simulation: bool) -> None:
    count = sum(p.numel() for p in filter.parameters() if p.requires_grad)
    most, way = _MOST_BY_GAUSS_NEWTON, ""
    if not (by_simulation or _is_a_bank(filter)):
        most = _MOST_WITH_DRAWS if filter.is_random else _MOST_BY_PROBES
        way = "fit through a UKFBank or an EKFBank, "
    if count > most:
        raise ValueError(
            f"the model has {count:,} parameters to learn, but fit takes {most:,} at most "
            f"through {type(filter).__name__}. Freeze some, {way}or use torchipf train"
        )


def _is_a_bank(filter: Filter) -> bool:
    return filter.has_kalman_steps and not filter.is_random


def maximise(score: Score, options: Options) -> Outcome:
    """Leave the model at the best values that are found, even at an interrupt."""
    is_large = options.has_network or len(score.is_logarithm) > _FEW
    if isinstance(score, Likelihood) and not (is_large and _is_a_bank(score.filter)):
        return _by_probes(score, options)
    return _by_gauss_newton(score, options)


def _by_probes(likelihood: Likelihood, options: Options) -> Outcome:
    first, is_random = likelihood.start(), likelihood.filter.is_random
    found: list[search.SearchResult] = []
    curvature, finished = None, False
    try:
        with likelihood.progress.timed():
            for point in _starts(likelihood, first, options):
                found.append(search.maximise(likelihood, point, options.max_evaluations, is_random))
            best = max(found, key=lambda each: each.point.value)
            curvature, finished = curvature_at(likelihood, best, is_random), best.finished
    finally:
        likelihood.move_to(x := (likelihood.best or first).x)
    curvature = curvature or curvature_from(likelihood, x, None)
    estimates = estimates_with_errors(likelihood, curvature)
    return Outcome(estimates, finished, curvature.is_maximum, [each.point.value for each in found])


def _by_gauss_newton(score: Score, options: Options) -> Outcome:
    progress = score.progress
    weights = score.entries_of(network_weights(score.filter))
    if weights.any():
        if isinstance(score, FreeRun):
            score.start()  # The pieces start where this run is, so it must be finite.
            score = score.in_pieces()
        score.held_out = gauss_newton.held_out_steps(score.record.scored)
    first = score.start()
    values = score.values_in(score.fitted)
    least_gain = _FOR_EACH_VALUE * values if options.has_network else _LEAST_GAIN

    def new_search(start: Point) -> gauss_newton.Search:
        return gauss_newton.Search(score, start, weights, options.max_evaluations, options.seed)

    searches = [new_search(first)]
    try:
        for count, point in enumerate(_starts(score, first, options)):
            searches += [new_search(point)] if count else []
            with progress.within(1 / (options.starts - count)), progress.timed():
                if weights.any():
                    searches[-1].to_the_best_held_out()
                else:
                    searches[-1].to_the_maximum(least_gain)
        best = max(searches, key=lambda each: each.height)
        with progress.timed():
            if weights.any():
                best.with_all_the_data()
            elif not options.has_network:
                best.curvature = information(score, score.at(best.x), None)
    finally:
        score.move_to(max(searches, key=lambda each: each.height).x)

    known = (
        None
        if best.curvature is None
        else _on_parameters(best.curvature, np.where(weights, best.ridge, 0.0))
    )
    estimates = estimates_with_errors(score, curvature_from(score, best.x, known))
    maxima = [] if weights.any() else [each.height for each in searches]
    outcome = Outcome(estimates, best.finished, True, maxima)
    if not isinstance(score, FreeRun):
        return outcome
    errors = score.errors(best.x).cpu().double()
    rmse = errors.square().nanmean((0, 1)).sqrt()
    warnings = () if weights.any() else _on_correlation(errors / rmse)
    return outcome._replace(warnings=warnings, free_run_rmse=rmse.tolist())


def start_noise_from(rmse: Sequence[float], likelihood: Likelihood) -> None:
    """After a fit by simulation, the noise that the model started with may be far too large.

    So the free run's errors are tried as the observation noise, with less and less process noise.
    """
    model, candidates = likelihood.filter.model, [likelihood.x]
    if isinstance(noise := model.observation_noise, ConstantNoise) and len(noise.variance) == len(
        rmse
    ):
        rescale(
            noise, (torch.tensor(rmse) ** 2 / noise.variance.cpu()).nan_to_num(1).clamp_min(1e-30)
        )
    for _ in range(_SHRINKINGS):
        candidates.append(likelihood.x)
        rescale(model.process_noise, torch.tensor(_SHRINKING))
    best = candidates[0]
    try:
        heights = [np.nan_to_num(likelihood.terms(x).sum(), nan=-np.inf) for x in candidates]
        best = candidates[int(np.argmax(heights))]
    finally:
        likelihood.move_to(best)


def _on_parameters(curvature: Information, ridge: Array) -> Array:
    """With each sequence's own unknowns free to follow."""
    shared, mixed, own = (part.cpu().double() for part in curvature)
    reduced = shared - mixed.flatten(0, 1).T @ torch.linalg.solve(own, mixed).flatten(0, 1)
    return np.nan_to_num(reduced.numpy()) + np.diag(ridge)


def _on_correlation(errors: torch.Tensor) -> tuple[str, ...]:
    test = WhitenessTest(len(errors))
    test.add(errors, slice(None))
    if not ((test.p_value < 1e-4) & (test.autocorrelation.abs().amax(1) > _CORRELATED)).any():
        return ()
    return (
        "the errors of the free run are correlated in time, so the standard errors may be too "
        'small. If the system has process noise, use objective="likelihood"',
    )


def _starts(score: Score, first: Point, options: Options) -> Iterator[Point]:
    """Points that lie about their own size away. Where the model fails, they draw nearer."""
    yield first
    random, x = np.random.default_rng(options.seed), first.x[: len(score.is_logarithm)]
    spread = np.where(score.is_logarithm | (x == 0), 1, np.abs(x))
    if weights := network_weights(score.filter):
        # Hidden units that have no effect yet can be drawn anew, and the model stays as good.
        spread = np.zeros_like(x)
        for entries in (score.entries_of([each]) for each in weights):
            is_idle = not first.gradient[: len(x)][entries].any()
            spread[entries] = np.sqrt(np.mean(x[entries] ** 2)) * is_idle
        spread = spread if spread.any() else np.abs(x) / 10
    for _ in range(options.starts - 1):
        move = np.pad(spread * random.standard_normal(len(x)), (0, len(first.x) - len(x)))
        tries = (score.at(first.x + move / 2**k) for k in range(_START_TRIES))
        yield next((point for point in tries if math.isfinite(point.value)), first)
