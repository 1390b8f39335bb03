"""`fit`: from a filter and data to the most likely parameters, and their standard errors."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import torch
from torch import Tensor, nn

from torchipf.compiler.policy import Job, part_of
from torchipf.evaluation.diagnosis import Diagnosis, search_warnings
from torchipf.evaluation.metrics import active_steps
from torchipf.filters import Filter, FilterResult
from torchipf.fitting import parameters
from torchipf.fitting.likelihood import Likelihood, Point
from torchipf.fitting.search import maximise
from torchipf.fitting.standard_errors import curvature_at, estimates_with_errors
from torchipf.model import Gaussian
from torchipf.model.tensors import Inputs, check_count

# A result prints this many of the correlations that are this strong.
_MOST_PAIRS, _STRONG = 5, 0.9
# The curvature of a noisy likelihood takes a few runs for each pair of parameters.
_MOST_PARAMETERS, _MOST_WITH_DRAWS = 1000, 50
# Any fit runs the filter often enough to be worth compiling.
_JOB = Job(calls=1000, steps=1000)
_START_TRIES = 10


@dataclass(frozen=True, repr=False)
class FitResult:
    """Fitted values, and how far to trust them. It prints as a table.

    Attributes:
        values: by name. Noise is given as variances, and a parameter `log_x` as x.
        standard_errors: in the same units, from the Hessian of the log-likelihood. They are
            infinite for the `undetermined` and NaN for the `vanished`.
        correlations: of the estimates, as `correlations[first][second]`.
        log_likelihood: the sum over all scored time steps.
        converged: whether the search ended at a maximum.
        undetermined: the names that can change, alone or together, at no cost in likelihood.
        vanished: the names of variances, and of other positive values, that went to zero.
        warnings: sentences on whatever should lessen trust in the result.
        evaluations: how often the filter ran.
    """

    values: dict[str, float]
    standard_errors: dict[str, float]
    correlations: dict[str, dict[str, float]]
    log_likelihood: float
    converged: bool
    undetermined: list[str]
    vanished: list[str]
    warnings: list[str]
    evaluations: int

    def __repr__(self) -> str:
        width = max(map(len, ["parameter", *self.values]))
        lines = [f"{'parameter':<{width}}  {'value':>12}  {'standard error':>14}"]
        for name, value in self.values.items():
            lines.append(
                f"{name:<{width}}  {self._digits(name, value):>12}  {self._error(name):>14}"
            )
        outcome = "converged" if self.converged else "NOT converged"
        lines += [
            "",
            f"log-likelihood {self.log_likelihood:.2f}, {outcome} after {self.evaluations} runs",
            *self._strong_correlations(),
            *(f"warning: {warning}" for warning in self.warnings),
        ]
        return "\n".join(lines)

    def _digits(self, name: str, value: float) -> str:
        """At least four digits, and as many as the standard error makes meaningful."""
        error = self.standard_errors[name]
        known = math.log10(abs(value) / error) if value and 0 < error < math.inf else 0
        return f"{value:.{min(max(math.ceil(known) + 1, 4), 10)}g}"

    def _error(self, name: str) -> str:
        if name in self.vanished or name in self.undetermined:
            return "at zero" if name in self.vanished else "undetermined"
        return f"{self.standard_errors[name]:.3g}"

    def _strong_correlations(self) -> list[str]:
        pairs = [(self.correlations[a][b], a, b) for a, b in combinations(self.values, 2)]
        strong = sorted(
            (pair for pair in pairs if abs(pair[0]) > _STRONG), key=lambda p: -abs(p[0])
        )
        return [f"correlation {r:+.3f} of {a} and {b}" for r, a, b in strong[:_MOST_PAIRS]]


def fit(
    filter: Filter,
    y: Tensor,
    inputs: Inputs | None = None,
    lengths: Tensor | Sequence[int] | None = None,
    prior: Gaussian | None = None,
    *,
    freeze: Iterable[str] = (),
    burn_in: int = 0,
    starts: int = 1,
    max_evaluations: int = 3000,
    seed: int = 0,
) -> FitResult:
    """Set the model's parameters, in place, to those that maximise Σₜ log p(yₜ | earlier y).

    It needs no learning rate or scale, and works in float64 where the model can.

    Args:
        filter: any filter. A particle filter's result has a Monte Carlo error too.
        y: (batch, time, m), with `inputs`, `lengths` and `prior` as for the filter's call.
        freeze: parts or parameters that keep their values, as `["dynamics", "*.bias"]`.
        burn_in: the first time steps of each sequence, which are filtered but not scored.
        starts: the searches, of which the best is kept. The first starts from the model's values,
            and the others from random ones around them.
        max_evaluations: the runs of the filter after which a search gives up.
        seed: of those starts, and of a particle filter's draws.
    """
    if not isinstance(filter, Filter):
        raise TypeError(f"filter is a {type(filter).__name__}, but must be one, as UKFBank(model)")
    if not isinstance(y, Tensor) or y.ndim != 3:
        came = (
            f"has shape {tuple(y.shape)}" if isinstance(y, Tensor) else f"is a {type(y).__name__}"
        )
        raise ValueError(f"y {came}, but must be a tensor of shape (batch, time, m)")
    check_count("burn_in", burn_in, least=0)
    check_count("starts", starts)
    check_count("max_evaluations", max_evaluations)
    check_count("seed", seed, least=0)
    scored, is_random = _scored(y, lengths, burn_in), filter.is_random

    with _freezing(filter, freeze, is_random), part_of(_JOB), ExitStack() as precision:

        def run(generator: torch.Generator) -> FilterResult:
            return filter(data, inputs, lengths, prior, generator=generator)

        likelihood, fallback = Likelihood(filter, run, scored, seed), None
        try:
            precision.enter_context(_in_float64(filter))
            data = y.double()
            first = likelihood.start()
        except (RuntimeError, TypeError):  # The model holds constants of its own type.
            precision.close()
            data = y.to(likelihood.parameters[0].dtype)
            first = likelihood.start()
            fallback = data.dtype
        try:
            points = _starts(likelihood, first, starts, seed)
            searches = [maximise(likelihood, point, max_evaluations, is_random) for point in points]
            best = max(searches, key=lambda each: each.point.value)
            curvature = curvature_at(likelihood, best, is_random)
        except BaseException:
            likelihood.move_to(first.x)
            raise

        with torch.no_grad():
            result = likelihood.result(curvature.x)
        diagnosis = Diagnosis(range(len(y)), filter.model)
        diagnosis.add(result, data, scored)
        estimates = estimates_with_errors(filter.model, likelihood, curvature)

    warnings = search_warnings(
        dtype=fallback,
        finished=best.finished,
        is_maximum=curvature.is_maximum,
        undetermined=estimates["undetermined"],
        vanished=estimates["vanished"],
        maxima=[each.point.value for each in searches],
    )
    return FitResult(
        **estimates,
        log_likelihood=float(result.log_likelihood[scored].sum()),
        converged=best.finished and curvature.is_maximum,
        warnings=[*warnings, *diagnosis.standard_error_warnings()],
        evaluations=likelihood.evaluations,
    )


def _scored(y: Tensor, lengths: Tensor | Sequence[int] | None, burn_in: int) -> Tensor:
    scored = active_steps(y, lengths) & (torch.arange(y.shape[1], device=y.device) >= burn_in)
    if y[scored].isnan().all():
        after = f" after the burn_in of {burn_in} time steps" if burn_in else ""
        raise ValueError(f"y has no observed value to fit{after}")
    return scored


@contextmanager
def _freezing(filter: Filter, freeze: Iterable[str], is_random: bool) -> Iterator[None]:
    """Freeze for the block alone, and refuse too few or too many parameters."""
    learnable = [parameter for parameter in filter.parameters() if parameter.requires_grad]
    try:
        parameters.freeze(filter.model, freeze)
        count = sum(parameter.numel() for parameter in learnable if parameter.requires_grad)
        if count == 0:
            raise ValueError(parameters.NOTHING_TO_LEARN)
        if count > (most := _MOST_WITH_DRAWS if is_random else _MOST_PARAMETERS):
            raise ValueError(
                f"the model has {count:,} parameters to learn, but fit takes {most:,} at most "
                f"through {type(filter).__name__}. Freeze some, or use torchipf train"
            )
        yield
    finally:
        for parameter in learnable:
            parameter.requires_grad_()


@contextmanager
def _in_float64(module: nn.Module) -> Iterator[None]:
    """Unlike `module.double()`, this keeps every tensor the object that its user holds."""
    tensors = [t for t in (*module.parameters(), *module.buffers()) if t.is_floating_point()]
    originals = [tensor.data for tensor in tensors]
    try:
        for tensor in tensors:
            tensor.data = tensor.data.double()
        yield
    finally:
        for tensor, original in zip(tensors, originals, strict=True):
            if tensor.dtype != original.dtype:
                tensor.data = original.copy_(tensor.data) if tensor.requires_grad else original


def _starts(likelihood: Likelihood, first: Point, count: int, seed: int) -> Iterator[Point]:
    """Points that lie about their own size away. Where the model fails, they draw nearer."""
    yield first
    random = np.random.default_rng(seed)
    spread = np.where(likelihood.is_logarithm | (first.x == 0), 1, np.abs(first.x))
    for _ in range(count - 1):
        move = spread * random.standard_normal(len(spread))
        tries = (likelihood.at(first.x + move / 2**k) for k in range(_START_TRIES))
        yield next((point for point in tries if math.isfinite(point.value)), first)
