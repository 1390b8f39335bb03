"""The manifolds on which states and observations live. All geometry is here, none in a filter."""

from torchipf.spaces.base import Space
from torchipf.spaces.flat import Angle, Interval, Real
from torchipf.spaces.poses import SE2, SE3
from torchipf.spaces.product import Product
from torchipf.spaces.rotations import SO3

__all__ = ["SE2", "SE3", "SO3", "Angle", "Interval", "Product", "Real", "Space"]
