"""`torchipf train`: learn a model through a filter, and report on held-out data."""

import logging
import shlex
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Callback, EarlyStopping
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.io import CheckpointIO
from omegaconf import DictConfig
from torch.optim import LBFGS, Adam

from torchipf.commands.cli import signals
from torchipf.commands.cli.current_run import (
    claim_folder,
    given_settings,
    leaves,
    plain,
    run_folder,
)
from torchipf.commands.cli.error_messages import check_arguments
from torchipf.commands.cli.reports import REPORT, print_warnings, table, write_figure, write_report
from torchipf.config import FROM_DATA, checkpoints
from torchipf.config.building import (
    build,
    build_filter,
    build_system,
    check_dtype,
    described,
    locate,
    same_file,
    same_target,
)
from torchipf.config.sources import simulated, sized, sized_by_file
from torchipf.config.splits import Split
from torchipf.evaluation.diagnosis import (
    TrainingRun,
    learning_rate_warnings,
    looks_converged,
    training_warnings,
)
from torchipf.files import FileError
from torchipf.fitting.parameters import freeze, learned_values, network_weights
from torchipf.model import StateSpaceModel
from torchipf.model.tensors import check_choice, check_count
from torchipf.training import callbacks, held_out
from torchipf.training.back_off import BackOff
from torchipf.training.data import FileData, SequenceData, SimulatedData
from torchipf.training.module import FilterModule
from torchipf.training.objective import Objective
from torchipf.training.rates import network_rate

_RESULTS_VERSION = 1
# The defaults for physical and noise parameters.
_LEARNING_RATE, _EPOCHS = 0.1, 3
_MOST_TO_FIT = 3000  # Parameters.
_PLOT, _CURVES = "trajectory.png", "tensorboard"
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

_HIDDEN_WARNINGS = (
    r"You have overridden `transfer_batch_to_device`",
    r".*does not have many workers",
    r".*LeafSpec",
    r"GPU available but not used",
    r".*smaller than the logging interval",
    r".*It is recommended to use `self.log",
    r"Total length of `list` across ranks is zero",
    r"You're resuming from a checkpoint that ended before the epoch ended",
)

# What a resumed run may change. Anything else would no longer be the same run.
_ADJUSTABLE = ("resume", "trainer", "patience", "max_skipped", "test", "free_run")
# The groups whose keys are the user's own. Any other may have gained keys since the run was saved.
_USERS = ("system", "truth", "reference", "optimizer", "sensor_error")


def run(cfg: DictConfig) -> float | None:
    """Train, and return the best validation loss, which a sweeper may minimise."""
    saver = callbacks.BestAndLast(run_folder())
    try:
        with _quiet_lightning(), _reporting_tensorboard_errors(run_folder()):
            return _train(cfg, saver)
    except signals.Stopped as stop:
        if saver.last_is_written:
            setting = shlex.quote(f"resume={saver.last_path}")
            stop.advice = f"To go on, repeat the command with {setting}"
        raise


def _train(cfg: DictConfig, saver: callbacks.BestAndLast) -> float | None:
    config, folder = plain(cfg), run_folder()
    _check(config)
    truth = _truth(config, {}) if config["data"]["path"] is None else None
    config["system"] = _sized_system(config, truth)
    model = _model(config)
    stored = None if config["resume"] is None else _stored_config(config["resume"])
    for_network = _choose_rates(config, model, stored)
    if stored is not None:
        _check_resumable(config, stored)
    data = _data(config, model, truth, for_network)
    if config["trainer"].get("max_epochs") == "auto":
        config["trainer"]["max_epochs"] = max(data.network_epochs() if for_network else 0, _EPOCHS)
    module = _module(config, model)
    if config["patience"] is not None and data.validation is None:
        raise ValueError("patience needs validation data, but split.validation holds out none")
    held_out.check_free_run(config, data.test)
    start = _model(config)
    data.initialise(model)
    data.initialise(start)
    parameters: Columns = {}
    if truth is not None and data.train.sequences.states is not None:
        parameters["true"] = learned_values(truth, like=model)
    parameters["start"] = learned_values(model)

    figure = _figure(data.validation or data.train)
    saves = config["trainer"].get("enable_checkpointing") is not False
    own = [figure, _StopAtSignal(saver), saver] if saves else [figure, _StopAtSignal(None)]
    trainer = _training_trainer(config, folder, own)
    device = trainer.strategy.root_device
    check_dtype(module, device)
    resume = config["resume"] and Path(config["resume"]).expanduser()
    if trainer.is_global_zero:
        files = [saver.best_path.name, saver.last_path.name, *REPORT, _PLOT, _CURVES]
        files.append(held_out.CHECKS)
        claim_folder(cfg, files, continuing=bool(resume) and folder.samefile(resume.parent))
        others = f", the first of {trainer.world_size}" if trainer.world_size > 1 else ""
        print(f"Device: {described(device)}{others}")
        if data.segment is not None:
            print(_describe_segments(data))
        if for_network:
            print(_describe_network(config, data))
    trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)
    if not trainer.is_global_zero:
        return None

    scores: Columns = {}
    checks = None
    if config["test"] and data.test is not None:
        if truth is not None:
            scores |= _true_scores(config, data, device)
        scores["before"] = _test(config, start, data, device)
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
    evidence = _evidence(config, module, saver)
    found = _rate_warnings(config, trainer, start, model, evidence, saver.losses)
    has_converged = not found and looks_converged(saver.losses)
    found += training_warnings(saver.losses, scores, evidence)
    found += checks.warnings(config, has_converged) if checks else []
    results |= {"skipped_steps": module.skipped_steps, "warnings": found}
    _report(results, module.back_off, figure)
    if checks is not None:
        write_figure("Checks", held_out.CHECKS, checks.figure())
    if saves:
        print(f"Checkpoint: {saver.best_path}")
    if (folder / _CURVES).exists():
        print(f"Curves: tensorboard --logdir {folder}")
    print_warnings(found)
    return best


def _describe_segments(data: SequenceData) -> str:
    start = "the filter's estimates" if data.from_estimates else "the prior"
    return (
        f"Training on {len(data.train):,} segments of {data.segment:,} time steps, which start "
        f"from {start}: batches.size={data.size} batches.window={data.window or 'null'}"
    )


def _describe_network(config: dict[str, Any], data: SequenceData) -> str:
    chosen = {
        "optimizer.lr": config["optimizer"].get("lr"),
        "schedule.network_lr": config["schedule"]["network_lr"],
        "batches.per_epoch": data.per_epoch,
        "trainer.max_epochs": config["trainer"].get("max_epochs"),
    }
    settings = (f"{key}={value:g}" for key, value in chosen.items() if value is not None)
    return f"The model has a network: {' '.join(settings)}"


def _evidence(
    config: dict[str, Any], module: FilterModule, saver: callbacks.BestAndLast
) -> TrainingRun:
    return TrainingRun(
        saver.training_losses,
        module.skipped_steps,
        module.back_off.count,
        has_network_lr=config["schedule"].get("network_lr") is not None,
        alternative=_fit_command(module.filter.model),
    )


def _rate_warnings(
    config: dict[str, Any],
    trainer: Trainer,
    start: StateSpaceModel,
    model: StateSpaceModel,
    evidence: TrainingRun,
    losses: dict[int, float],
) -> list[str]:
    """In an unsteady run, a parameter that went far may as well have been thrown there."""
    optimizer, network_lr = trainer.optimizers[0], config["schedule"].get("network_lr")
    if not isinstance(optimizer, Adam) or not evidence.was_steady(losses):
        return []
    # What the schedule's fractions of the full rate add up to.
    steps = trainer.global_step * (1 + config["schedule"]["floor"]) / 2
    own = {} if network_lr is None else dict.fromkeys(network_weights(model), network_lr * steps)
    limit = optimizer.defaults["lr"] * steps
    return list(learning_rate_warnings(start, model, limit, own, evidence))


def _fit_command(model: StateSpaceModel) -> str | None:
    """The command that would fit such a model, if it is small enough."""
    if sum(p.numel() for p in model.parameters() if p.requires_grad) > _MOST_TO_FIT:
        return None
    return "torchipf fit with filter=ukf or ekf" if network_weights(model) else "torchipf fit"


def _check(config: dict[str, Any]) -> None:
    for group, receiver in _RECEIVERS.items():
        given = {k: v for k, v in config[group].items() if (k, v) != ("max_epochs", "auto")}
        check_arguments(group, given, receiver)
    check_choice("test", config["test"] or False, (True, False))
    if config["patience"] is not None:
        check_count("patience", config["patience"])


def _sized_system(config: dict[str, Any], truth: StateSpaceModel | None) -> dict[str, Any]:
    if truth is None:
        return sized_by_file(config["system"], config["data"])
    if FROM_DATA not in config["system"].values():
        return config["system"]
    example = simulated(truth, **build(config["simulation"]))
    return sized(config["system"], example.y, example.inputs)


def _choose_rates(
    config: dict[str, Any], model: StateSpaceModel, stored: dict[str, Any] | None
) -> bool:
    """Put the learning rates in `config`. Returns whether the defaults are those for a network."""
    optimizer, schedule = config["optimizer"], config["schedule"]
    # A config or a run from before there were such defaults has no network_lr, and goes on without.
    is_older = stored is not None and "network_lr" not in stored.get("schedule", {})
    if is_older and schedule.get("network_lr") == "auto":
        del schedule["network_lr"]
    # L-BFGS takes no parameter groups, and few steps.
    kind = locate(optimizer.get("_target_"))
    is_lbfgs = isinstance(kind, type) and issubclass(kind, LBFGS)
    for_network = "network_lr" in schedule and not is_lbfgs and bool(network_weights(model))
    is_left = "lr" in optimizer and optimizer["lr"] is None
    if is_left:
        optimizer["lr"] = _LEARNING_RATE
    if schedule.get("network_lr") == "auto":
        schedule["network_lr"] = network_rate(model) if for_network and is_left else None
    return for_network


def _model(config: dict[str, Any]) -> StateSpaceModel:
    model = build_system(
        config["system"], config["dtype"], config["seed"], config.get("sensor_error")
    )
    freeze(model, config["freeze"])
    return model


def _truth(config: dict[str, Any], changes: dict[str, Any]) -> StateSpaceModel:
    return build_system(config["truth"] | changes, config["dtype"], config["simulation"]["seed"])


def _data(
    config: dict[str, Any], model: StateSpaceModel, truth: StateSpaceModel | None, for_network: bool
) -> SequenceData:
    options = {**config["split"], **config["batches"], "seed": config["seed"]}
    # The states of a model that starts from the data mean nothing, unless true ones teach it.
    compares = not model.has_latent_states or Objective(**config["objective"]).needs_states
    options |= {"dtype": model.prior_mean.dtype, "for_network": for_network}
    if truth is None:
        columns = dict(config["data"])
        options["true_states"] = compares or columns.get("states") is not None
        return FileData(model, columns.pop("path"), columns, **options)
    data = SimulatedData(truth, build(config["simulation"]), **options | {"true_states": compares})
    if compares and truth.state_size != model.state_size:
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
    trainer = _testing_trainer(config, device, list(own))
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


def _report(results: dict[str, Any], back_off: BackOff, figure: callbacks.TrajectoryFigure) -> None:
    paragraphs = []
    for title, columns in (("parameter", results["parameters"]), ("held out", results["test"])):
        names = {name: None for column in columns.values() for name in column if name != "loss"}
        if names:
            rows = [[name, *(column.get(name) for column in columns.values())] for name in names]
            paragraphs.append(table([[title, *columns], *rows]))
    if skipped := results["skipped_steps"]:
        paragraphs.append(f"Skipped {skipped} steps whose loss or gradient was not finite.")
    if back_off.count:
        paragraphs[-1] += (
            f" Back-offs to the last good weights: {back_off.count}, which took the learning rates "
            f"to {back_off.rate_factor:.2g} of their values."
        )
    text = "\n\n".join(paragraphs)
    print(f"\n{text}")
    write_report(text, {"version": _RESULTS_VERSION, **results}, _PLOT, figure.figure())


def _training_trainer(config: dict[str, Any], folder: Path, own: list[Callback]) -> Trainer:
    options = build(config["trainer"])
    if options.get("accelerator", "auto") == "auto":
        # Lightning would also take Apple's GPU, which has no float64 and lacks some algebra.
        options["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
    if options.get("max_epochs") is not None:
        check_count("trainer.max_epochs", options["max_epochs"], least=-1)
    if options.get("enable_progress_bar", True):
        own = [*own, callbacks.Progress()]
    if (patience := config["patience"]) is not None:
        own = [*own, EarlyStopping(callbacks.MONITOR, patience=patience, check_finite=False)]
    plugins = _listed(options.pop("plugins", None))
    if not any(isinstance(plugin, CheckpointIO) for plugin in plugins):
        plugins.append(callbacks.AtomicCheckpointIO())
    defaults = {
        "logger": TensorBoardLogger(folder, name="", version=_CURVES),
        "default_root_dir": folder,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0 if config["resume"] else -1,  # It scores the starting weights.
        "use_distributed_sampler": False,
    }
    own = own + _listed(options.pop("callbacks", None))
    trainer = Trainer(callbacks=own, plugins=plugins, **defaults | options)
    cluster = getattr(trainer.strategy, "cluster_environment", None)
    starts_others = trainer.world_size > 1 and cluster and not cluster.creates_processes_externally
    if starts_others and HydraConfig.get().mode == RunMode.MULTIRUN:
        raise ValueError(
            "each of a job's processes would run the whole sweep. Sweep with trainer.devices=1, "
            "or let Slurm start the processes: hydra/launcher=slurm"
        )
    return trainer


def _testing_trainer(config: dict[str, Any], device: torch.device, own: list[Callback]) -> Trainer:
    """A trainer on that one device."""
    shared = ("precision", "limit_test_batches", "inference_mode")
    return Trainer(
        **{key: value for key, value in config["trainer"].items() if key in shared},
        accelerator="tpu" if device.type == "xla" else device.type,
        devices=[device.index] if device.type == "cuda" else 1,
        plugins=[LightningEnvironment()],  # Under Slurm too, this process is alone in it.
        callbacks=own,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )


def _listed(given: Any) -> list[Any]:
    return [] if given is None else given if isinstance(given, list) else [given]


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide Lightning's tips, and its advice on loaders that these runs do not have."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for message in _HIDDEN_WARNINGS:
            warnings.filterwarnings("ignore", message)
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


@contextmanager
def _reporting_tensorboard_errors(folder: Path) -> Iterator[None]:
    """Turn a failure to write TensorBoard's events into a `FileError`.

    Its thread would print a traceback, and Lightning would then report the value that was logged.
    """
    failures: list[OSError] = []
    earlier = threading.excepthook

    def writes_events(thread: threading.Thread | None) -> bool:
        return type(thread).__module__.startswith("tensorboard.")

    def note(failure: threading.ExceptHookArgs) -> None:
        if writes_events(failure.thread) and isinstance(failure.exc_value, OSError):
            failures.append(failure.exc_value)
        else:
            earlier(failure)

    threading.excepthook = note
    try:
        yield
    except Exception as error:
        for thread in filter(writes_events, threading.enumerate()):
            if getattr(thread, "exception", None):
                thread.join()
        if failures:
            raise FileError(f"cannot write {folder / _CURVES}: {failures[0]}") from error
        raise
    finally:
        threading.excepthook = earlier


class _StopAtSignal(Callback):
    """At a signal all ranks finish their step, save, and raise `Stopped`. A second does not wait.

    This takes the place of Lightning's handler, which saves nothing and ends with the status 0.
    """

    def __init__(self, saver: callbacks.BestAndLast | None) -> None:
        self._saver, self._handlers = saver, ExitStack()
        self._received: list[int] = []
        self._steps = 0

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._received = self._handlers.enter_context(signals.recording())

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        self._steps = trainer.global_step

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if callbacks.can_save(trainer, self._steps) and (number := self._agreed(trainer)):
            if self._saver is not None:
                self._saver.save_last(trainer)
            raise signals.Stopped(number)

    def on_train_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        if number := self._agreed(trainer):
            raise signals.Stopped(number)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self.on_train_epoch_start(trainer, module)
        self._handlers.close()

    def on_exception(self, trainer: Trainer, *_: Any) -> None:
        self._handlers.close()
        # The processes that this one started would wait for it. Lightning answers the death of
        # one by killing this one too, so it must forget them.
        others = getattr(trainer.strategy.launcher, "procs", [])
        forgotten, others[:] = list(others), []
        for process in forgotten:
            process.kill()

    def _agreed(self, trainer: Trainer) -> int:
        """The number of a signal that any rank has received, or 0."""
        number = torch.tensor(max(self._received, default=0), device=trainer.strategy.root_device)
        return int(trainer.strategy.reduce(number, reduce_op="max"))


def _stored_config(path: str) -> dict[str, Any]:
    checkpoint = checkpoints.read_checkpoint(path)
    if "optimizer_states" not in checkpoint:
        raise FileError(f"{path} holds weights only. Resume from last.ckpt")
    return checkpoint[checkpoints.KEY]["config"]


def _check_resumable(config: dict[str, Any], stored: dict[str, Any]) -> None:
    """Refuse settings that differ from the `stored` ones of the run in `config["resume"]`.

    What is left to the data takes that run's value, in `config` itself.
    """
    batches = {"start": "prior", **stored.get("batches", {})}
    config["batches"] |= {k: v for k, v in batches.items() if config["batches"].get(k) == "auto"}
    then, now = (dict(leaves(c)) for c in (stored | {"batches": batches}, config))
    given = given_settings()

    def matters(key: str) -> bool:
        group = key.partition(".")[0]
        is_newer = key not in then and group not in _USERS
        is_default = not any(f"{key}.".startswith(f"{each}.") for each in given)
        return group not in _ADJUSTABLE and key != "data.path" and not (is_newer and is_default)

    changed = [
        f"{key} was {then.get(key)!r} and is {now.get(key)!r}"
        for key in then | now
        if matters(key) and not _same(key, then.get(key), now.get(key))
    ]
    if changed:
        raise FileError(
            f"cannot resume {config['resume']}: {'; '.join(changed[:3])}. "
            "Repeat the settings of the run that saved it"
        )


def _same(key: str, then: Any, now: Any) -> bool:
    if isinstance(then, str) and isinstance(now, str):
        if key.endswith("._target_"):
            return same_target(then, now)
        if key.endswith(".path"):
            return same_file(then, now)
    return then == now
