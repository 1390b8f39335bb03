"""One filter over many simulated runs: its scores, its error over time and its cost."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from torchipf.checks.failures import has_diverged
from torchipf.compiler.policy import Job, part_of
from torchipf.evaluation import metrics
from torchipf.filters import Filter, FilterResult, LostSequenceWarning
from torchipf.model import Gaussian
from torchipf.model.tensors import Inputs
from torchipf.spaces import Space

# Runs share a call until their covariances hold about this many numbers, which keeps them in cache.
_NUMBERS_AT_ONCE = 2**19
# A GPU pays for each call and not for its size, so only its memory sets the limit.
_NUMBERS_ON_A_GPU = 2**23
# Time steps between two reports of progress.
_CHUNK_STEPS = 50


@dataclass(frozen=True)
class Runs:
    """y (runs, time, m), `truth` (runs, time, n), inputs, and optionally a prior (runs, n)."""

    y: Tensor
    truth: Tensor
    inputs: Inputs
    prior: Gaussian | None

    def part(self, runs: slice | Tensor, steps: slice = slice(None)) -> "Runs":
        inputs = {key: value[runs, steps] for key, value in self.inputs.items()}
        prior = self.prior and self.prior.map(lambda part: part[runs])
        return Runs(self.y[runs, steps], self.truth[runs, steps], inputs, prior)


@dataclass(frozen=True)
class Report:
    """A filter's scores, and its RMSE at each step: the mean and the deviation over the runs.

    Runs that diverged are counted in `scores["lost"]`, and left out of everything else.
    """

    scores: dict[str, float]
    rmse_mean: list[float]
    rmse_deviation: list[float]


@torch.no_grad()
def warm_up(filter: Filter, runs: Runs) -> str:
    """Filter two time steps, so that a refusal comes early and no compilation is timed.

    Returns what `filter.explain` says of the runs.
    """
    spans, job = _plan(filter, runs)
    with part_of(job):
        for span in (spans[-1], spans[0]):  # The last may be smaller, and need a loop of its own.
            few = runs.part(span, slice(2))
            generators = [torch.Generator(few.y.device) for _ in few.y]
            _filter(filter, few, generators, lambda steps: None)
        return filter.explain(few.y, few.inputs)


def _plan(filter: Filter, runs: Runs) -> tuple[list[slice], Job]:
    """The runs that share a call, and the work of all the calls."""
    count, steps, size = runs.truth.shape
    numbers = _NUMBERS_AT_ONCE if runs.y.is_cpu else _NUMBERS_ON_A_GPU
    group = max(1, numbers // (filter.member_count * max(size, 3) ** 2))
    spans = [slice(first, first + group) for first in range(0, count, group)]
    return spans, Job(len(spans) * math.ceil(steps / _CHUNK_STEPS), len(spans) * steps)


@torch.no_grad()
def evaluate(
    filter: Filter,
    runs: Runs,
    generators: Sequence[torch.Generator],
    burn_in: int,
    on_progress: Callable[[int], Any],
) -> Report:
    """Filter each run with its own generator, and score the time steps after `burn_in`."""
    count, (spans, job) = len(runs.y), _plan(filter, runs)
    wall, cpu = time.perf_counter(), time.process_time()
    with part_of(job):
        result = _join(
            [_filter(filter, runs.part(s), generators[s], on_progress) for s in spans], 0
        )
    kept = ~has_diverged(result).any(1)
    diverged = int((~kept).sum())  # Reading it back also waits for the device.
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu

    space = filter.model.view.space
    result, runs = _map(lambda field: field[kept], result), runs.part(kept)
    errors = metrics.rmse(result, runs.truth, space=space, dim=2)
    scored = runs.part(slice(None), slice(burn_in, None))
    scores = _scores(_map(lambda field: field[:, burn_in:], result), scored, space)
    scores |= {"lost": diverged, "seconds": wall / count, "cpu_seconds": cpu / count}
    deviation = (errors - errors.mean(0)).square().mean(0).sqrt()
    return Report(scores, errors.mean(0).tolist(), deviation.tolist())


def _filter(
    filter: Filter,
    runs: Runs,
    generators: Sequence[torch.Generator],
    on_progress: Callable[[int], Any],
) -> FilterResult:
    state, results = filter.initial_state(len(runs.y), runs.prior, generators), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LostSequenceWarning)
        for first in range(0, runs.y.shape[1], _CHUNK_STEPS):
            now = runs.part(slice(None), slice(first, first + _CHUNK_STEPS))
            result = filter(now.y, now.inputs, state=state, generator=generators)
            state = result.state
            results.append(replace(result, state=None))
            on_progress(now.y.shape[:2].numel())
    return _join(results, dim=1)


def _scores(result: FilterResult, runs: Runs, space: Space) -> dict[str, float]:
    truth = runs.truth
    squares = metrics.rmse(result, truth, space=space, dim=(1, 2)).square()
    rmse = squares.mean().sqrt()
    scores = {
        "rmse": rmse,
        # The standard error of the mean square over the runs, carried through the square root.
        "rmse_error": squares.std() / (2 * rmse * len(truth) ** 0.5)
        if len(truth) > 1
        else math.nan,
        "step_rmse": metrics.rmse(result, truth, space=space, dim=2).mean(),
        "spread": metrics.spread(result),
        "coverage": metrics.coverage(result, truth, space=space),
        "nees": metrics.nees(result, truth, space=space),
        "nis": metrics.nis(result, runs.y),
        "crps": metrics.crps(result, truth, space=space),
        "ess": math.nan if result.ess is None else metrics.ess(result),
        "log_likelihood": result.log_likelihood.mean(),
    }
    return {name: float(score) for name, score in scores.items()}


def _map(function: Callable[..., Tensor], *results: FilterResult) -> FilterResult:
    """Apply `function` to each tensor field, together with its counterparts."""
    columns = {f.name: [getattr(each, f.name) for each in results] for f in fields(FilterResult)}
    mapped: dict[str, Any] = {
        name: None if column[0] is None else function(*column) for name, column in columns.items()
    }
    return FilterResult(**mapped)


def _join(results: Sequence[FilterResult], dim: int) -> FilterResult:
    return _map(lambda *pieces: torch.cat(pieces, dim), *results)
