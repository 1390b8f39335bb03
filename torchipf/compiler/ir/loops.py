"""A function of one item, applied to many: sigma points, particles, or a Jacobian's rows."""

from collections.abc import Callable, Sequence

import numpy as np

from torchipf.compiler.ir.graph import Loop, Node, Scope, graph
from torchipf.compiler.ir.ids import NODE_SHIFT, STOP, nodes_of
from torchipf.compiler.ir.values import UNROLLED, Value, scalar, strided

# The most scalar operations that are written out in place of a loop: more where the loop would
# first have to move its items into lanes.
_UNROLLED_OPERATIONS = {False: 400, True: 120}


def each(function: Callable[..., Sequence[Value]], *operands: Value) -> list[Value]:
    """The function's results for each place along the operands' first axis, stacked."""
    target, count = graph(), len(operands[0])
    if count == 1:
        return [result[None] for result in function(*[operand[0] for operand in operands])]
    outer = target.current
    scope = target.current = Scope(outer, count, wide=outer.wide or target.lanes > 1)
    try:
        items = [item(scope, operand) for operand in operands]
        results = function(*items)
    finally:
        target.current = outer

    body = body_of(scope, results)
    short = count <= UNROLLED and count * len(body) <= _UNROLLED_OPERATIONS[outer.wide]
    if short and all(node.kind in ("scalar", "item") for node in body):
        return _unrolled(body, count, items, operands, results)
    varying = [result for result in results if body_of(scope, [result])]
    stacks = iter(collect(scope, varying, []))
    return [
        next(stacks)
        if any(result is other for other in varying)
        else result.expand((count, *result.shape))
        for result in results
    ]


def body_of(scope: Scope, results: Sequence[Value]) -> list[Node]:
    targets = [node for result in results for node in nodes_of(result.ids)]
    return graph().needed(targets, scope.depth)


def item(scope: Scope, operand: Value) -> Value:
    """One iteration's slice of an operand. What all have in common stays outside the loop."""
    if (operand.ids == operand.ids[:1]).all():
        return operand[0]
    flat = operand.reshape(scope.count, -1)
    rows = strided(flat) if strided(flat) is flat else None
    rows = rows or strided(strided(operand, unit=True).reshape(scope.count, -1))
    node = graph().array("item", [rows.ids], operand.shape[1:], scope=scope, sources=[operand.ids])
    return Value(node.ids)


def collect(scope: Scope, stacked: Sequence[Value], summed: Sequence[Value]) -> list[Value]:
    """Run through a scope: some values of every iteration, and the sums of others."""
    loop = Loop(scope)
    for kind, values in (("stack", stacked), ("total", summed)):
        for value in values:
            shape = (scope.count, *value.shape) if kind == "stack" else value.shape
            loop.results.append(graph().array(kind, [value.ids], shape, loop, scope=scope.parent))
    return [Value(node.ids) for node in loop.results]


def _unrolled(
    body: Sequence[Node],
    count: int,
    items: Sequence[Value],
    operands: Sequence[Value],
    results: Sequence[Value],
) -> list[Value]:
    copies: list[list[list[int]]] = [[] for _ in results]
    for index in range(count):
        twin: dict[int, int] = {}
        for inner, operand in zip(items, operands, strict=True):
            twin |= zip(
                inner.ids.ravel().tolist(), operand.ids[index].ravel().tolist(), strict=True
            )

        def translated(id: int, twin: dict[int, int] = twin) -> int:
            return twin.get(id & ~STOP, id) | id & STOP

        for node in body:
            if node.kind == "scalar":
                twin[node.index << NODE_SHIFT] = scalar(node.data, *map(translated, node.args))
        for result, rows in zip(results, copies, strict=True):
            rows.append([translated(id) for id in result.ids.ravel().tolist()])
    pairs = zip(results, copies, strict=True)
    return [Value(np.reshape(rows, (count, *result.shape))) for result, rows in pairs]
