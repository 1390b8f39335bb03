"""Operations along one axis whose places are known only at run time."""

from collections.abc import Sequence

import numpy as np

from torchipf.compiler.ir.graph import NotCompilable, Pullback, graph
from torchipf.compiler.ir.values import UNROLLED, Value, stack, strided


def _kernel(
    name: str, operands: Sequence[Value], shape: Sequence[int], pullback: Pullback | None
) -> Value:
    ids = [strided(operand).ids for operand in operands]
    return Value(graph().array("kernel", ids, shape, (name, shape[1], 0), pullback).ids)


def take(table: Value, index: Value) -> Value:
    """The rows (M, k) of a table (L, k) at the indices (M,). One outside the table gives NaN."""
    if len(table) > 2**24:
        raise NotCompilable(
            f"it looks up a table of {len(table):,} rows, past the limit of {2**24:,}"
        )
    if (known := graph().known(index.ids)) is not None:
        return table[known.astype(np.int64)]
    return _kernel(
        "take",
        [table, index.stopped()[None]],
        (len(index), table.shape[1]),
        lambda g, _: [put(g, index, len(table)), None],
    )


def put(rows: Value, index: Value, length: int) -> Value:
    """A table (length, k) of zeros, to which the rows (M, k) are added at the indices (M,)."""
    operands = [rows, index.stopped()[None]]
    return _kernel("put", operands, (length, rows.shape[1]), lambda g, _: [take(g, index), None])


def search(table: Value, targets: Value, *, right: bool) -> Value:
    """For each target (M,), how many entries of the sorted table (L,) come before it."""
    if len(table) * len(targets) <= UNROLLED:
        ahead = table[None] > targets[:, None] if right else table[None] >= targets[:, None]
        return (~ahead).sum(1)
    name = "search_right" if right else "search_left"
    return _kernel(name, [table.stopped()[None], targets.stopped()[None]], (1, len(targets)), None)[
        0
    ]


def cumulative_sum(values: Value) -> Value:
    """Of (L,), added in order, so that it never falls where the values are not negative."""
    if len(values) <= UNROLLED:
        sums = [values[0]]
        for i in range(1, len(values)):
            sums.append(sums[-1] + values[i])
        return stack(sums)

    def pullback(g: Value, _: Sequence[bool]) -> list[Value]:
        return [cumulative_sum(g[0, ::-1])[None, ::-1]]

    return _kernel("cumulative_sum", [values[None]], (1, len(values)), pullback)[0]


def running_largest(values: Value) -> Value:
    """Of (L,). From a NaN on, it is NaN."""

    def pullback(*_: object) -> list[Value]:
        raise NotCompilable("it needs the gradient of cummax")

    return _kernel("running_largest", [values[None]], (1, len(values)), pullback)[0]
