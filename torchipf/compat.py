"""The import paths of earlier releases, which their programs and their pickles still name."""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

# Each module that is gone, and where its names are now. Both are within torchipf.
_MOVED = {
    "filters.bank": "filters.kalman",
    "filters.driver": "filters.base",
    "filters.localisation": "filters.ensemble",
    "filters.points": "filters.bootstrap filters.proposal",
    "filters.results": "results",
    "fitting.result": "fitting.estimation",
    "fusion": "compiler",
    "model.inner_noise": "model.noise model.conditional",
    "model.laws": "model.conditional",
    "model.parts": "model.functions",
    "model.priors": "model.gaussian",
    "model.simulation": "simulation",
    "model.stage": "model.conditional",
    "model.view": "model.state_space",
    "nn.mlp": "nn.networks",
    "nn.noises": "nn.wrappers",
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
    "training.figures": "evaluation.plots",
    "training.stretches": "training.batches",
    "training.windows": "config.splits training.batches",
}
# The modules that still exist, and where the names that have left them are now.
_LEFT = {"model": "simulation", "model.tensors": "runtime.trees"}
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
    old = module.partition(".")[2]

    def find(name: str) -> Any:
        path = f"{old}.{name}".lstrip(".")
        if path in _MOVED:
            return sys.modules[f"torchipf.{path}"]
        current = _RENAMED.get(path, name)
        for home in () if name.startswith("__") else (_MOVED | _LEFT).get(old, "").split():
            if hasattr(found := importlib.import_module(f"torchipf.{home}"), current):
                return getattr(found, current)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


def install() -> None:
    """Give each module that is gone a stand-in, which imports nothing until it is asked."""
    for old in _MOVED:
        module = sys.modules[f"torchipf.{old}"] = ModuleType(f"torchipf.{old}")
        vars(module)["__getattr__"] = old_names(module.__name__)
