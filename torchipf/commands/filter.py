"""`torchipf filter`: from a file and a model to a file of estimates, and a plot.

The sequences go through the filter a chunk at a time, so that memory stays bounded.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import torch
from matplotlib.backend_bases import FigureCanvasBase
from omegaconf import DictConfig
from torch import Tensor
from tqdm import tqdm

from torchipf.checks.failures import Divergence, collecting_divergences, has_diverged
from torchipf.checks.precision import RoundingWarning
from torchipf.commands.cli.current_run import claim_folder, given_settings, plain, run_folder
from torchipf.commands.cli.reports import print_warnings, table
from torchipf.compiler.policy import Job, part_of
from torchipf.config.building import build, move
from torchipf.config.checkpoints import named_filter
from torchipf.config.sources import (
    for_filter,
    generated_inputs,
    inputs_on,
    needed_lengths,
    read_for,
    seeded,
    steps_of,
)
from torchipf.evaluation.diagnosis import Diagnosis
from torchipf.evaluation.metrics import Mean, active_steps, gaussian_errors, is_position
from torchipf.evaluation.plots import Trajectory, trajectory_figure
from torchipf.files import Batch, FileError, Sequences, atomic_output, check_output, write_estimates
from torchipf.files.writers import check_suffix
from torchipf.filters import Filter, FilterResult
from torchipf.model import StateSpaceModel
from torchipf.model.tensors import check_choice, check_count

# What a checkpoint knows of any file like its own. True states and the text's format may differ.
_INHERITED = (
    "observations",
    "inputs",
    "time",
    "sequence",
    "missing",
    "first_dt",
    "time_unit",
    "lags",
)
_ESTIMATES, _PLOT = "estimates.csv", "estimates.png"

_MOST_SEQUENCES, _MOST_STEPS = 256, 500
_CHUNK_VALUES = 2_000_000
_SMOOTHER_BYTES = 2 * 2**30
# What Python and torch spend on the small tensors that a smoother keeps for each time step.
_STEP_OVERHEAD = 4000
# A particle smoother compares each pair of a sequence's particles, in each component.
_PAIR_VALUES = 2**26


class _Chunk(NamedTuple):
    """The `result` for `batch`: the time steps from `start` on of the sequences `indices`."""

    indices: Tensor
    start: int
    batch: Batch
    result: FilterResult
    divergences: Sequence[Divergence] = ()
    """By batch element and time step within the chunk."""
    withheld: Tensor | None = None
    """The observations that a free run does not read, which are NaN in the batch."""


@torch.no_grad()
def run(cfg: DictConfig) -> None:
    config = plain(cfg)
    horizon = config["forecast"]
    check_count("forecast", horizon, least=0)
    for key in ("smooth", "trust"):
        check_choice(key, config[key], (True, False))
    if config["data"]["path"] is None:
        raise ValueError("no file to filter: give data.path=FILE")
    filter, reading = _filter_and_columns(config)
    model = filter.model
    sources = [path for path in (reading["path"], config["checkpoint"]) if path]
    output = config["output"] or run_folder() / _ESTIMATES
    check_suffix(output)
    check_output(output, protect=sources)
    plot = _plot_path(config["plot"], sources)
    names = _state_names(config["state_names"], model.state_size)

    data = read_for(model, **reading)
    options = {key: config[key] for key in ("smooth", "lag", "seed")}
    stream = _Stream(filter, data, **options, free_run=config.get("free_run"))
    future = stream.future_inputs(horizon, build(config["future"])) if horizon else {}
    summary, shown = _Summary(data, model), None
    components = {
        "mean": names,
        "std": model.view.space.step_names(names),
        "predicted": data.observation_names,
        "predicted_std": model.view.observation.space.step_names(data.observation_names),
    }
    own = {_ESTIMATES: not config["output"], _PLOT: config["plot"] is True}
    claim_folder(cfg, [name for name, is_written in own.items() if is_written])
    with (
        write_estimates(
            output, data, components=components, horizon=horizon, protect=sources
        ) as out,
        tqdm(desc="filtering", total=len(data.y), unit="step", delay=1, mininterval=1) as bar,
        # The diagnosis says this once for the whole file.
        warnings.catch_warnings(action="ignore", category=RoundingWarning),
    ):
        for indices in stream.batches():
            for chunk in stream.chunks(indices):
                out.write(_estimates(chunk.result) | _checks(chunk), indices, chunk.start)
                summary.add(chunk)
                shown = _extended(shown, chunk)
                bar.update(int(chunk.batch.lengths.sum()))
            if horizon:
                ahead = stream.forecast(chunk, horizon, future)
                out.write_forecast(_estimates(ahead.result), indices)
                summary.diagnosis.add_divergences(ahead.divergences, indices, data.lengths[indices])
                shown = _extended(shown, ahead._replace(start=int(data.lengths[0])))
        summary.require_estimates()
        route = stream.route()

    print(f"{type(filter).__name__} on {len(data.y):,} time steps in {len(data):,} sequence(s)")
    print(f"{table(summary.scores())}\n\nRoute      {route}\nEstimates  {output}")
    if plot and shown:
        with atomic_output(plot, protect=sources) as path:
            trajectory_figure(
                shown.in_stored_numbers(model), names, data.observation_names
            ).savefig(path, dpi=130)
        print(f"Plot       {plot}")
    print_warnings(summary.warnings())


def _filter_and_columns(config: dict[str, Any]) -> tuple[Filter, dict[str, Any]]:
    """The filter and the reader's arguments. The command line wins over a checkpoint."""
    given, reading = given_settings(), config["data"]
    filter, stored = named_filter(config, given)
    overridden = {".".join(key.split(".")[:2]) for key in given}
    for key in _INHERITED:
        if key in stored and not overridden & {"data", f"data.{key}"}:
            reading[key] = stored[key]
    move(filter, config["device"])
    return filter, reading


def _plot_path(plot: Any, sources: list[str]) -> Path | None:
    if plot is True:
        return run_folder() / _PLOT
    if not plot:
        return None
    if Path(plot).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise FileError(f"cannot write {plot}: a plot's name ends in .png, .pdf, .svg or the like")
    check_output(plot, protect=sources)
    return Path(plot)


def _state_names(given: Any, size: int) -> list[str]:
    names = range(size) if given is None else given if isinstance(given, list) else [given]
    if not len(names) == len(set(map(str, names))) == size:
        raise ValueError(f"state_names is {given}, but must be {size} different names")
    return list(map(str, names))


def _estimates(result: FilterResult) -> dict[str, Tensor]:
    return {
        "mean": result.mean,
        "std": result.variance.sqrt(),
        "predicted": result.predicted_observation,
        "predicted_std": result.predicted_observation_variance.sqrt(),
    }


def _checks(chunk: _Chunk) -> dict[str, Tensor]:
    result, unobserved = chunk.result, chunk.batch.y.isnan().all(-1)
    checks = {"log_likelihood": result.log_likelihood}
    checks["nis"] = result.nis.masked_fill(unobserved, torch.nan)
    return checks if result.ess is None else checks | {"ess": result.ess}


def _extended(shown: Trajectory | None, chunk: _Chunk) -> Trajectory | None:
    """What will be plotted of the file's first sequence, with this chunk's part of it."""
    indices, start, batch, result, _, withheld = chunk
    y = batch.y if withheld is None else withheld.where(batch.y.isnan(), batch.y)
    for element in (indices == 0).nonzero().flatten().tolist():
        steps = slice(int(batch.lengths[element]))
        piece = Trajectory.of(result, y, batch.states, steps, element, start)
        return piece if shown is None else shown.followed_by(piece)
    return shown


class _Stream:
    """Runs a filter or its smoother. Each sequence has its own generator, whatever its batch.

    Args:
        smooth: estimate each time step from later ones too.
        lag: the later time steps that the smoother sees at least. None for all.
        free_run: read only so many of a sequence's first observations. None for all.
    """

    def __init__(
        self,
        filter: Filter,
        data: Sequences,
        *,
        smooth: bool,
        lag: int | None,
        seed: int,
        free_run: int | None = None,
    ) -> None:
        if lag is not None:
            check_count("lag", lag)
            if not smooth:
                raise ValueError("lag is given, but it only applies with smooth=true")
        self._withheld: Sequences | None = None
        if free_run is not None:
            check_count("free_run", free_run, least=0)
            if data.lengths.max() <= free_run:
                raise ValueError(f"free_run is {free_run}, which leaves no time step to predict")
            is_read = steps_of(data).unsqueeze(-1) < free_run
            self._withheld = replace(data, y=data.y.masked_fill(is_read, torch.nan))
            data = replace(data, y=data.y.masked_fill(~is_read, torch.nan))
        self.filter, self.data, self.smooth, self.lag, self.seed = filter, data, smooth, lag, seed
        state = filter.initial_state(1, generator=seeded(seed)).tensors()
        self._like, longest = state[0], int(data.lengths.max())
        held = sum(tensor.numel() for tensor in state)
        width = filter.model.state_size + data.y.shape[1]

        self._size = max(min(len(data), _MOST_SEQUENCES, _CHUNK_VALUES // held), 1)
        self._steps = max(min(_MOST_STEPS, _CHUNK_VALUES // (self._size * width)), 1)
        if smooth:
            pairs = filter.member_count**2 * filter.model.state_size
            self._size = min(self._size, max(_PAIR_VALUES // pairs, 1))
            self._steps = longest if lag is None else max(self._steps, lag)
            remembered = min(self._steps + (lag or 0), longest)
            each = (held + 6 * width) * self._like.element_size()
            self._size = min(self._size, (_SMOOTHER_BYTES // remembered - _STEP_OVERHEAD) // each)
            if self._size < 1:
                raise ValueError(
                    f"smoothing {remembered:,} time steps at once needs "
                    f"{remembered * (each + _STEP_OVERHEAD) / 2**30:.1f} GiB, over the limit of "
                    f"{_SMOOTHER_BYTES / 2**30:g}. Bound it with a short lag, such as lag=200"
                )

    def batches(self) -> tuple[Tensor, ...]:
        """The sequences that run together: those of like length, to waste little on padding."""
        return self.data.lengths.argsort(descending=True, stable=True).split(self._size)

    @cached_property
    def _job(self) -> Job:
        longest = [int(self.data.lengths[indices].max()) for indices in self.batches()]
        passes = 1 + self.smooth + (self.lag is not None)
        return Job(
            passes * sum(-(-steps // self._steps) for steps in longest), passes * sum(longest)
        )

    def route(self) -> str:
        """Whether the chunks run compiled, and why."""
        batch = self._batch(self.batches()[0], 0, self._steps)
        with part_of(self._job):
            return self.filter.explain(batch.y, batch.inputs)

    def chunks(self, indices: Tensor) -> Iterator[_Chunk]:
        generators = self._generators(indices, 0)
        longest, state = int(self.data.lengths[indices].max()), None
        for start in range(0, longest, self._steps):
            stop = start + self._steps
            batch = self._batch(indices, start, stop)
            ahead = self.smooth and stop < longest
            with collecting_divergences() as divergences, part_of(self._job):
                if ahead:
                    # The smoother gets copies of the generators, so that it retraces the filter.
                    further = _filter_arguments(self._batch(indices, start, stop + (self.lag or 0)))
                    copies = [generator.clone_state() for generator in generators]
                    smoothed = self.filter.smooth(*further, state=state, generator=copies)
                run = self.filter.smooth if self.smooth and not ahead else self.filter
                result = run(*_filter_arguments(batch), state=state, generator=generators)
            if ahead:
                mean, variance = (
                    smoothed.mean[:, : self._steps],
                    smoothed.variance[:, : self._steps],
                )
                result = replace(result, mean=mean, variance=variance)
            state = result.state
            withheld = None
            if self._withheld is not None:
                withheld = self._withheld.pad(indices, start, stop).y.to(batch.y)
            yield _Chunk(indices, start, batch, result, divergences, withheld)

    def future_inputs(self, steps: int, given: Mapping[str, Any] | None) -> dict[str, Tensor]:
        """The given inputs of a forecast, (1, steps, k), and the median `dt` by default."""
        given, inputs = dict(given or {}), self.data.inputs
        if "dt" in inputs:
            given.setdefault("dt", inputs["dt"].median(0).values.tolist())
        future = generated_inputs(given, 1, steps, seeded(self.seed))
        for name, values in inputs.items():
            if name not in future and name != "t":
                raise ValueError(f"a forecast needs the input {name}: future={{{name}:VALUE}}")
            if name in future and future[name].shape[-1] != values.shape[-1]:
                raise ValueError(
                    f"future gives {future[name].shape[-1]} values of {name}, "
                    f"but the file has {values.shape[-1]}"
                )
        return inputs_on(self._like.device, future)

    def forecast(self, last: _Chunk, steps: int, inputs: dict[str, Tensor]) -> _Chunk:
        """The time steps after a batch's last chunk. An input `t` that is not given counts on.

        The chunk's `start` is 0, since each sequence's forecast starts at its own end.
        """
        if "t" in last.batch.inputs and "t" not in inputs:
            ahead = torch.arange(1, steps + 1).to(self._like).unsqueeze(-1)
            inputs = {**inputs, "t": last.batch.inputs["t"][:, -1:] + ahead}
        generators = self._generators(last.indices, 1)
        with collecting_divergences() as divergences:
            result = self.filter.forecast(last.result.state, steps, inputs, generators)
        unseen = torch.full_like(result.predicted_observation, torch.nan)
        batch = Batch(unseen, inputs, torch.full_like(last.indices, steps), None)
        return _Chunk(last.indices, 0, batch, result, divergences)

    def _generators(self, indices: Tensor, purpose: int) -> list[torch.Generator]:
        return [seeded(self.seed, purpose, index) for index in indices.tolist()]

    def _batch(self, indices: Tensor, start: int, stop: int) -> Batch:
        batch = self.data.pad(indices, start, stop)
        y, inputs, lengths, states = for_filter(batch, self._like.dtype)
        device = self._like.device
        states = None if states is None else states.to(device)
        return Batch(y.to(device), inputs_on(device, inputs), lengths, states)


def _filter_arguments(batch: Batch) -> tuple[Tensor, dict[str, Tensor], Tensor | None]:
    return batch.y, batch.inputs, needed_lengths(batch.lengths, batch.y)


class _Summary:
    """A file's scores and its diagnosis, gathered chunk by chunk."""

    def __init__(self, data: Sequences, model: StateSpaceModel) -> None:
        self.diagnosis = Diagnosis(data.ids)
        self._x_space, self._y_space = (stage.space for stage in model.view.stages)
        self._log_likelihood = Mean(*torch.zeros(2, dtype=torch.float64))
        self._state_error = self._free_run_error = Mean(*torch.zeros(2))
        self._known_steps, self._any_finite = 0, False

    def add(self, chunk: _Chunk) -> None:
        batch, result = chunk.batch, chunk.result
        active = active_steps(batch.y, batch.lengths)
        self.diagnosis.add(result, batch.y, active, indices=chunk.indices)
        self._any_finite |= bool(result.mean[active].isfinite().any())

        # The filter's own divergences come first. Any other arose in a smoother's backward pass.
        diverged = active & has_diverged(result)
        steps, elements = diverged.int().argmax(1).tolist(), diverged.any(1).nonzero().flatten()
        found = [*chunk.divergences, *(Divergence(i, steps[i], None) for i in elements.tolist())]
        starts = torch.full_like(chunk.indices, chunk.start)
        self.diagnosis.add_divergences(found, chunk.indices, starts)

        finite = active & ~diverged
        total = result.log_likelihood[finite].cpu().double().sum()
        observed = (~batch.y[finite].isnan()).sum().cpu()
        self._log_likelihood = self._log_likelihood.pooled(Mean(total, observed))
        if chunk.withheld is not None:
            predicted = result.predicted_observation, result.predicted_observation_variance
            error, _ = gaussian_errors(*predicted, chunk.withheld, active, self._y_space)
            self._free_run_error = self._free_run_error.pooled(error)
        if batch.states is not None:
            estimate = result.mean, result.variance
            error, _ = gaussian_errors(*estimate, batch.states, active, self._x_space)
            self._state_error = self._state_error.pooled(error)
            self._known_steps += int((~batch.states.isnan()).any(-1).sum())

    def require_estimates(self) -> None:
        if not self._any_finite:
            diverged = self.diagnosis.divergence()
            raise ValueError(f"no estimate is finite, so none is written. The {diverged}")

    def scores(self) -> list[tuple[str, float]]:
        total, observed = self._log_likelihood
        rows = [("log-likelihood of each observed value", float(total / observed))]
        rows.append(("mean NIS (1 if the model fits)", self.diagnosis.nis.mean))
        if self._free_run_error.size:
            rows.append(("RMSE of the free run", float(self._free_run_error.value.sqrt())))
        error = self._state_error
        if error.size:
            rows.append(("RMSE of each true component", float(error.value.sqrt())))
        if is_position(error.size, self._known_steps):
            rows.append(("RMSE of the distance", float((error.total / self._known_steps).sqrt())))
        return rows

    def warnings(self) -> list[str]:
        return self.diagnosis.file_warnings(is_free_run=bool(self._free_run_error.size))
