"""`torchipf train`: learn a model through a filter, and report on held-out data."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Callback, EarlyStopping
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from omegaconf import DictConfig

from torchipf.commands.reports import write_report
from torchipf.commands.shared import plain, run_folder, table
from torchipf.files import FileError
from torchipf.model import StateSpaceModel
from torchipf.model.tensors import check_count
from torchipf.training import callbacks, checkpoints
from torchipf.training.building import build, build_filter, build_system
from torchipf.training.data import FileData, SequenceData, SimulatedData
from torchipf.training.module import FilterModule
from torchipf.training.objective import Objective
from torchipf.training.parameters import freeze, learned_values
from torchipf.training.windows import Split

_RESULTS_VERSION = 1
# What a resumed run may change. Anything else would no longer be the same run.
_ADJUSTABLE = ("resume", "trainer", "patience", "max_skipped", "test")
_NOISE = (
    r".*does not have many workers",
    r".*LeafSpec",
    r".*smaller than the logging interval",
    r".*It is recommended to use `self.log",
    r"Total length of `list` across ranks is zero",
    r"You're resuming from a checkpoint that ended before the epoch ended",
)

Columns = dict[str, dict[str, float]]


def run(cfg: DictConfig) -> float | None:
    """Train, and return the best validation loss, which a sweeper may minimise."""
    config, folder = plain(cfg), run_folder()
    if config["resume"] is not None:
        _check_resumable(config)
    model = _model(config)
    truth = _truth(config, {}) if config["data"]["path"] is None else None
    data, module = _data(config, model, truth), _module(config, model)
    parameters: Columns = {} if truth is None else {"true": learned_values(truth, like=model)}
    parameters["start"] = learned_values(model)

    figure = _figure(data.validation or data.train)
    saver = callbacks.BestAndLast(folder)
    scores: Columns = {}
    with _quiet():
        trainer = _trainer(config, folder, data, [figure, saver])
        resume = config["resume"] and Path(config["resume"]).expanduser()
        trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)
        if not trainer.is_global_zero:
            return None
        if config["test"] and data.test is not None:
            if truth is not None:
                scores |= _true_scores(config, data)
            scores["before"] = _test(config, _model(config), data)
            figure = _figure(data.test)
            scores["after"] = _test(config, model, data, figure)
    parameters["learned"] = learned_values(model)

    best = saver.state_dict()["loss"]
    results = {"parameters": parameters, "test": scores, "validation_loss": best}
    _report(results | {"skipped_steps": module.skipped_steps}, figure)
    return best


def _model(config: dict[str, Any]) -> StateSpaceModel:
    model = build_system(config["system"], config["dtype"], config["seed"])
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


def _trainer(
    config: dict[str, Any], folder: Path, data: SequenceData, own: list[Callback]
) -> Trainer:
    options = build(config["trainer"])
    check_count("trainer.max_epochs", options["max_epochs"], least=-1)
    if options["enable_progress_bar"]:
        own.append(callbacks.Progress())
    if config["patience"] is not None:
        check_count("patience", config["patience"])
        if data.validation is None:
            raise ValueError("patience needs validation data, but split.validation holds out none")
        own.append(
            EarlyStopping(callbacks.MONITOR, patience=config["patience"], check_finite=False)
        )
    defaults = {
        "logger": TensorBoardLogger(folder, name="", version="tensorboard"),
        "plugins": [callbacks.AtomicCheckpointIO()],
        "default_root_dir": folder,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "use_distributed_sampler": False,
    }
    trainer = Trainer(callbacks=own + options.pop("callbacks", []), **defaults | options)
    cluster = getattr(trainer.strategy, "cluster_environment", None)
    starts_others = trainer.world_size > 1 and cluster and not cluster.creates_processes_externally
    if starts_others and HydraConfig.get().mode == RunMode.MULTIRUN:
        raise ValueError(
            "each of a job's processes would run the whole sweep. Sweep with trainer.devices=1, "
            "or let Slurm start the processes: hydra/launcher=slurm"
        )
    return trainer


def _test(
    config: dict[str, Any], model: StateSpaceModel, data: SequenceData, *own: Callback
) -> dict[str, float]:
    """Score the test split on one device."""
    trainer = Trainer(
        accelerator=config["trainer"]["accelerator"],
        devices=1,
        plugins=[LightningEnvironment()],  # Under Slurm too, this process is alone in it.
        callbacks=list(own),
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    (scores,) = trainer.test(_module(config, model), data.test_dataloader(), verbose=False)
    return {name.removeprefix("test/"): value for name, value in scores.items()}


def _true_scores(config: dict[str, Any], data: SequenceData) -> Columns:
    """A filter may refuse the truth's noise, which must not cost the run its report."""
    try:
        return {"true model": _test(config, _truth(config, config["reference"]), data)}
    except ValueError as error:
        warnings.warn(f"the true model is not scored (see reference): {error}", stacklevel=1)
        return {}


def _check_resumable(config: dict[str, Any]) -> None:
    checkpoint = checkpoints.read_checkpoint(config["resume"])
    if "optimizer_states" not in checkpoint:
        raise FileError(f"{config['resume']} holds weights only. Resume from last.ckpt")
    then, now = (dict(_leaves(c)) for c in (checkpoint[checkpoints.KEY]["config"], config))
    changed = [
        f"{key} was {then.get(key)!r} and is {now.get(key)!r}"
        for key in then | now
        if then.get(key) != now.get(key) and key.split(".")[0] not in _ADJUSTABLE
        if key != "data.path"
    ]
    if changed:
        raise FileError(
            f"cannot resume {config['resume']}: {'; '.join(changed[:3])}. "
            "Repeat the settings of the run that saved it"
        )


def _leaves(config: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in config.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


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
    write_report(text, {"version": _RESULTS_VERSION, **results}, "trajectory.png", figure.figure())
    print(f"Checkpoint: {run_folder() / 'best.ckpt'}\nCurves: tensorboard --logdir {run_folder()}")


@contextmanager
def _quiet() -> Iterator[None]:
    """Hide Lightning's tips, and its advice on loaders that these runs do not have."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for message in _NOISE:
            warnings.filterwarnings("ignore", message)
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
