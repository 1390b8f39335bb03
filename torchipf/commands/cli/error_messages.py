"""Exceptions, warnings and config errors as short messages.

The message of a config error names the key, and what to type.
"""

import difflib
import inspect
import os
import re
import shlex
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from torchipf.commands.cli.current_run import given_settings, leaves
from torchipf.commands.cli.overrides import UnknownFlag
from torchipf.config import CONF, FROM_DATA, PACKAGE, resolve

FULL_ERROR = "HYDRA_FULL_ERROR"

# The errors whose message is enough for a user, without their type or a traceback.
_USER_ERRORS = (
    ValueError,
    TypeError,
    OSError,
    NotImplementedError,
    HydraException,
    OmegaConfBaseException,
)
# Settings of `data` whose names also stand, before an =, in messages that are not the reader's.
_AMBIGUOUS = ("path", "inputs", "states", "rows", "lags")

_UNKNOWN_KEY = re.compile(r"Could not override '([^']+)'")
_UNKNOWN_DATA = re.compile(r"Could not find 'data/(.+\.\w+)'")
# The groups whose keys are arguments of a call, which may have more than its config lists.
_CALLS = ("system", "truth", "reference", "filter", "objective")
# The user's own code must not be imported before its model's dtype is torch's default.
_LIBRARIES = ("torchipf", "torch", "lightning")
_BUILDERS_KEYS = ("_target_", "_args_", "_partial_", "bank")


def explain(error: Exception) -> str:
    """The message without Hydra's internals, and the line of the user's own code that failed."""
    message = str(error).split("Config search path:")[0].split("\n    full_key:")[0].strip()
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} has no default: give {error.full_key}=VALUE"
    message = _as_settings(message)
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if _is_users(Path(frame.filename)):
            return f"{frame.filename}, line {frame.lineno}: {type(error).__name__}: {message}"
    if isinstance(error, _USER_ERRORS):
        return message
    return f"{type(error).__name__}: {message}\nSet {FULL_ERROR}=1 to see the traceback."


@contextmanager
def one_line_warnings() -> Iterator[None]:
    """Show a warning without its source line, and once, however many chunks or steps raise it."""
    shown, earlier = set(), warnings.formatwarning

    def line(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> str:
        text = _as_settings(str(message))
        # A filter's warning may come with other figures for each chunk.
        pattern = re.sub(r"\d[\d.e+-]*", "", text) if issubclass(category, RuntimeWarning) else text
        if pattern in shown:
            return ""
        shown.add(pattern)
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


def unknown_setting_advice(error: Exception, command: str, arguments: Sequence[str]) -> str | None:
    """What to type, if the error is that of a setting which does not exist."""
    if isinstance(error, UnknownFlag):
        key, value, problem = error.key, error.value, str(error)
    elif isinstance(error, HydraException) and (match := _UNKNOWN_DATA.search(str(error))):
        key, value, problem = "data", match[1], "data chooses a config, and not a file"
    elif isinstance(error, HydraException) and (match := _UNKNOWN_KEY.match(str(error))):
        key, problem = match[1], f"there is no setting {match[1]}"
        value = dict(item.partition("=")[::2] for item in arguments).get(key, "VALUE")
    else:
        return None

    meant = _closest("data.path" if key == "data" else key, _known_keys(command, arguments))
    hints = [f"Did you mean {shlex.quote(f'{meant}={value}')}?"] if meant else []
    if "." in key and (group := key.partition(".")[0]) in _CALLS:
        hints.append(f"A new argument of the {group} takes a +: {shlex.quote(f'+{key}={value}')}")
    return f"{problem}. {' '.join(hints) or f'torchipf {command} --help lists the settings'}"


def _known_keys(command: str, arguments: Sequence[str]) -> list[str]:
    """A command's keys, with those of the shipped configs that the arguments choose."""
    choices = [item for item in arguments if (CONF / f"{item.replace('=', '/')}.yaml").is_file()]
    with initialize_config_dir(str(CONF), version_base="1.3"):
        config: Any = OmegaConf.to_container(compose(command))
        with suppress(HydraException):
            config = OmegaConf.to_container(compose(command, choices))
    groups = [path.name for path in CONF.iterdir() if path.is_dir()]
    text = (CONF / f"{command}.yaml").read_text(encoding="utf-8")
    return [*dict(leaves(config)), *(group for group in groups if f"- {group}:" in text)]


def _closest(key: str, known: Iterable[str]) -> str | None:
    """The known key most like this one, which may lack its group, as `lr` does."""
    spellings = {name: name for name in known}
    for name in list(spellings):
        spellings.setdefault(name.rpartition(".")[2], name)
    close = difflib.get_close_matches(key, spellings, n=1, cutoff=0.7)
    return spellings[close[0]] if close else None


def warn_of_unused(command: str, cfg: DictConfig) -> None:
    """Hydra takes any key after a +, even one that nothing reads."""
    known = [str(key) for key in OmegaConf.load(CONF / f"{command}.yaml")]
    text = OmegaConf.to_yaml(cfg)
    for key in given_settings():
        is_new = key in cfg and key not in known and not (CONF / key).is_dir()
        if is_new and f"${{{key}" not in text:
            warnings.warn(f"the setting {key} has no effect{_hint(key, known)}", stacklevel=1)


def check_targets(config: Any, group: str = "") -> None:
    """`check_arguments` for each `_target_` in a config, except the user's own."""
    if not isinstance(config, dict):
        return
    for key, value in config.items():
        check_targets(value, f"{group}.{key}".lstrip("."))
    if str(config.get("_target_")).partition(".")[0] in _LIBRARIES:
        with suppress(ImportError, AttributeError):  # Building it will say that it is not found.
            check_arguments(group, config, resolve(config["_target_"]))


def check_arguments(group: str, settings: Mapping[str, Any], receiver: Callable[..., Any]) -> None:
    """Refuse a key that `receiver` does not take, and text where it takes a number or a flag."""
    try:
        parameters = inspect.signature(receiver).parameters
    except (TypeError, ValueError):  # A built-in has no signature.
        return
    takes_all = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    for key, value in settings.items():
        if key in parameters and isinstance(value, str) and value != FROM_DATA:
            _check_text(f"{group}.{key}", value, parameters[key])
        elif key not in parameters and key not in _BUILDERS_KEYS and not takes_all:
            hint = _hint(key, parameters, f"{group}.") or f". It takes {', '.join(parameters)}"
            name = getattr(receiver, "__name__", group)
            raise ValueError(f"{group}.{key} is no argument of {name}{hint}")


def _check_text(key: str, text: str, parameter: inspect.Parameter) -> None:
    types = set(re.findall(r"\w+", str(parameter.annotation)))
    if types & {"str", "Literal", "Any"} or not types & {"float", "int", "bool"}:
        return
    kind, example = ("a number", 1) if types & {"float", "int"} else ("true or false", "true")
    example = parameter.default if type(parameter.default) in (int, float) else example
    raise ValueError(f"{key} is {text!r}, but must be {kind}, as in {key}={example}")


def _hint(key: str, known: Iterable[str], prefix: str = "") -> str:
    meant = _closest(key, known)
    return f". Did you mean {prefix}{meant}?" if meant else ""
