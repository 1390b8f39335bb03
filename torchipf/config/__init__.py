"""From settings to objects: models, filters, checkpoints, data and their splits.

This file imports no torch, since `torchipf --help` reads the shipped configs.
"""

from pathlib import Path

PACKAGE = Path(__file__).parents[1]
# The shipped configs. A wheel holds them inside the package, and a checkout beside it.
CONF = PACKAGE / "conf" if (PACKAGE / "conf").is_dir() else PACKAGE.parent / "conf"
