"""Arguments as a shell delivers them, rewritten for Hydra's grammar, which wants its own quotes."""

import re
from collections.abc import Sequence
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

_SWEEP = {"-m", "--multirun"}
_FLAGS = (
    *_SWEEP,
    *("--cfg", "-c", "--resolve", "--package", "-p", "--run", "-r", "--info", "-i"),
    *("--config-dir", "-cd", "--config-name", "-cn", "--config-path", "-cp"),
    *("--shell-completion", "-sc", "--hydra-help", "--experimental-rerun"),
)
_SETTING = re.compile(r"(\+{0,2}[A-Za-z_][\w.@/]*)=(.+)", re.DOTALL)
_PATH_KEY = re.compile(r"(^|[.+])(path|checkpoint|resume|output|plot|dir)$")
# These take any argument of their class, whether or not the config lists it.
_OPEN_KEY = re.compile(r"^\+?(?=(trainer|optimizer)\.)")
_PYTHON_FILE = re.compile(r".+\.py(:\w+)?", re.DOTALL)
_QUOTED_OR_ONE = re.compile(r"""(?<![^\[{,:])\s*(?:'[^']*'|"[^"]*")|.""", re.DOTALL)


class UnknownFlag(ValueError):
    """A setting was written as an option, as in `--data log.csv`."""

    def __init__(self, flag: str, value: str) -> None:
        super().__init__(f"there is no option {flag}: settings are written as key=value")
        self.key, self.value = flag.lstrip("-").replace("-", "_"), value


def for_hydra(arguments: Sequence[str]) -> list[str]:
    """Quote paths and other plain text, and spell out `system=model.py`."""
    flags: list[str] = []
    settings: list[str] = []
    for argument, following in zip(arguments, [*arguments[1:], ""], strict=False):
        if match := _SETTING.fullmatch(argument):
            settings += _rewrite(_OPEN_KEY.sub("++", match[1]), match[2], is_sweep(arguments))
        elif argument.startswith("~") or re.fullmatch(r"[\w.+]+=", argument):
            settings.append(argument)
        elif argument.startswith("-"):
            _check_flag(argument, following)
            flags.append(argument)
        elif flags and flags[-1] not in _SWEEP:
            flags.append(argument)
        else:
            raise ValueError(
                f"{argument!r} is no setting: write key=value, with no spaces at the ="
            )
    # Hydra's parser takes the settings in one unbroken run only.
    return settings + flags


def is_sweep(arguments: Sequence[str]) -> bool:
    return bool(_SWEEP & set(arguments))


def _check_flag(argument: str, following: str) -> None:
    flag, _, value = argument.partition("=")
    if not any(known.startswith(flag) for known in _FLAGS):  # Hydra takes abbreviations.
        is_value = following and not following.startswith("--") and "=" not in following
        raise UnknownFlag(flag, value or (following if is_value else "true"))


def _rewrite(key: str, value: str, sweeping: bool) -> list[str]:
    if key in ("system", "system@truth") and _PYTHON_FILE.fullmatch(value):
        return [f"{key}=own", f"{key.split('@')[-1]}._target_={_quoted(value)}"]
    is_path = _PATH_KEY.search(key) and value not in ("null", "true", "false")
    is_literal = value[0] not in "'\"" and "${" not in value
    if value.isspace() or (is_path and is_literal and (not sweeping or Path(value).exists())):
        return [f"{key}={_quoted(value)}"]
    if sweeping and not _parses(value) and all(choices := _items(value)):
        return [f"{key}={','.join(map(_spelled, choices))}"]
    return [f"{key}={_spelled(value)}"]


def _spelled(value: str) -> str:
    """A value that Hydra can parse: each name in it, at any depth, is quoted if it needs that."""
    if _parses(value):
        return value
    inner = value[1:-1]
    # In "[m] x [s]" the first bracket does not close at the end, so that is a name and no list.
    encloses = all(depth > 0 for _, depth in _depths(value)[:-1])
    if encloses and value[0] + value[-1] == "[]":
        return f"[{','.join(map(_spelled, _items(inner)))}]"
    if encloses and value[0] + value[-1] == "{}":
        pairs = (item.partition(":") for item in _items(inner))
        return f"{{{','.join(f'{key}:{_spelled(item.strip())}' for key, _, item in pairs)}}}"
    return _quoted(value)


def _items(text: str) -> list[str]:
    """The parts between those commas that are outside all brackets and quotes."""
    parts = [""]
    for piece, depth in _depths(text):
        if piece == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += piece
    return [part.strip() for part in parts]


def _depths(text: str) -> list[tuple[str, int]]:
    """Each character or quoted name, with the count of brackets that are open after it."""
    found, depth = [], 0
    for piece in _QUOTED_OR_ONE.findall(text):
        depth = max(depth + (piece in ("[", "{")) - (piece in ("]", "}")), 0)
        found.append((piece, depth))
    return found


def _parses(value: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([f"key={value}"])
    except HydraException:
        return False
    return True


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()
