"""Reference systems. Each function returns a `StateSpaceModel`."""

from torchipf.systems._growth import growth
from torchipf.systems._lorenz63 import lorenz63
from torchipf.systems._lorenz96 import Lorenz96, lorenz96

__all__ = ["Lorenz96", "growth", "lorenz63", "lorenz96"]
