"""`torchipf filter`: from a file and a model to a file of estimates, and a plot."""

import sys
import warnings
from pathlib import Path
from typing import Any

import torch
from matplotlib.backend_bases import FigureCanvasBase
from omegaconf import DictConfig
from torch import Tensor
from tqdm import tqdm

from torchipf.checks.precision import RoundingWarning
from torchipf.commands.devices import move
from torchipf.commands.diagnosis import Diagnosis
from torchipf.commands.folders import claim_folder, run_folder
from torchipf.commands.loading import named_filter, was_given
from torchipf.commands.shared import given_settings, plain, table
from torchipf.commands.streaming import Chunk, Stream
from torchipf.files import FileError, atomic_output, check_output, write_estimates
from torchipf.files.writers import check_suffix
from torchipf.filters import Filter, FilterResult
from torchipf.model.tensors import check_choice, check_count
from torchipf.training.building import build
from torchipf.training.figures import Trajectory, trajectory_figure
from torchipf.training.sources import read_for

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
    stream = Stream(filter, data, **options, free_run=config.get("free_run"))
    future = stream.future_inputs(horizon, build(config["future"])) if horizon else {}
    diagnosis, shown = Diagnosis(data, model), None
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
        tqdm(desc="filtering", total=len(data.y), unit="row", delay=1, mininterval=1) as bar,
        # The diagnosis says this once for the whole file.
        warnings.catch_warnings(action="ignore", category=RoundingWarning),
    ):
        for indices in stream.batches():
            for chunk in stream.chunks(indices):
                out.write(_estimates(chunk.result) | _checks(chunk), indices, chunk.start)
                diagnosis.add(chunk)
                shown = _extended(shown, chunk)
                bar.update(int(chunk.batch.lengths.sum()))
            if horizon:
                ahead = stream.forecast(chunk, horizon, future)
                out.write_forecast(_estimates(ahead.result), indices)
                diagnosis.add_forecast(ahead)
                shown = _extended(shown, ahead._replace(start=int(data.lengths[0])))
        diagnosis.require_estimates()
        route = stream.route()

    print(f"{type(filter).__name__} on {len(data.y):,} rows in {len(data):,} sequence(s)")
    print(f"{table(diagnosis.summary())}\n\nRoute      {route}\nEstimates  {output}")
    if plot and shown:
        with atomic_output(plot, protect=sources) as path:
            trajectory_figure(
                shown.in_stored_numbers(model), names, data.observation_names
            ).savefig(path, dpi=130)
        print(f"Plot       {plot}")
    for warning in diagnosis.warnings():
        print(f"warning: {warning}", file=sys.stderr)


def _filter_and_columns(config: dict[str, Any]) -> tuple[Filter, dict[str, Any]]:
    """The filter and the reader's arguments. The command line wins over a checkpoint."""
    (filter, stored), reading = named_filter(config), config["data"]
    for key in _INHERITED:
        if key in stored and not ("data" in given_settings() or was_given(f"data.{key}")):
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


def _checks(chunk: Chunk) -> dict[str, Tensor]:
    result, unobserved = chunk.result, chunk.batch.y.isnan().all(-1)
    checks = {"log_likelihood": result.log_likelihood}
    checks["nis"] = result.nis.masked_fill(unobserved, torch.nan)
    return checks if result.ess is None else checks | {"ess": result.ess}


def _extended(shown: Trajectory | None, chunk: Chunk) -> Trajectory | None:
    """What will be plotted of the file's first sequence, with this chunk's rows of it."""
    indices, start, batch, result, _, withheld = chunk
    y = batch.y if withheld is None else withheld.where(batch.y.isnan(), batch.y)
    for member in (indices == 0).nonzero().flatten().tolist():
        rows = slice(int(batch.lengths[member]))
        piece = Trajectory.of(result, y, batch.states, rows, member, start)
        return piece if shown is None else shown.followed_by(piece)
    return shown
