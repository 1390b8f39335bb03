"""The import paths of earlier releases, which their programs and their pickles still name.

An old module is made when it is imported. It finds each name in the modules that hold it today.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each old module, and where its names are now. Both are within torchipf.
_MOVED = {
    "filters.bank": "filters.kalman",
    "filters.driver": "filters.base",
    "filters.localisation": "filters.ensemble",
    "filters.results": "results",
    "fitting.result": "fitting.estimation",
    "fusion": "compiler",
    "model.observer": "runtime.observer",
    "model.parts": "model.functions",
    "model.simulation": "simulation",
    "systems.cell": "systems.battery",
    "systems.convection": "systems.lorenz63",
    "systems.growth_model": "systems.growth",
    "systems.inertial": "systems.imu",
    "systems.orbit": "systems.foggy_orbit",
    "systems.oscillator": "systems.silverbox",
    "systems.ring": "systems.lorenz96",
    "systems.robot": "systems.labyrinth",
    "systems.tanks": "systems.cascaded_tanks",
    "systems.two_peaked": "systems.bimodal",
    "training.figures": "evaluation.plots",
    "training.stretches": "training.batches",
    "training.windows": "config.splits training.batches",
}
# The names that changed as they moved, by their old module.
_RENAMED: dict[str, str] = {}


def moved(module: str, name: str) -> Any:
    """What `torchipf.<module>.<name>` has become."""
    current = _RENAMED.get(f"{module}.{name}", name)
    for home in () if name.startswith("__") else _MOVED[module].split():
        if hasattr(found := importlib.import_module(f"torchipf.{home}"), current):
            return getattr(found, current)
    raise AttributeError(f"module 'torchipf.{module}' has no attribute {name!r}")


class _OldModules:
    """The last of Python's finders, and so asked only for what is not on disk."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        known = package == "torchipf" and module in _MOVED
        return ModuleSpec(name, self) if known else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.partition(".")[2]
        vars(module)["__getattr__"] = lambda name: moved(old, name)


def install() -> None:
    sys.meta_path.append(_OldModules())
