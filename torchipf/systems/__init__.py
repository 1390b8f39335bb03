"""Reference systems. Each function returns a `StateSpaceModel`."""

from torchipf.systems._foggy_orbit import foggy_orbit
from torchipf.systems._fully_observed import fully_observed
from torchipf.systems._growth import growth
from torchipf.systems._labyrinth import labyrinth
from torchipf.systems._lorenz63 import lorenz63
from torchipf.systems._lorenz96 import Lorenz96, lorenz96
from torchipf.systems._tanks import cascaded_tanks
from torchipf.systems._two_peaked import folded_well, mirrored_spring, squared_drift

__all__ = [
    "Lorenz96",
    "cascaded_tanks",
    "foggy_orbit",
    "folded_well",
    "fully_observed",
    "growth",
    "labyrinth",
    "lorenz63",
    "lorenz96",
    "mirrored_spring",
    "squared_drift",
]
