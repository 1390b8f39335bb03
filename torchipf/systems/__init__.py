"""Reference systems. Each function returns a `StateSpaceModel`."""

from torchipf.systems.cell import battery
from torchipf.systems.convection import lorenz63
from torchipf.systems.growth_model import growth
from torchipf.systems.inertial import imu, imu_rows
from torchipf.systems.observed import fully_observed
from torchipf.systems.orbit import foggy_orbit
from torchipf.systems.oscillator import silverbox
from torchipf.systems.ring import Lorenz96, lorenz96
from torchipf.systems.robot import labyrinth
from torchipf.systems.tanks import cascaded_tanks
from torchipf.systems.tracking import bearings_only, range_only, terrain
from torchipf.systems.two_peaked import folded_well, mirrored_spring, squared_drift

__all__ = [
    "Lorenz96",
    "battery",
    "bearings_only",
    "cascaded_tanks",
    "foggy_orbit",
    "folded_well",
    "fully_observed",
    "growth",
    "imu",
    "imu_rows",
    "labyrinth",
    "lorenz63",
    "lorenz96",
    "mirrored_spring",
    "range_only",
    "silverbox",
    "squared_drift",
    "terrain",
]
