"""Where a state or an observation lives. All geometry is here, and none is in a filter."""

from torchipf.spaces.base import Space
from torchipf.spaces.flat import Real

__all__ = ["Real", "Space"]
