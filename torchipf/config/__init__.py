"""From settings to objects: models, filters, checkpoints, data and their splits.

This file imports no torch, since the command line uses it before a command starts.
"""

import pkgutil
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

PACKAGE = Path(__file__).parents[1]
# The shipped configs. A wheel holds them inside the package, and a checkout beside it.
CONF = PACKAGE / "conf" if (PACKAGE / "conf").is_dir() else PACKAGE.parent / "conf"
# A system's `observations` or `inputs` with this value get the sizes of the data.
FROM_DATA = "from_data"


def resolve(name: str) -> Any:
    """What a dotted name refers to: `systems.lorenz96` is the function, and not its module."""
    found = pkgutil.resolve_name(name)
    if isinstance(found, ModuleType):
        parent, _, last = name.rpartition(".")
        return getattr(sys.modules.get(parent), last, found)
    return found
