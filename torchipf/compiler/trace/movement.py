"""The rules for operators that make, move, pick or overwrite entries."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchipf.compiler.ir import lookups
from torchipf.compiler.ir.graph import NotCompilable
from torchipf.compiler.ir.matrices import batched
from torchipf.compiler.ir.values import Value, scattered
from torchipf.compiler.trace.pointwise import truncated
from torchipf.compiler.trace.symbolic import (
    RULES,
    Symbolic,
    ids_in,
    known,
    promoted,
    rule,
    stopped,
    value_of,
)
from torchipf.runtime.internals import lookup, require

aten = torch.ops.aten
require("ops.aten.constant_pad_nd", "ops.aten.index")

# Torch itself runs these on the ids. Where they fill with 0, that is the id of zero.
_MOVES = """
    alias expand permute t transpose squeeze unsqueeze select slice split split_with_sizes
    unsafe_split unsafe_split_with_sizes unbind diagonal unfold roll flip repeat triu tril
    slice_backward select_backward diagonal_backward slice_scatter select_scatter diagonal_scatter
    diag_embed reflection_pad1d replication_pad1d
"""


def _move(op: Any, x: Tensor, *args: Any, **kwargs: Any) -> Any:
    moved = op(ids_in(x), *[ids_in(a) if isinstance(a, Tensor) else a for a in args], **kwargs)
    if isinstance(moved, Tensor):
        return Symbolic(moved, x.dtype)
    return [Symbolic(part, x.dtype) for part in moved]


def _join(op: Any, tensors: Sequence[Tensor], *args: Any, **kwargs: Any) -> Symbolic:
    return Symbolic(op([ids_in(x) for x in tensors], *args, **kwargs), promoted(*tensors))


RULES |= {name: partial(_move, lookup(f"ops.aten.{name}")) for name in _MOVES.split()}
RULES |= {
    name: partial(_join, lookup(f"ops.aten.{name}")) for name in ("cat", "stack", "block_diag")
}
RULES["detach"] = stopped


@rule("view.default", "_unsafe_view", "_reshape_alias")
def _view(x: Tensor, shape: Sequence[int], *_: Any) -> Symbolic:
    return Symbolic(ids_in(x).reshape(shape), x.dtype)


@rule("broadcast_in_dim")
def _broadcast(x: Tensor, shape: Sequence[int], places: Sequence[int]) -> Tensor:
    lengths = dict(zip(places, x.shape, strict=True))
    return x.reshape([lengths.get(axis, 1) for axis in range(len(shape))]).expand(shape)


@rule("clone", "_to_copy", "convert_element_type")
def converted(x: Any, dtype: torch.dtype | None = None, **_: Any) -> Symbolic:
    value, own = value_of(x), promoted(x)
    if dtype == torch.bool != own:
        value = ~~value
    elif dtype is not None and own.is_floating_point and not dtype.is_floating_point:
        value = truncated(value)
    return Symbolic(value, dtype or own)


@rule("copy_", "fill_")
def _overwrite(x: Tensor, source: Any, *_: Any) -> Tensor:
    if not isinstance(x, Symbolic):
        raise NotCompilable("it writes to a tensor that it did not make")
    x.ids.copy_(converted(source, x.dtype).ids)
    return x


def _filled(shape: Sequence[int], value: Any, dtype: torch.dtype) -> Symbolic:
    return Symbolic(value_of(converted(value, dtype)).expand(shape), dtype)


def _new(x: Tensor, shape: Sequence[int], value: Any, dtype: Any = None, **_: Any) -> Symbolic:
    return _filled(shape, value, dtype or x.dtype)


RULES["zero_"] = lambda x: _overwrite(x, 0)
RULES["new_full"] = _new
RULES["full_like"] = lambda x, value, **options: _new(x, x.shape, value, **options)
RULES["full"] = lambda shape, value, dtype=None, **_: _filled(
    shape, value, dtype or promoted(value)
)
RULES["scalar_tensor"] = lambda value, dtype=None, **_: _filled((), value, dtype or torch.float32)
RULES["new_empty_strided"] = lambda x, shape, _, **options: _new(x, shape, 0, **options)
for _name, _value in (("zeros", 0), ("empty", 0), ("ones", 1)):
    RULES[f"new_{_name}"] = partial(_new, value=_value)
    RULES[f"{_name}_like"] = partial(RULES["full_like"], value=_value)


@rule("constant_pad_nd")
def _pad(x: Tensor, widths: Sequence[int], value: float = 0) -> Symbolic:
    return Symbolic(aten.constant_pad_nd(ids_in(x), widths, int(value_of(value).ids)), x.dtype)


def _places(x: Tensor) -> Tensor:
    return torch.arange(x.numel()).reshape(x.shape)


def _fixed(indices: Sequence[Tensor | None]) -> list[Tensor | None] | None:
    found = [None if index is None else known(index) for index in indices]
    return (
        found
        if all(a is None or b is not None for a, b in zip(indices, found, strict=True))
        else None
    )


@rule("index", "_unsafe_index")
def _index(x: Tensor, indices: Sequence[Tensor | None]) -> Tensor:
    if (fixed := _fixed(indices)) is not None:
        return Symbolic(aten.index(ids_in(x), fixed), x.dtype)
    chosen = {axis: index for axis, index in enumerate(indices) if index is not None}
    axes, flat, inside = list(chosen), torch.tensor(0), torch.tensor(True)
    for axis, index in chosen.items():
        if index.dtype == torch.bool:
            raise NotCompilable("it picks entries by a mask, so that a shape depends on values")
        length = x.shape[axis]
        inside = inside & (index >= -length) & (index < length)
        flat = flat * length + torch.where(index < 0, index + length, index)
    result = _look_up(x, axes, torch.where(inside, flat, -1))
    if axes == list(range(axes[0], axes[-1] + 1)):
        result = result.movedim(list(range(flat.ndim)), list(range(axes[0], axes[0] + flat.ndim)))
    return result


def _look_up(x: Tensor, axes: Sequence[int], flat: Tensor) -> Tensor:
    """The entries at flat places among some axes. The places' dimensions come first."""
    table = value_of(x).ids
    table = np.moveaxis(table, axes, range(len(axes)))
    rest = table.shape[len(axes) :]
    rows = lookups.take(Value(table).reshape(-1, math.prod(rest)), value_of(flat).reshape(-1))
    return Symbolic(rows.reshape(*flat.shape, *rest), x.dtype)


@rule("index_select")
def _index_select(x: Tensor, dim: int, index: Tensor) -> Tensor:
    return _look_up(x, [dim], index.reshape(-1)).movedim(0, dim)


RULES["embedding"] = lambda table, index, *_: _look_up(table, [0], index)
RULES["take"] = lambda x, index: _index(x.reshape(-1), [index])


@rule("gather")
def _gather(x: Tensor, dim: int, index: Tensor, **_: Any) -> Tensor:
    if (fixed := known(index)) is not None:
        return Symbolic(ids_in(x).gather(dim, fixed), x.dtype)
    index = index.movedim(dim, -1)
    table = value_of(x.movedim(dim, -1))[tuple(map(slice, index.shape[:-1]))]
    (found,) = batched(
        lambda t, i: [lookups.take(t[:, None], i)[:, 0]], [1, 1], table, value_of(index)
    )
    return Symbolic(found, x.dtype).movedim(-1, dim)


def _write(x: Tensor, places: Tensor, source: Any, accumulate: bool) -> Symbolic:
    """A copy of x with the source at, or added to, its flat places."""
    source = value_of(source).expand(places.shape)
    if accumulate and places.unique().numel() < places.numel():
        return Symbolic(value_of(x) + scattered(source, places.numpy(), x.shape), x.dtype)
    ids = value_of(x).ids.reshape(-1)
    ids[places.numpy()] = (Value(ids[places.numpy()]) + source if accumulate else source).ids
    return Symbolic(Value(ids.reshape(x.shape)), x.dtype)


def _where_to(*indices: Tensor | None) -> list[Any]:
    if (fixed := _fixed(indices)) is None:
        raise NotCompilable("it writes to places that depend on values")
    return fixed


@rule("index_put", "_index_put_impl")
def _index_put(
    x: Tensor, indices: Sequence[Any], source: Tensor, accumulate: bool = False, *_: Any
) -> Tensor:
    mask = indices[-1]
    if (
        all(each is None for each in indices[:-1])
        and mask.dtype == torch.bool
        and source.numel() == 1
    ):
        mask = mask.reshape(*mask.shape, *[1] * (x.ndim - mask.ndim - len(indices) + 1))
        return RULES["where"](mask, source.reshape(()) + (x if accumulate else 0), x)
    return _write(x, aten.index(_places(x), _where_to(*indices)), source, accumulate)


def _scatter(x: Tensor, dim: int, index: Tensor, source: Any, *, accumulate: bool) -> Tensor:
    source = source[tuple(map(slice, index.shape))] if isinstance(source, Tensor) else source
    return _write(x, _places(x).gather(dim, *_where_to(index)), source, accumulate)


RULES["scatter.src"] = RULES["scatter.value"] = partial(_scatter, accumulate=False)
RULES["scatter_add"] = partial(_scatter, accumulate=True)


@rule("searchsorted")
def _search(
    table: Tensor, targets: Any, right: bool = False, side: Any = None, sorter: Any = None, **_: Any
) -> Tensor:
    if sorter is not None:
        raise NotCompilable("it calls searchsorted with a sorter")
    wanted = value_of(targets)
    found = batched(
        lambda *pair: [lookups.search(*pair, right=right or side == "right")],
        [1, 1],
        value_of(table),
        wanted.reshape(-1) if table.ndim == 1 else wanted,
    )
    return Symbolic(found[0].reshape(*wanted.shape), torch.int64)


RULES["bucketize"] = lambda targets, table, **options: _search(table, targets, **options)


@rule("cumsum")
def _cumulative_sum(x: Tensor, dim: int, **_: Any) -> Tensor:
    (sums,) = batched(lambda v: [lookups.cumulative_sum(v)], [1], value_of(x.movedim(dim, -1)))
    return Symbolic(sums, promoted(x, 1)).movedim(-1, dim)


@rule("cummax")
def _running_largest(x: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    (found,) = batched(lambda v: [lookups.running_largest(v)], [1], value_of(x.movedim(dim, -1)))
    places = torch.where(
        Symbolic(found, x.dtype) == x.movedim(dim, -1), torch.arange(x.shape[dim]), 0
    )
    (last,) = batched(lambda v: [lookups.running_largest(v)], [1], value_of(places))
    return Symbolic(found, x.dtype).movedim(-1, dim), Symbolic(last, torch.int64).movedim(-1, dim)


@rule("_local_scalar_dense", "is_nonzero", "equal", "nonzero", "masked_select", "_is_all_true")
def _read(*_: Any) -> None:
    raise NotCompilable("it reads a value of the state or of an input, as a branch or a mask does")
