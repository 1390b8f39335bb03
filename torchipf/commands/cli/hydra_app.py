"""From a command's arguments, through Hydra, to its `run(cfg)`. It imports no torch."""

import gc
import importlib
import logging
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig
from tqdm import tqdm

from torchipf.commands.cli import signals
from torchipf.commands.cli.current_run import guarding_folder, plain
from torchipf.commands.cli.error_messages import (
    FULL_ERROR,
    check_targets,
    explain,
    one_line_warnings,
    unknown_setting_advice,
    warn_of_unused,
)
from torchipf.commands.cli.overrides import for_hydra, is_sweep
from torchipf.config import CONF


def launch(command: str, arguments: Sequence[str]) -> int:
    """Run a command, and return its exit status. A failure gets a short message."""
    job = _Job(command, sys.argv, os.environ.get(FULL_ERROR) == "1", time.time())
    try:
        with one_line_warnings(), _showing_log():
            _start(job, arguments)
    except Exception as error:
        if job.wants_traceback:
            raise
        message = unknown_setting_advice(error, command, arguments) or explain(error)
        print(f"torchipf {command}: {message}", file=sys.stderr)
        return 1
    finally:
        sys.argv = job.argv
        if not job.wants_traceback:
            os.environ.pop(FULL_ERROR, None)
    return 0


class _AboveProgress(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tqdm.write(record.getMessage())


@contextmanager
def _showing_log() -> Iterator[None]:
    """Print what the library logs, such as the start of a compilation."""
    log, handler = logging.getLogger("torchipf"), _AboveProgress()
    level, propagates = log.level, log.propagate
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagates


@dataclass
class _Job:
    """What Hydra calls with each config: once, or once for each job of a sweep."""

    command: str
    argv: list[str]
    wants_traceback: bool
    launched: float
    began: bool = False
    failure: Exception | None = None

    def run(self, cfg: DictConfig) -> Any:
        self.began = True
        # Lightning starts its other processes with this one's command line and environment.
        sys.argv = self.argv
        os.environ[FULL_ERROR] = str(int(self.wants_traceback))
        try:
            with guarding_folder(self.launched):
                with signals.postponed():
                    module = _imported(f"torchipf.commands.{self.command}")
                warn_of_unused(self.command, cfg)
                check_targets(plain(cfg))
                return module.run(cfg)
        except Exception as error:
            # Hydra would list the job's settings, which helps only to tell a sweep's jobs apart.
            if HydraConfig.get().mode == RunMode.MULTIRUN:
                raise
            self.failure = error
        finally:
            os.environ[FULL_ERROR] = "1"


def _imported(name: str) -> Any:
    """Torch and Lightning make a million lasting objects, which the collector need not visit."""
    if "torch" in sys.modules or not gc.isenabled():  # The process is somebody else's.
        return importlib.import_module(name)
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        gc.freeze()
        gc.enable()


def _start(job: _Job, arguments: Sequence[str]) -> None:
    try:
        _through_hydra(job, arguments)
    except OSError as error:
        if job.began or error.filename is None:
            raise
        # Hydra could not make the run's folder. A run whose output goes elsewhere hardly needs it.
        key = "hydra.sweep.dir" if is_sweep(arguments) else "hydra.run.dir"
        problem = f"cannot write {error.filename}: {error.strerror}"
        given = {argument.partition("=")[0] for argument in arguments}
        if key in given or "output" not in given:
            raise OSError(f"{problem}. Choose the run's folder with {key}=FOLDER") from error
        spare = tempfile.mkdtemp(prefix=f"torchipf-{job.command}-")
        warnings.warn(f"{problem}. The run's folder is {spare}", stacklevel=1)
        _through_hydra(job, [f"{key}={spare}", *arguments])


def _through_hydra(job: _Job, arguments: Sequence[str]) -> None:
    os.environ[FULL_ERROR] = "1"  # Hydra then raises, and does not print a traceback of its own.
    sys.argv = [f"torchipf {job.command}", *for_hydra(arguments)]
    hydra.main(str(CONF), job.command, version_base="1.3")(job.run)()
    if job.failure:
        raise job.failure
