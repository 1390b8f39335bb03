"""Arguments as a shell delivers them, rewritten for Hydra's grammar, which wants its own quotes."""

import re
from collections.abc import Sequence
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

_SWEEP = {"-m", "--multirun"}
_SETTING = re.compile(r"(\+{0,2}[A-Za-z_][\w.@/]*)=(.+)", re.DOTALL)
_PATH_KEY = re.compile(r"(^|[.+])(path|checkpoint|resume|output|plot|dir)$")
_PYTHON_FILE = re.compile(r".+\.py(:\w+)?", re.DOTALL)


def for_hydra(arguments: Sequence[str]) -> list[str]:
    """Quote paths and other plain text, and spell out `system=model.py`."""
    sweeping = bool(_SWEEP & set(arguments))
    flags: list[str] = []
    settings: list[str] = []
    for argument in arguments:
        if match := _SETTING.fullmatch(argument):
            settings += _rewrite(match[1], match[2], sweeping)
        elif argument.startswith("~") or re.fullmatch(r"[\w.+]+=", argument):
            settings.append(argument)
        elif argument.startswith("-") or (flags and flags[-1] not in _SWEEP):
            flags.append(argument)
        else:
            raise ValueError(
                f"{argument!r} is no setting: write key=value, with no spaces at the ="
            )
    # Hydra's parser takes the settings in one unbroken run only.
    return settings + flags


def _rewrite(key: str, value: str, sweeping: bool) -> list[str]:
    if key in ("system", "system@truth") and _PYTHON_FILE.fullmatch(value):
        return [f"{key}=own", f"{key.split('@')[-1]}._target_={_quoted(value)}"]
    is_path = _PATH_KEY.search(key) and value not in ("null", "true", "false")
    is_literal = value[0] not in "'\"" and "${" not in value
    if is_path and is_literal and (not sweeping or Path(value).exists()):
        return [f"{key}={_quoted(value)}"]
    if _parses(value):
        return [f"{key}={value}"]
    if value[0] + value[-1] in ("[]", "{}"):
        return [f"{key}={re.sub(r'[^][{},:]+', _quoted_if_needed, value)}"]
    return [f"{key}={_quoted(value)}"]


def _quoted_if_needed(match: re.Match[str]) -> str:
    text = match[0].strip()
    return text if not text or _parses(text) else _quoted(text)


def _parses(value: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([f"key={value}"])
    except HydraException:
        return False
    return True


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()
