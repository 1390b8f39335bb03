"""From an exception to a short message."""

import os
import re
import traceback
from pathlib import Path

from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchipf.commands.manual import CONF, PACKAGE

FULL_ERROR = "HYDRA_FULL_ERROR"

_MISTAKES = (
    ValueError,
    TypeError,
    OSError,
    NotImplementedError,
    HydraException,
    OmegaConfBaseException,
)
# Settings of `data` whose names also stand, before an =, in messages that are not the reader's.
_AMBIGUOUS = ("path", "inputs", "states")


def explain(error: Exception) -> str:
    """The message without Hydra's internals, and the line of the user's own code that failed."""
    message = str(error).split("Config search path:")[0].split("\n    full_key:")[0].strip()
    message = as_settings(message)
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if _is_users(Path(frame.filename)):
            return f"{frame.filename}, line {frame.lineno}: {type(error).__name__}: {message}"
    if isinstance(error, _MISTAKES):
        return message
    return f"{type(error).__name__}: {message}\nSet {FULL_ERROR}=1 to see the traceback."


def as_settings(message: str) -> str:
    """The reader's advice names its arguments, which for a command are in the group `data`."""
    options = [str(key) for key in OmegaConf.load(CONF / "data" / "file.yaml")]
    names = "|".join(option for option in options if option not in _AMBIGUOUS)
    return re.sub(rf"(?<=\s)({names})=", r"data.\g<0>", message)


def _is_users(file: Path) -> bool:
    libraries = (PACKAGE, Path(os.__file__).parent)
    installed = any(part.endswith("-packages") for part in file.parts)
    return file.is_file() and not installed and not any(map(file.is_relative_to, libraries))
