"""Lightning's trainers for `torchipf train`, kept quiet, and their failures kept short."""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Callback, EarlyStopping
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.io import CheckpointIO

from torchipf.files import FileError
from torchipf.model.tensors import check_count
from torchipf.training import callbacks
from torchipf.training.building import build

CURVES = "tensorboard"

_NOISE = (
    r"You have overridden `transfer_batch_to_device`",
    r".*does not have many workers",
    r".*LeafSpec",
    r"GPU available but not used",
    r".*smaller than the logging interval",
    r".*It is recommended to use `self.log",
    r"Total length of `list` across ranks is zero",
    r"You're resuming from a checkpoint that ended before the epoch ended",
)


def for_fitting(config: dict[str, Any], folder: Path, own: list[Callback]) -> Trainer:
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
        "logger": TensorBoardLogger(folder, name="", version=CURVES),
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


def for_testing(config: dict[str, Any], device: torch.device, own: list[Callback]) -> Trainer:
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
def quiet() -> Iterator[None]:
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


@contextmanager
def watching_curves(folder: Path) -> Iterator[None]:
    """Turn a failure to write TensorBoard's events into a `FileError`.

    Its thread would print a traceback, and Lightning would then blame the value that was logged.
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
            raise FileError(f"cannot write {folder / CURVES}: {failures[0]}") from error
        raise
    finally:
        threading.excepthook = earlier
