"""From an exception or a warning to a short message."""

import os
import re
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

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
_AMBIGUOUS = ("path", "inputs", "states", "rows", "lags")


def explain(error: Exception) -> str:
    """The message without Hydra's internals, and the line of the user's own code that failed."""
    message = str(error).split("Config search path:")[0].split("\n    full_key:")[0].strip()
    message = _as_settings(message)
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if _is_users(Path(frame.filename)):
            return f"{frame.filename}, line {frame.lineno}: {type(error).__name__}: {message}"
    if isinstance(error, _MISTAKES):
        return message
    return f"{type(error).__name__}: {message}\nSet {FULL_ERROR}=1 to see the traceback."


@contextmanager
def one_line_warnings() -> Iterator[None]:
    """Show a warning without its source line, and once, however many chunks or steps raise it."""
    shown, earlier = set(), warnings.formatwarning

    def line(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> str:
        text = _as_settings(str(message))
        # A filter's warning may come with other figures for each chunk.
        gist = re.sub(r"\d[\d.e+-]*", "", text) if issubclass(category, RuntimeWarning) else text
        if gist in shown:
            return ""
        shown.add(gist)
        advice = ". The setting is dtype=float64" if "float64" in text else ""
        return f"warning: {text}{advice}\n"

    warnings.formatwarning = line
    try:
        yield
    finally:
        warnings.formatwarning = earlier


def _as_settings(message: str) -> str:
    """The reader's advice names its arguments, which for a command are in the group `data`."""
    options = [str(key) for key in OmegaConf.load(CONF / "data" / "file.yaml")]
    names = "|".join(option for option in options if option not in _AMBIGUOUS)
    return re.sub(rf"(?<=\s)({names})=", r"data.\g<0>", message)


def _is_users(file: Path) -> bool:
    libraries = (PACKAGE, Path(os.__file__).parent)
    installed = any(part.endswith("-packages") for part in file.parts)
    return file.is_file() and not installed and not any(map(file.is_relative_to, libraries))
