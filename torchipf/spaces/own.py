"""A user's own space, of which only `plus` and `minus` are known."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchipf import compiler
from torchipf.spaces.base import Calls, Space

# `carry` takes its differences over this fraction of each deviation.
_PROBE = 0.5


@dataclass(frozen=True)
class Own(Space):
    """Calls the `given` object as a model's functions are called: on a batch, and recorded anew."""

    given: Any = field(compare=False)
    name: str = "the space"
    size: int | None = None
    mixes = is_own = True
    _freedoms: dict[int, int] = field(default_factory=dict, compare=False)

    def __repr__(self) -> str:
        return f"{type(self.given).__name__}()"

    def plus(self, x: Tensor, delta: Tensor) -> Tensor:
        return self._call("plus", x, delta)

    def minus(self, x: Tensor, y: Tensor) -> Tensor:
        return self._call("minus", x, y)

    def _call(self, method: str, a: Tensor, b: Tensor) -> Tensor:
        leading = torch.broadcast_tensors(a[..., 0], b[..., 0])[0].shape
        # Copies, so that the method may work in place.
        flat = [x.expand(*leading, -1).clone().reshape(-1, x.shape[-1]) for x in (a, b)]
        function = getattr(self.given, method)
        source = f"{self.name}.{method}", function
        recorded = compiler.is_recorded(source)
        value = compiler.replayed(source, 1, flat) if recorded else function(*flat)
        width = a.shape[-1] if method == "plus" else "degrees of freedom"
        shape = tuple(getattr(value, "shape", ()))
        if len(shape) != 2 or shape[0] != len(flat[0]) or (method == "plus" and shape[1] != width):
            raise ValueError(
                f"{self.name}.{method} returned shape {shape} for points of shape "
                f"{tuple(flat[0].shape)}, but expected ({len(flat[0])}, {width})"
            )
        return value.reshape(*leading, -1).type_as(a)

    def freedom(self, size: int) -> int:
        if size not in self._freedoms:
            self.origin(torch.ones(size))
        return self._freedoms[size]

    def origin(self, anchor: Tensor) -> Tensor:
        """The first point that the space meets shows how many degrees of freedom it has."""
        if anchor.shape[-1] not in self._freedoms:
            with torch.no_grad():
                self._freedoms[anchor.shape[-1]] = self.minus(anchor, anchor).shape[-1]
        return super().origin(anchor)

    def carry(self, z: Tensor, deviations: Tensor, anchor: Tensor) -> tuple[Tensor, Tensor]:
        """The axes of a step may differ from point to point. Differences need no derivative."""
        point, z, anchor = self.plus(anchor, z), z.unsqueeze(-2), anchor.unsqueeze(-2)
        ends = self.plus(anchor, z + _PROBE * torch.cat([deviations, -deviations], -2))
        ahead, behind = self.minus(ends, point.unsqueeze(-2)).chunk(2, -2)
        return point, (ahead - behind) / (2 * _PROBE)

    def named(self, name: str) -> "Own":
        return replace(self, name=name)

    def calls(self, x: Tensor) -> Calls:
        return {
            f"{self.name}.plus": (self.given.plus, (x, self.origin(x))),
            f"{self.name}.minus": (self.given.minus, (x, x)),
        }


def as_space(name: str, given: Any) -> Space:
    """A shipped space as it is, and any other object with `plus` and `minus` wrapped."""
    if isinstance(given, type):
        raise TypeError(f"{name} is the class {given.__name__}, but must be {given.__name__}(...)")
    if isinstance(given, Space) and type(given).__module__.startswith("torchipf.spaces."):
        return given
    if not all(callable(getattr(given, method, None)) for method in ("plus", "minus")):
        raise TypeError(
            f"{name} is a {type(given).__name__}, but must be one of torchipf.spaces, or have "
            "the methods plus(x, delta) and minus(x, y)"
        )
    size = getattr(given, "size", None)
    return Own(given, name, size if isinstance(size, int) else None)
