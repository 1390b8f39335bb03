"""The space that a caller names, in full or by its angles."""

import operator
from collections.abc import Sequence
from typing import Any

from torchipf.spaces.base import Space
from torchipf.spaces.flat import Real, Wrapping
from torchipf.spaces.own import as_space


def chosen_space(prefix: str, space: Any, angles: Sequence[int]) -> Space:
    """From the two arguments `<prefix>space` and `<prefix>angles`, of which one may be given."""
    try:
        indices = tuple(map(operator.index, angles))
    except TypeError:
        raise TypeError(
            f"{prefix}angles is {angles!r}, but must list indices, such as (2,)"
        ) from None
    if space is None:
        return Wrapping(indices) if indices else Real()
    if indices:
        raise ValueError(
            f"{prefix}space and {prefix}angles were both given. Put spaces.Angle() in a Product"
        )
    return as_space(f"{prefix}space", space).named(f"{prefix}space")
