"""Reference systems. Each function returns a `StateSpaceModel`."""

from torchipf.systems.battery import battery
from torchipf.systems.bimodal import folded_well, growth, mirrored_spring, squared_drift
from torchipf.systems.cascaded_tanks import cascaded_tanks
from torchipf.systems.common import fully_observed
from torchipf.systems.foggy_orbit import foggy_orbit
from torchipf.systems.imu import imu, imu_rows
from torchipf.systems.labyrinth import labyrinth
from torchipf.systems.lorenz63 import lorenz63
from torchipf.systems.lorenz96 import Lorenz96, lorenz96
from torchipf.systems.silverbox import silverbox
from torchipf.systems.tracking import bearings_only, range_only, terrain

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
