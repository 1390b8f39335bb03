"""Learning a model through a filter with Lightning, and loading what was learned."""

import importlib
from typing import TYPE_CHECKING, Any

from torchipf.config.checkpoints import load_filter
from torchipf.training.objective import Objective

if TYPE_CHECKING:
    from torchipf.training.data import FileData, SimulatedData
    from torchipf.training.module import FilterModule

__all__ = ["FileData", "FilterModule", "Objective", "SimulatedData", "load_filter"]

# Lightning takes seconds to import, which loading a checkpoint should not pay for.
_LAZY = {"FileData": "data", "SimulatedData": "data", "FilterModule": "module"}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)
