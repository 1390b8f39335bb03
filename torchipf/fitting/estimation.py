"""`fit`: from a filter and data to the best parameters, and how far to trust them."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import torch
from torch import Tensor, nn

from torchipf.checks.arguments import at_time, checked_series
from torchipf.checks.failures import collecting_divergences
from torchipf.compiler.policy import Job, part_of
from torchipf.evaluation.diagnosis import Diagnosis, search_warnings
from torchipf.evaluation.metrics import active_steps
from torchipf.filters import Filter
from torchipf.fitting import methods, parameters
from torchipf.fitting.free_run import FreeRun, moving_parameters
from torchipf.fitting.likelihood import Likelihood, Record
from torchipf.fitting.methods import Options, Outcome
from torchipf.fitting.progress import Progress
from torchipf.model import Gaussian
from torchipf.model.tensors import Inputs, check_choice, check_count

# A result prints this many of the correlations that are this strong.
_MOST_PAIRS, _STRONG = 5, 0.9
# Any fit runs the filter often enough to be worth compiling.
_JOB = Job(calls=1000, steps=1000)
# The fraction of `max_seconds` that a free run may take, before the noise is fitted.
_FOR_THE_FREE_RUN = 0.8


@dataclass(frozen=True, repr=False)
class FitResult:
    """Fitted values, and how far to trust them. It prints as a table.

    Attributes:
        values: by name. Noise is given as variances, and a parameter `log_x` as x.
        standard_errors: in the same units, from the curvature of the log-likelihood. They are
            infinite for the `undetermined`, and NaN for the `vanished` or if time ran out.
        correlations: of the estimates, as `correlations[first][second]`.
        log_likelihood: the sum over all scored time steps.
        converged: whether the search ended at a maximum, or for a network, at no more gain on
            held-out data.
        undetermined: the names that can change, alone or together, at no cost in likelihood.
        vanished: the names of variances, and of other positive values, that went to zero.
        warnings: sentences on whatever should lessen trust in the result.
        evaluations: how often the filter or the free run ran.
        weights: how many weights of networks were fitted. They are not among the `values`.
        free_run_rmse: after a fit by simulation, for each component of y, on the fitted data.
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
    weights: int = 0
    free_run_rmse: list[float] | None = None

    def __repr__(self) -> str:
        width = max(map(len, ["parameter", *self.values]))
        lines = [f"{'parameter':<{width}}  {'value':>12}  {'standard error':>14}"]
        for name, value in self.values.items():
            lines.append(
                f"{name:<{width}}  {self._digits(name, value):>12}  {self._error(name):>14}"
            )
        outcome = "converged" if self.converged else "NOT converged"
        rmse = ", ".join(f"{each:.4g}" for each in self.free_run_rmse or ())
        lines += [
            "",
            *([f"and {self.weights:,} weights, chosen on held-out data"] if self.weights else []),
            *([f"RMSE of the free run {rmse}"] if rmse else []),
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
    objective: str = "likelihood",
    freeze: Iterable[str] = (),
    burn_in: int = 0,
    starts: int = 1,
    max_evaluations: int = 3000,
    max_seconds: float | None = None,
    seed: int = 0,
) -> FitResult:
    """Set the model's parameters, in place, to those that explain y best.

    It needs no learning rate or scale, picks its method by the model's size, and works in float64
    where the model can. At Ctrl-C the model keeps the best values so far.

    Args:
        filter: any filter. A particle filter's result has a Monte Carlo error too, and a network
            needs a `UKFBank` or an `EKFBank`.
        y: (batch, time, m), with `inputs`, `lengths` and `prior` as for the filter's call.
        objective: "likelihood" maximises Σₜ log p(yₜ | earlier y). "simulation" minimises the
            error of the free run from the inputs alone, and then fits the noise by the likelihood.
        freeze: parts or parameters that keep their values, as `["dynamics", "*.bias"]`.
        burn_in: the first time steps of each sequence, which are filtered but not scored.
        starts: the searches, of which the best is kept. The first starts from the model's values,
            and the others from random ones around them.
        max_evaluations: the runs of the filter after which a search gives up.
        max_seconds: by the clock, after which the fit ends with the best values so far.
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
    check_choice("objective", objective, ("likelihood", "simulation"))
    if not (max_seconds is None or (type(max_seconds) is not str and 0 < max_seconds <= math.inf)):
        raise ValueError(f"max_seconds is {max_seconds!r}, but must be a positive number or None")
    record = Record(y, inputs, lengths, prior, _scored(y, lengths, burn_in))

    with ExitStack() as stack:
        stack.enter_context(_freezing(filter, freeze))
        stack.enter_context(part_of(_JOB))
        progress = stack.enter_context(Progress(max_seconds))
        weights = sum(p.numel() for p in parameters.network_weights(filter))
        options = Options(starts, max_evaluations, seed, has_network=weights > 0)
        if objective == "likelihood":
            methods.check_size(filter, by_simulation=False)
        _initialise(filter, record)
        record, fallback = _in_the_best_type(filter, record, stack)
        stack.enter_context(_undone_by_an_error(filter))

        if objective == "likelihood":
            outcomes = [methods.maximise(Likelihood(filter, record, progress, seed), options)]
        else:
            outcomes = _by_simulation(filter, record, progress, options)

        final = Likelihood(filter, record, progress, seed)
        with torch.no_grad():
            result = final.result(final.x)
        estimates = _joined(parameters.learned_values(filter.model), outcomes)

    is_maximum = all(outcome.is_maximum for outcome in outcomes)
    finished = all(outcome.finished for outcome in outcomes)
    diagnosis = Diagnosis(range(len(y)), filter.model)
    diagnosis.add(result, record.y, record.scored)
    warnings = search_warnings(
        dtype=fallback,
        finished=finished or progress.is_cut_short,
        is_maximum=is_maximum or progress.is_cut_short,
        # The noise of a network's hidden states means nothing on its own.
        undetermined=[] if weights else estimates["undetermined"],
        vanished=[] if weights else estimates["vanished"],
        maxima=outcomes[0].maxima,
    )
    late = [
        "the search was still climbing when its time was up. Raise max_seconds"
    ] * progress.is_cut_short
    return FitResult(
        **estimates,
        log_likelihood=float(result.log_likelihood[record.scored].sum()),
        converged=finished and is_maximum and not progress.is_cut_short,
        warnings=[
            *late,
            *warnings,
            *outcomes[0].warnings,
            *([] if weights or objective == "simulation" else diagnosis.standard_error_warnings()),
        ],
        evaluations=progress.runs,
        weights=weights,
        free_run_rmse=outcomes[0].free_run_rmse,
    )


def _by_simulation(
    filter: Filter, record: Record, progress: Progress, options: Options
) -> list[Outcome]:
    """First what moves the free run, and then with that fixed, the rest by the likelihood."""
    moving = moving_parameters(filter, record)
    rest = [p for p in _learnable(filter) if all(p is not each for each in moving)]
    if not moving:
        raise ValueError(
            "the free run depends on no learnable parameter, since noise has no part in it. "
            'Use objective="likelihood"'
        )
    with _without(moving):
        methods.check_size(filter, by_simulation=False)
    with _without(rest), progress.within(_FOR_THE_FREE_RUN if rest else 1):
        methods.check_size(filter, by_simulation=True)
        outcomes = [methods.maximise(FreeRun(filter, record, progress), options)]
    if rest:
        with _without(moving):
            noise = Likelihood(filter, record, progress, options.seed)
            methods.start_noise_from(outcomes[0].free_run_rmse or [], noise)
            outcomes.append(methods.maximise(noise, options._replace(starts=1)))
    return outcomes


def _joined(values: dict[str, float], outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """The estimates of all the searches. Those of different ones have no known correlation."""
    found: dict[str, Any] = {"standard_errors": {}, "correlations": {}}
    for outcome in outcomes:
        for field, by_name in found.items():
            by_name.update(outcome.estimates[field])
    unknown = dict.fromkeys(values, math.nan)
    return {
        "values": values,
        "standard_errors": unknown | found["standard_errors"],
        "correlations": {name: unknown | found["correlations"].get(name, {}) for name in values},
        "undetermined": [name for each in outcomes for name in each.estimates["undetermined"]],
        "vanished": [name for each in outcomes for name in each.estimates["vanished"]],
    }


def _initialise(filter: Filter, record: Record) -> None:
    if filter.model.needs_data:
        y = record.y.double()
        series = checked_series([*filter.models()], y, record.inputs, record.lengths)
        filter.model.initialise(series.y, series.inputs, active_steps(y, record.lengths).sum(1))


def _in_the_best_type(
    filter: Filter, record: Record, stack: ExitStack
) -> tuple[Record, torch.dtype | None]:
    """The record in float64, as the model is while the `stack` lasts, or else in its type."""
    with ExitStack() as precision, suppress(RuntimeError, TypeError):
        precision.enter_context(_in_float64(filter))
        _try_a_step(filter, record := record._replace(y=record.y.double()))
        stack.push(precision.pop_all())
        return record, None
    # The model holds constants of its own type.
    record = record._replace(y=record.y.to(_learnable(filter)[0].dtype))
    _try_a_step(filter, record)
    return record, record.y.dtype


@torch.enable_grad()
def _try_a_step(filter: Filter, record: Record) -> None:
    """So that the filter checks the model and its gradients, with nothing compiled for it."""
    series = checked_series([*filter.models()], *record[:3])
    fuse, filter.fuse = filter.fuse, False
    try:
        with collecting_divergences():
            filter(
                series.y[:, :2],
                at_time(series.inputs, slice(2)),
                None,
                record.prior,
                generator=torch.Generator(series.y.device),
            )
    finally:
        filter.fuse = fuse


def _scored(y: Tensor, lengths: Tensor | Sequence[int] | None, burn_in: int) -> Tensor:
    scored = active_steps(y, lengths) & (torch.arange(y.shape[1], device=y.device) >= burn_in)
    if y[scored].isnan().all():
        after = f" after the burn_in of {burn_in} time steps" if burn_in else ""
        raise ValueError(f"y has no observed value to fit{after}")
    return scored


def _learnable(module: nn.Module) -> list[nn.Parameter]:
    return [parameter for parameter in module.parameters() if parameter.requires_grad]


@contextmanager
def _freezing(filter: Filter, freeze: Iterable[str]) -> Iterator[None]:
    """Freeze for the block alone."""
    learnable = _learnable(filter)
    try:
        parameters.freeze(filter.model, freeze)
        if not _learnable(filter):
            raise ValueError(parameters.NOTHING_TO_LEARN)
        yield
    finally:
        for parameter in learnable:
            parameter.requires_grad_()


@contextmanager
def _without(frozen: Sequence[nn.Parameter]) -> Iterator[None]:
    try:
        for parameter in frozen:
            parameter.requires_grad_(False)
        yield
    finally:
        for parameter in frozen:
            parameter.requires_grad_()


@contextmanager
def _undone_by_an_error(filter: Filter) -> Iterator[None]:
    """An interrupt is no error: a search that gets one leaves its best values."""
    earlier = [(parameter, parameter.detach().clone()) for parameter in _learnable(filter)]
    try:
        yield
    except Exception:
        for parameter, value in earlier:
            parameter.data.copy_(value)
        raise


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
