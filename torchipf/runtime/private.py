"""Looking up torch's private names, any of which a new release may drop.

Each is looked up once, on import. One that is gone turns the compiled loop off, and the torch route
goes on with a stand-in.
"""

import functools
import warnings
from typing import Any

import torch

_MISSING: list[str] = []


def lookup(path: str, stand_in: Any = None, within: Any = torch) -> Any:
    """The attribute at a dotted path `within` torch or one of its objects, or else the stand-in."""
    try:
        return functools.reduce(getattr, path.split("."), within)
    except AttributeError:
        _MISSING.append(f"{getattr(within, '__name__', type(within).__name__)}.{path}")
        return stand_in


def require(*paths: str, within: Any = torch) -> None:
    """Declare names that only the compiled route reads, which it may then do without a check."""
    for path in paths:
        lookup(path, within=within)


def lacking() -> str | None:
    """Why this torch cannot serve the compiled route, if it cannot. The first answer also warns."""
    return _announced() if _MISSING else None


@functools.cache
def _announced() -> str:
    reason = f"torch {torch.__version__} lacks {', '.join(dict.fromkeys(_MISSING))}"
    warnings.warn(
        f"torchipf runs on the slower torch route: {reason}. Upgrade torchipf, or use an earlier "
        "torch",
        RuntimeWarning,
        stacklevel=2,
    )
    return reason
