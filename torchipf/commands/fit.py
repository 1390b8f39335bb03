"""`torchipf fit`: a model's best parameters, and how far to trust them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from torchipf.commands.cli.current_run import claim_folder, given_settings, plain, run_folder
from torchipf.commands.cli.error_messages import check_arguments
from torchipf.commands.cli.reports import REPORT, print_warnings, table, write_figure, write_report
from torchipf.commands.cli.signals import Stopped
from torchipf.config.building import build_filter, build_system
from torchipf.config.checkpoints import write_checkpoint
from torchipf.config.sources import for_filter, needed_lengths, read_for, sized_by_file
from torchipf.config.splits import Splits, divide, with_records
from torchipf.evaluation.plots import trajectory_figure
from torchipf.files import Sequences
from torchipf.filters import Filter
from torchipf.fitting import FitResult, fit
from torchipf.fitting.parameters import freeze, learned_values
from torchipf.model import StateSpaceModel
from torchipf.model.tensors import check_choice
from torchipf.training import held_out

_RESULTS_VERSION = 1
_CHECKPOINT, _PLOT = "best.ckpt", "trajectory.png"
_BATCH = 64
# The fraction of `max_seconds` for the first of two fits. The second starts near its end.
_FIRST = 0.75


def run(cfg: DictConfig) -> float:
    """Fit, and return the negative log-likelihood, which a sweeper may minimise."""
    config = plain(cfg)
    config["objective"] = _objective()
    check_choice("refit", config["refit"], (True, False))
    model = _model(config)
    filter, start = build_filter(config["filter"], model), learned_values(model)
    whole, (train, _, test) = _data(config, model)
    held_out.check_free_run(config, test)

    steps = int(train.sequences.lengths.sum())
    refits, scope = config["refit"] and steps < len(whole.y), f"Fitted to {steps:,} time steps."
    with _saving_if_stopped(cfg, config, filter):
        fitted = _fit(config, filter, train.sequences, config["starts"], _FIRST if refits else 1)
        checks = None
        if test is not None:
            checks = held_out.assess(filter, test, _BATCH, config["free_run"], config["seed"])
        if refits:
            first, fitted = fitted, _fit(config, filter, whole, 1, 1 - _FIRST)
            fitted = replace(fitted, evaluations=first.evaluations + fitted.evaluations)
            scope = (
                f"Fitted to all {len(whole.y):,} time steps. "
                f"The checks are of a fit to {steps:,} of them."
            )

    _save(cfg, config, filter)
    warnings = fitted.warnings + (
        checks.warnings(config, fitted.converged or not fitted.weights) if checks else []
    )
    text = f"{replace(fitted, warnings=[])}\n{scope}"
    optional = "weights", "free_run_rmse"
    fields = {key: value for key, value in asdict(fitted).items() if value or key not in optional}
    _report(text, fields | {"start": start, "warnings": warnings}, checks)
    print(f"Checkpoint: {run_folder() / _CHECKPOINT}")
    print_warnings(warnings)
    return -fitted.log_likelihood


def _objective() -> str:
    """Hydra takes `objective=` for train's group of that name, of which only the name counts."""
    for key in given_settings():
        if key.startswith("objective."):
            raise ValueError(f"{key} is for train: fit takes objective=likelihood or simulation")
    return HydraConfig.get().runtime.choices["objective"]


def _model(config: dict[str, Any]) -> StateSpaceModel:
    if config.get("system") is None:
        raise ValueError("no model: give system=FILE.py or system=NAME")
    if config["data"]["path"] is None:
        raise ValueError("no file to fit: give data.path=FILE")
    system = config["system"] = sized_by_file(config["system"], config["data"])
    model = build_system(system, config["dtype"], config["seed"], config.get("sensor_error"))
    freeze(model, config["freeze"])
    return model.eval()


def _data(config: dict[str, Any], model: StateSpaceModel) -> tuple[Sequences, Splits]:
    columns = dict(config["data"])
    path = columns.pop("path")
    check_arguments("split", config["split"], divide)
    whole = read_for(model, path, **columns)
    options = with_records(model, path, columns, config["split"])
    return whole, divide(whole, **options, burn_in=config["burn_in"])


def _fit(
    config: dict[str, Any], filter: Filter, data: Sequences, starts: int, time_fraction: float
) -> FitResult:
    y, inputs, lengths, _ = for_filter(data.pad(), filter.model.prior_mean.dtype)
    keys = "objective", "burn_in", "max_evaluations", "max_seconds", "seed"
    options = {key: config[key] for key in keys}
    if isinstance(seconds := options["max_seconds"], int | float) and seconds > 0:
        options["max_seconds"] = time_fraction * seconds
    return fit(filter, y, inputs, needed_lengths(lengths, y), starts=starts, **options)


def _save(cfg: DictConfig, config: dict[str, Any], filter: Filter) -> None:
    claim_folder(cfg, [_CHECKPOINT, *REPORT, _PLOT, held_out.CHECKS])
    write_checkpoint(run_folder() / _CHECKPOINT, filter, config)


@contextmanager
def _saving_if_stopped(cfg: DictConfig, config: dict[str, Any], filter: Filter) -> Iterator[None]:
    start = [parameter.detach().clone() for parameter in filter.parameters()]
    try:
        yield
    except Stopped as stop:
        if not (filter.model.needs_data or all(map(torch.equal, start, filter.parameters()))):
            _save(cfg, config, filter)
            stop.advice = f"The best values so far are in {run_folder() / _CHECKPOINT}"
        raise


def _report(text: str, results: dict[str, Any], checks: held_out.Assessment | None) -> None:
    scores, figure = {}, None
    if checks is not None:
        scores, data = checks.scores | checks.checks, checks.split.sequences
        text += "\n\n" + table([("held out", ""), *scores.items()])
        figure = trajectory_figure(checks.trajectory, data.state_names, data.observation_names)
    print(text)
    write_report(text, {"version": _RESULTS_VERSION, **results, "test": scores}, _PLOT, figure)
    if checks is not None:
        write_figure("Checks", held_out.CHECKS, checks.figure())
