"""Arrays of ids, each of which names one entry of one node.

A view, a slice or a concatenation only moves ids, and so costs nothing at run time. What is left
to a code generator is to find the strides again.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

Ids = NDArray[np.int64]
Box = tuple[slice, ...]

# An id is node << 32 | entry << 1 | STOP. No gradient passes an id that has its STOP bit set.
STOP, NODE_SHIFT = 1, 32
ZERO = 0  # Every graph starts with this constant.


def ids_of(node: int, shape: Sequence[int]) -> Ids:
    entries = np.arange(int(np.prod(shape)), dtype=np.int64).reshape(shape)
    return np.asarray((node << NODE_SHIFT) + 2 * entries)


def entries_of(ids: Ids) -> Ids:
    return np.asarray((ids & 0xFFFFFFFF) >> 1)


def nodes_of(ids: Ids) -> list[int]:
    nodes = ids.ravel() >> NODE_SHIFT
    return list(set(nodes.tolist())) if nodes.size <= 64 else np.unique(nodes).tolist()


def strides_of(index: Ids) -> tuple[int, ...] | None:
    """The steps along each axis, if the index is an affine function of the position."""
    first, strides = int(index.flat[0]), []
    for axis, length in enumerate(index.shape):
        step = int(index[(0,) * axis + (1,)].flat[0]) - first if length > 1 else 0
        if abs(step) >= 1 << (NODE_SHIFT - 1) or (
            length > 1 and (np.diff(index, axis=axis) != step).any()
        ):
            return None
        strides.append(step)
    return tuple(strides)


def without_repeats(*arrays: Ids) -> Box:
    """The slices that keep one place of each axis along which no array changes."""

    def repeats(array: Ids, axis: int) -> bool:
        moved = np.moveaxis(array, axis, 0)
        return len(moved) < 2 or (
            moved[0].flat[0] == moved[1].flat[0] and (moved == moved[:1]).all()
        )

    return tuple(
        slice(0, 1) if all(repeats(array, axis) for array in arrays) else slice(None)
        for axis in range(arrays[0].ndim)
    )


def boxes(arrays: Sequence[Ids], limit: float = np.inf) -> list[Box] | None:
    """Cut equally shaped arrays into boxes in which each is affine. None if past the limit."""
    found = []
    for box in _cut(arrays, tuple(slice(0, length) for length in arrays[0].shape)):
        found.append(box)
        if len(found) > limit:
            return None
    return found


def _cut(arrays: Sequence[Ids], box: Box) -> Iterator[Box]:
    irregular = next((array[box] for array in arrays if strides_of(array[box]) is None), None)
    if irregular is None:
        yield box
        return
    choices = [(axis, _breaks(irregular, axis)) for axis in range(irregular.ndim)]
    choices = [choice for choice in choices if choice[1]]
    if not choices:  # Affine along every axis, but with steps that vary across them.
        axis = min(
            (a for a, n in enumerate(irregular.shape) if n > 1), key=irregular.shape.__getitem__
        )
        choices = [(axis, list(range(1, irregular.shape[axis])))]
    axis, breaks = min(choices, key=lambda choice: len(choice[1]))
    start = box[axis].start
    for low, high in pairwise([0, *breaks, irregular.shape[axis]]):
        yield from _cut(arrays, (*box[:axis], slice(start + low, start + high), *box[axis + 1 :]))


def _breaks(array: Ids, axis: int) -> list[int]:
    """Where a run of equal steps within one node ends."""
    lines = np.moveaxis(array, axis, 0).reshape(array.shape[axis], -1)
    steps = np.diff(lines, axis=0)
    jumps = np.abs(steps).max(1, initial=0) >= 1 << (NODE_SHIFT - 1)
    turns = np.concatenate([[False], (steps[1:] != steps[:-1]).any(1)])[: len(steps)]
    breaks = [0]
    for place in np.flatnonzero(jumps | turns).tolist():
        if jumps[place] or place > breaks[-1]:
            breaks.append(place + 1)
    return breaks[1:]
