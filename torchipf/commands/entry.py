"""From the command line to a command's `run(cfg)`, and from an exception to a short message."""

import importlib
import os
import re
import sys
import traceback
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

import torchipf
from torchipf.commands.overrides import for_hydra

COMMANDS = ("train", "filter", "simulate", "compare", "benchmark")

_PACKAGE = Path(torchipf.__file__).parent
# A wheel holds the configs inside the package, and a checkout beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

_FULL_ERROR = "HYDRA_FULL_ERROR"
_NO_SUCH_KEY = (
    "There is no such setting: --cfg job lists them. "
    "A new argument of a system, a filter or the trainer takes a +, as +system.NAME=VALUE"
)
# The reader's advice names its arguments, which here are in the group `data`.
_READER_OPTION = re.compile(
    r"(?<=\s)(observations|first_dt|time_unit|date_format|encoding|separator|decimal|empty_rows)="
)
_MISTAKES = (
    ValueError,
    TypeError,
    OSError,
    NotImplementedError,
    HydraException,
    OmegaConfBaseException,
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `torchipf <command> key=value ...`, and return the exit status."""
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help"):
        print(_overview())
        return 0
    if command not in COMMANDS:
        print(f"torchipf: {command!r} is no command. Use {', '.join(COMMANDS)}", file=sys.stderr)
        return 2
    if {"-h", "--help"} & set(rest):
        print(_manual(command))
        return 0

    wants_traceback = os.environ.get(_FULL_ERROR) == "1"
    argv, format_warning = sys.argv, warnings.formatwarning
    try:
        # Hydra then raises, and does not print a traceback of its own.
        os.environ[_FULL_ERROR] = "1"
        warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
        sys.argv = [f"torchipf {command}", *for_hydra(rest)]
        failures: list[Exception] = []
        job = partial(_job, command, argv, wants_traceback, failures)
        hydra.main(str(CONF), command, version_base="1.3")(job)()
        if failures:
            raise failures[0]
    except KeyboardInterrupt:
        print(f"torchipf {command}: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        if wants_traceback:
            raise
        print(f"torchipf {command}: {_explain(error)}", file=sys.stderr)
        return 1
    finally:
        sys.argv, warnings.formatwarning = argv, format_warning
        if not wants_traceback:
            os.environ.pop(_FULL_ERROR, None)
    return 0


def _job(
    command: str, argv: list[str], wants_traceback: bool, failures: list[Exception], cfg: DictConfig
) -> Any:
    # Lightning starts its other processes with this one's command line and environment.
    sys.argv = argv
    os.environ[_FULL_ERROR] = str(int(wants_traceback))
    try:
        return importlib.import_module(f"torchipf.commands.{command}").run(cfg)
    except Exception as error:
        # Hydra would list the job's settings, which helps only to tell a sweep's jobs apart.
        if HydraConfig.get().mode == RunMode.MULTIRUN:
            raise
        failures.append(error)
    finally:
        os.environ[_FULL_ERROR] = "1"


def _explain(error: Exception) -> str:
    """The message without Hydra's internals, and the line of the user's own code that failed."""
    message = str(error).split("Config search path:")[0].split("\n    full_key:")[0].strip()
    message = re.sub(r"To append to your config use .*", _NO_SUCH_KEY, message)
    message = _READER_OPTION.sub(r"data.\g<0>", message)
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if _is_users(Path(frame.filename)):
            return f"{frame.filename}, line {frame.lineno}: {type(error).__name__}: {message}"
    if isinstance(error, _MISTAKES):
        return message
    return f"{type(error).__name__}: {message}\nSet {_FULL_ERROR}=1 to see the traceback."


def _is_users(file: Path) -> bool:
    libraries = (_PACKAGE, Path(os.__file__).parent)
    installed = any(part.endswith("-packages") for part in file.parts)
    return file.is_file() and not installed and not any(map(file.is_relative_to, libraries))


def _heading(command: str) -> tuple[list[str], str]:
    """The comment that opens a command's config, as lines, and the settings that follow it."""
    text = (CONF / f"{command}.yaml").read_text(encoding="utf-8")
    heading, _, settings = text.partition("\n\n")
    return [line[2:] for line in heading.splitlines()], settings


def _overview() -> str:
    lines = ["usage: torchipf <command> [key=value ...]", ""]
    for command in COMMANDS:
        if (CONF / f"{command}.yaml").exists():
            heading, _ = _heading(command)
            examples = [line.strip() for line in heading if line.startswith("  torchipf ")]
            lines += [f"  {command:<11}{heading[0]}", *[f"{'':<15}{e}" for e in examples[:1]]]
    return "\n".join([*lines, "", "torchipf <command> --help lists its settings."])


def _manual(command: str) -> str:
    heading, settings = _heading(command)
    lines = [f"usage: torchipf {command} [key=value ...]", "", *heading, "", settings]
    for group in sorted(path for path in CONF.iterdir() if path.is_dir()):
        if f"- {group.name}:" in settings:
            lines.append(f"{group.name}= {', '.join(sorted(p.stem for p in group.glob('*.yaml')))}")
    footer = "--cfg job shows every setting, --multirun sweeps, and --config-dir adds your configs."
    return "\n".join([*lines, "", footer])
