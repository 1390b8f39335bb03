"""Several spaces side by side, given as a `Product` or by the indices of their angles."""

import functools
import operator
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor

from torchipf.linalg.truncation import Bound
from torchipf.spaces.base import Calls, Space
from torchipf.spaces.flat import Real, Wrapping
from torchipf.spaces.own import as_space


class Product(Space):
    """The `factors` one after another, in a point and in a step.

    One factor may lack a `size`, as a space of your own does. It gets the numbers that are left.
    """

    def __init__(self, *factors: Any) -> None:
        self.factors = tuple(as_space("a factor of Product", factor) for factor in factors)
        sizes = [factor.size for factor in self.factors]
        if not factors:
            raise ValueError("Product needs at least one space")
        if sizes.count(None) > 1:
            raise ValueError(
                f"{self} has several factors of unknown size. Give each an attribute `size`: "
                "the count of its stored numbers"
            )
        self._fixed = sum(size or 0 for size in sizes)
        self.size = None if None in sizes else self._fixed
        self.flat = all(factor.flat for factor in self.factors)
        self.is_own = any(factor.is_own for factor in self.factors)
        self.mixes = any(factor.mixes for factor in self.factors)

    def __repr__(self) -> str:
        return f"Product({', '.join(map(repr, self.factors))})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Product) and self.factors == other.factors

    def __hash__(self) -> int:
        return hash(self.factors)

    def plus(self, x: Tensor, delta: Tensor) -> Tensor:
        return _joined([space.plus(a, b) for space, a, b in self._split([x], [delta])])

    def minus(self, x: Tensor, y: Tensor) -> Tensor:
        return _joined([space.minus(a, b) for space, a, b in self._split([x, y])])

    def freedom(self, size: int) -> int:
        return sum(self._freedoms(size))

    def check(self, size: int, name: str, owner: str) -> None:
        super().check(size, name, owner)
        if self.size is None and size <= self._fixed:
            raise ValueError(
                f"{name} is {self}, whose points have over {self._fixed} numbers, "
                f"but {owner} has {size}"
            )

    def bounds(self, size: int) -> tuple[Bound, ...]:
        starts = accumulate(self._freedoms(size), initial=0)
        return tuple(
            bound._replace(column=start + bound.column)
            for space, own, start in zip(self.factors, self._sizes(size), starts, strict=False)
            for bound in space.bounds(own)
        )

    @property
    def angles(self) -> tuple[int, ...]:
        found, start = [], 0
        for space in self.factors:
            found += [start + index for index in space.angles]
            # After a factor of unknown size, places count from the end.
            start += space.size or -self._fixed
        return tuple(found)

    def step_names(self, names: Sequence[str]) -> list[str]:
        spans = pairwise(accumulate(self._sizes(len(names)), initial=0))
        pairs = zip(self.factors, spans, strict=True)
        return [name for space, (i, j) in pairs for name in space.step_names(names[i:j])]

    def confine(self, x: Tensor) -> Tensor:
        return _joined([space.confine(a) for space, a in self._split([x])])

    def project(self, x: Tensor) -> Tensor:
        return _joined([space.project(a) for space, a in self._split([x])])

    def anchor(self, points: Tensor, weights: Tensor) -> Tensor:
        return _joined([space.anchor(a, weights) for space, a in self._split([points])])

    def origin(self, anchor: Tensor) -> Tensor:
        return _joined([space.origin(a) for space, a in self._split([anchor])])

    def chart(self, x: Tensor, anchor: Tensor) -> Tensor:
        return _joined([space.chart(a, b) for space, a, b in self._split([x, anchor])])

    def unchart(self, z: Tensor, anchor: Tensor) -> Tensor:
        return _joined([space.unchart(b, a) for space, a, b in self._split([anchor], [z])])

    def excess(self, x: Tensor, steps: Tensor) -> Tensor | None:
        each = [space.excess(a, b) for space, a, b in self._split([x], [steps])]
        found = [excess for excess in each if excess is not None]
        return functools.reduce(torch.maximum, found) if found else None

    def carry(self, z: Tensor, deviations: Tensor, anchor: Tensor) -> tuple[Tensor, Tensor]:
        each = [space.carry(b, c, a) for space, a, b, c in self._split([anchor], [z, deviations])]
        return _joined([point for point, _ in each]), _joined([moved for _, moved in each])

    def observed(self, y: Tensor) -> Tensor:
        return _joined([space.observed(a) for space, a in self._split([y])])

    def difference(self, y: Tensor, x: Tensor) -> Tensor:
        return _joined([space.difference(a, b) for space, a, b in self._split([y, x])])

    def reading(self, y: Tensor, anchor: Tensor) -> Tensor:
        return _joined([space.reading(a, b) for space, a, b in self._split([y, anchor])])

    def named(self, name: str) -> "Product":
        return Product(*(space.named(f"{name}[{i}]") for i, space in enumerate(self.factors)))

    def calls(self, x: Tensor) -> Calls:
        return {
            name: call for space, a in self._split([x]) for name, call in space.calls(a).items()
        }

    def _sizes(self, size: int) -> list[int]:
        return [space.size or size - self._fixed for space in self.factors]

    def _freedoms(self, size: int) -> list[int]:
        return [s.freedom(own) for s, own in zip(self.factors, self._sizes(size), strict=True)]

    def _split(self, points: Sequence[Tensor], steps: Sequence[Tensor] = ()) -> Iterator[Any]:
        """Each factor, with its slice of each of the points and then of the steps."""
        size = points[0].shape[-1]
        self.check(size, "the space", "the point")
        slices = [x.split(self._sizes(size), -1) for x in points]
        slices += [step.split(self._freedoms(size), -1) for step in steps]
        return zip(self.factors, *slices, strict=True)


def _joined(parts: Sequence[Tensor]) -> Tensor:
    """Side by side. A flat factor may have passed on an argument without broadcasting it."""
    leading = torch.broadcast_tensors(*[part[..., 0] for part in parts])[0].shape
    return torch.cat([part.expand(*leading, -1) for part in parts], -1)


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
