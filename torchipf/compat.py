"""The import paths of earlier releases, which their programs and their pickles still name.

A module that is gone is made when it is imported, and one that has lost names asks for them here.
"""

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each old module, and where its names are now. Both are within torchipf.
_MOVED = {
    "filters.bank": "filters.kalman",
    "filters.driver": "filters.base",
    "filters.localisation": "filters.ensemble",
    "filters.results": "results",
    "fusion": "compiler",
    "model.inner_noise": "model.noise model.conditional",
    "model.laws": "model.conditional",
    "model.parts": "model.functions",
    "model.priors": "model.gaussian",
    "model.simulation": "simulation",
    "model.stage": "model.conditional",
    "model.tensors": "runtime.trees",
    "model.view": "model.state_space",
    "nn.mlp": "nn.networks",
    "nn.stencils": "nn.networks",
    "spaces.arguments": "spaces.product",
    "spaces.interval": "spaces.flat",
    "spaces.series": "spaces.rotations",
    "systems.cell": "systems.battery",
    "systems.convection": "systems.lorenz63",
    "systems.growth_model": "systems.bimodal",
    "systems.inertial": "systems.imu",
    "systems.noise": "systems.common",
    "systems.observed": "systems.common",
    "systems.orbit": "systems.foggy_orbit",
    "systems.oscillator": "systems.silverbox",
    "systems.ring": "systems.lorenz96",
    "systems.robot": "systems.labyrinth",
    "systems.tanks": "systems.cascaded_tanks",
    "systems.two_peaked": "systems.bimodal",
}
# The names that changed as they moved, by their old module.
_RENAMED = {
    "filters.bank.Regular": "_FullRank",
    "model.inner_noise.InnerNoiseStage": "NonAdditiveStage",
    "model.laws.LawStage": "DistributionStage",
    "model.laws._Law": "_DistributionSource",
    "systems.cell.Terminal": "TerminalVoltage",
    "systems.cell.Wander": "RandomWalkNoise",
    "systems.inertial.ImuRows": "ImuData",
    "systems.inertial.Scatter": "ObservationNoise",
    "systems.inertial.Wander": "ProcessNoise",
    "systems.oscillator.Driven": "DuffingStep",
    "systems.ring.RingObservation": "StridedObservation",
}


def old_names(module: str) -> Callable[[str], Any]:
    """A module's `__getattr__`, which finds each of its old names where that is today."""
    old = module.removeprefix("torchipf.")

    def find(name: str) -> Any:
        current = _RENAMED.get(f"{old}.{name}", name)
        for home in () if name.startswith("__") else _MOVED[old].split():
            if hasattr(found := importlib.import_module(f"torchipf.{home}"), current):
                return getattr(found, current)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class _OldModules:
    """The last of Python's finders, and so asked only for what is not on disk."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        known = package == "torchipf" and module in _MOVED
        return ModuleSpec(name, self) if known else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = old_names(module.__name__)


def install() -> None:
    sys.meta_path.append(_OldModules())
