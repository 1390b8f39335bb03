"""`torchipf train`: learn a model through a filter, and report on held-out data."""

import shlex
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Callback
from omegaconf import DictConfig
from torch.optim import Adam

from torchipf.commands import held_out, trainers
from torchipf.commands.devices import check_dtype, described
from torchipf.commands.folders import claim_folder, run_folder
from torchipf.commands.reports import REPORT, write_figure, write_report
from torchipf.commands.resuming import StopAtSignal, check_resumable
from torchipf.commands.shared import plain, table
from torchipf.commands.signals import Stopped
from torchipf.commands.slips import check_arguments
from torchipf.commands.verdicts import held_back, verdicts
from torchipf.fitting.parameters import freeze, learned_values
from torchipf.model import StateSpaceModel
from torchipf.model.tensors import check_choice, check_count
from torchipf.training import callbacks
from torchipf.training.building import build, build_filter, build_system
from torchipf.training.data import FileData, SequenceData, SimulatedData
from torchipf.training.module import FilterModule
from torchipf.training.objective import Objective
from torchipf.training.sources import simulated
from torchipf.training.windows import Split

_RESULTS_VERSION = 1
_PLOT = "trajectory.png"
# What takes each group's keys as its arguments, where no `_target_` says so.
_RECEIVERS: dict[str, Any] = {
    "trainer": Trainer,
    "objective": Objective,
    "schedule": FilterModule,
    "simulation": simulated,
    "split": SequenceData,
    "batches": SequenceData,
}

Columns = dict[str, dict[str, float]]


def run(cfg: DictConfig) -> float | None:
    """Train, and return the best validation loss, which a sweeper may minimise."""
    saver = callbacks.BestAndLast(run_folder())
    try:
        with trainers.quiet(), trainers.watching_curves(run_folder()):
            return _train(cfg, saver)
    except Stopped as stop:
        if saver.last_is_written:
            setting = shlex.quote(f"resume={saver.last_path}")
            stop.advice = f"To go on, repeat the command with {setting}"
        raise


def _train(cfg: DictConfig, saver: callbacks.BestAndLast) -> float | None:
    config, folder = plain(cfg), run_folder()
    _check(config)
    model = _model(config)
    truth = _truth(config, {}) if config["data"]["path"] is None else None
    data, module = _data(config, model, truth), _module(config, model)
    if config["patience"] is not None and data.validation is None:
        raise ValueError("patience needs validation data, but split.validation holds out none")
    held_out.check_free_run(config, data.test)
    parameters: Columns = {} if truth is None else {"true": learned_values(truth, like=model)}
    parameters["start"] = learned_values(model)

    figure = _figure(data.validation or data.train)
    saves = config["trainer"].get("enable_checkpointing") is not False
    own = [figure, StopAtSignal(saver), saver] if saves else [figure, StopAtSignal(None)]
    trainer = trainers.for_fitting(config, folder, own)
    device = trainer.strategy.root_device
    check_dtype(module, device)
    resume = config["resume"] and Path(config["resume"]).expanduser()
    if trainer.is_global_zero:
        files = [saver.best_path.name, saver.last_path.name, *REPORT, _PLOT, trainers.CURVES]
        files.append(held_out.CHECKS)
        claim_folder(cfg, files, continuing=bool(resume) and folder.samefile(resume.parent))
        others = f", the first of {trainer.world_size}" if trainer.world_size > 1 else ""
        print(f"Device: {described(device)}{others}")
        if data.segment is not None:
            print(_stretches(data))
    trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)
    if not trainer.is_global_zero:
        return None

    scores: Columns = {}
    checks = None
    if config["test"] and data.test is not None:
        if truth is not None:
            scores |= _true_scores(config, data, device)
        scores["before"] = _test(config, _model(config), data, device)
        figure = _figure(data.test)
        scores["after"] = _test(config, model, data, device, figure)
        filter = module.filter.eval().to(device)
        checks = held_out.assess(
            filter, data.test, data.size, config.get("free_run"), config["seed"]
        )
        scores["after"] |= checks.checks
        filter.cpu()
    parameters["learned"] = learned_values(model)

    best = saver.state_dict()["loss"]
    results = {"parameters": parameters, "test": scores, "validation_loss": best}
    results |= {"device": described(device), "processes": trainer.world_size}
    doubts = [*verdicts(saver.losses, scores), *(checks.warnings(config) if checks else [])]
    if isinstance(optimizer := trainer.optimizers[0], Adam):
        mean_rate = optimizer.defaults["lr"] * (1 + config["schedule"]["floor"]) / 2
        doubts[:0] = held_back(_model(config), model, mean_rate * trainer.global_step)
    _report(results | {"skipped_steps": module.skipped_steps, "warnings": doubts}, figure)
    if checks is not None:
        write_figure("Checks", held_out.CHECKS, checks.figure())
    if saves:
        print(f"Checkpoint: {saver.best_path}")
    if (folder / trainers.CURVES).exists():
        print(f"Curves: tensorboard --logdir {folder}")
    held_out.warn(doubts)
    return best


def _stretches(data: SequenceData) -> str:
    start = "the filter's estimates" if data.from_estimates else "the prior"
    return (
        f"Training on {len(data.train):,} stretches of {data.segment:,} rows, which start from "
        f"{start}: batches.size={data.size} batches.window={data.window or 'null'}"
    )


def _check(config: dict[str, Any]) -> None:
    for group, receiver in _RECEIVERS.items():
        check_arguments(group, config[group], receiver)
    check_choice("test", config["test"] or False, (True, False))
    if config["patience"] is not None:
        check_count("patience", config["patience"])
    if config["resume"] is not None:
        check_resumable(config)


def _model(config: dict[str, Any]) -> StateSpaceModel:
    model = build_system(
        config["system"], config["dtype"], config["seed"], config.get("sensor_error")
    )
    freeze(model, config["freeze"])
    return model


def _truth(config: dict[str, Any], changes: dict[str, Any]) -> StateSpaceModel:
    return build_system(config["truth"] | changes, config["dtype"], config["simulation"]["seed"])


def _data(
    config: dict[str, Any], model: StateSpaceModel, truth: StateSpaceModel | None
) -> SequenceData:
    options = {**config["split"], **config["batches"], "seed": config["seed"]}
    options["dtype"] = model.prior_mean.dtype
    if truth is None:
        columns = dict(config["data"])
        return FileData(model, columns.pop("path"), columns, **options)
    data = SimulatedData(truth, build(config["simulation"]), **options)
    if truth.state_size != model.state_size:
        raise ValueError(
            f"the system has {model.state_size} states, but the data are simulated from a truth "
            f"with {truth.state_size}. Give data.path=FILE, choose it with system@truth=NAME, "
            "or change it with truth.KEY=VALUE"
        )
    return data


def _figure(split: Split) -> callbacks.TrajectoryFigure:
    sequences = split.sequences
    return callbacks.TrajectoryFigure(sequences.state_names, sequences.observation_names)


def _module(config: dict[str, Any], model: StateSpaceModel) -> FilterModule:
    return FilterModule(
        build_filter(config["filter"], model),
        Objective(**config["objective"]),
        build({**config["optimizer"], "_partial_": True}),
        **config["schedule"],
        max_skipped=config["max_skipped"],
        seed=config["seed"],
        config=config,
    )


def _test(
    config: dict[str, Any],
    model: StateSpaceModel,
    data: SequenceData,
    device: torch.device,
    *own: Callback,
) -> dict[str, float]:
    trainer = trainers.for_testing(config, device, list(own))
    found = trainer.test(_module(config, model), data.test_dataloader(), verbose=False)
    return {
        name.removeprefix("test/"): value for name, value in (found[0] if found else {}).items()
    }


def _true_scores(config: dict[str, Any], data: SequenceData, device: torch.device) -> Columns:
    """A filter may refuse the truth's noise, which must not cost the run its report."""
    try:
        return {"true model": _test(config, _truth(config, config["reference"]), data, device)}
    except ValueError as error:
        warnings.warn(f"the true model is not scored (see reference): {error}", stacklevel=1)
        return {}


def _report(results: dict[str, Any], figure: callbacks.TrajectoryFigure) -> None:
    paragraphs = []
    for title, columns in (("parameter", results["parameters"]), ("held out", results["test"])):
        names = {name: None for column in columns.values() for name in column if name != "loss"}
        if names:
            rows = [[name, *(column.get(name) for column in columns.values())] for name in names]
            paragraphs.append(table([[title, *columns], *rows]))
    if skipped := results["skipped_steps"]:
        paragraphs.append(f"Skipped {skipped} steps whose loss or gradient was not finite.")
    text = "\n\n".join(paragraphs)
    print(f"\n{text}")
    write_report(text, {"version": _RESULTS_VERSION, **results}, _PLOT, figure.figure())
