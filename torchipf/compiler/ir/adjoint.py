"""Reverse mode on the graph, Jacobians, and whether a function is affine.

A derivative is more graph, which can be differentiated again.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from torchipf.compiler.ir import loops
from torchipf.compiler.ir.elementary import ELEMENTARY
from torchipf.compiler.ir.graph import Loop, Node, Scope, graph
from torchipf.compiler.ir.ids import (
    NODE_SHIFT,
    STOP,
    ZERO,
    Ids,
    boxes,
    entries_of,
    nodes_of,
    without_repeats,
)
from torchipf.compiler.ir.values import (
    UNROLLED,
    Value,
    lift,
    operand_gradients,
    scattered,
    stack,
    total,
    zeros,
)

# The most scalar operations for which a Jacobian is written out row by row, without its zeros.
_SPARSE = 4000

CONSTANT, AFFINE, OTHER = 0, 1, 2


def dependants(origins: Sequence[Node]) -> set[int]:
    """The nodes through which a gradient can reach the origins."""
    found = {node.index for node in origins}
    for node in graph().nodes[min(found, default=0) :]:
        if node.kind == "scalar":
            rules = zip(node.args, ELEMENTARY[node.data].pullbacks, strict=False)
            reached = any(arg >> NODE_SHIFT in found and not arg & STOP for arg, _ in rules)
        else:
            carries = node.pullback is not None or node.kind in ("item", "stack", "total")
            reached = carries and any(_reaches(source, found) for source in node.sources)
        if reached:
            found.add(node.index)
    return found


def _reaches(ids: Ids, active: set[int]) -> bool:
    return not active.isdisjoint(nodes_of(ids[ids & STOP == 0]))


class Sweep:
    """A backward pass: the `active` nodes' gradients, passed on from the last to the first."""

    def __init__(self, active: set[int]) -> None:
        self.active = active
        self.pending: dict[int, list[tuple[Ids, Value]]] = defaultdict(list)

    def add(self, ids: Ids, gradient: Value) -> None:
        """One more term of these entries' gradient."""
        gradient = gradient.expand(ids.shape)
        if ids.size == 0 or not gradient.ids.any():
            return
        if ids.size > UNROLLED:
            if not _reaches(ids, self.active):
                return
            box = without_repeats(ids)
            repeated = [axis for axis, part in enumerate(box) if part.stop and ids.shape[axis] > 1]
            ids, gradient = ids[box], gradient.sum(repeated, keep=True)
        if ids.size <= UNROLLED:
            for id, term in zip(ids.ravel().tolist(), gradient.ids.ravel().tolist(), strict=True):
                if id >> NODE_SHIFT in self.active and not id & STOP and term != ZERO:
                    self.pending[id >> NODE_SHIFT].append((entries_of(np.asarray(id)), Value(term)))
            return
        owners = np.where(ids & STOP, 0, ids >> NODE_SHIFT)
        pieces = boxes([owners << NODE_SHIFT], 24) or [owners == n for n in np.unique(owners)]
        for piece in pieces:
            if (owner := int(owners[piece].flat[0])) in self.active:
                self.pending[owner].append((entries_of(ids[piece]), gradient[piece]))

    def pop(self, node: Node) -> Value:
        """A node's gradient, the sum of its terms. Terms that do not overlap need no addition."""
        shape, terms = node.shape or (), self.pending.pop(node.index, [])
        if node.size == 1:
            return total([term.sum() for _, term in terms] or [zeros()]).reshape(*shape)
        layers: list[Ids] = []
        for places, term in terms:
            if places.size > 1 and np.unique(places).size < places.size:
                term, places = scattered(term, places, shape), entries_of(node.ids)
            layer = next((layer for layer in layers if not layer[places].any()), None)
            if layer is None:
                layers.append(layer := np.full(node.size, ZERO))
            layer[places] = term.ids
        return total([Value(layer.reshape(shape)) for layer in layers] or [zeros(*shape)])

    def run(self, scope: Scope, first: int = 0) -> None:
        """Pass on the gradients of a scope's nodes after the `first`, but not its inputs'."""
        for node in reversed(graph().nodes[first + 1 :]):
            if node.index not in self.pending or node.scope is not scope:
                continue
            if node.kind == "scalar":
                wanted = [a >> NODE_SHIFT in self.active and not a & STOP for a in node.args]
                operands, result = [Value(a) for a in node.args], Value(node.index << NODE_SHIFT)
                found = operand_gradients(node.data, self.pop(node), result, operands, wanted)
                self._add_all([operand.ids for operand in operands], found)
            elif node.kind in ("stack", "total"):
                self._through(node.data)
            elif node.pullback is not None:
                wanted = [_reaches(source, self.active) for source in node.sources]
                self._add_all(node.sources, node.pullback(self.pop(node), wanted))

    def _add_all(self, sources: Sequence[Ids], gradients: Sequence[Value | None]) -> None:
        for ids, gradient in zip(sources, gradients, strict=True):
            if gradient is not None:
                self.add(ids, gradient)

    def _through(self, loop: Loop) -> None:
        """A loop's adjoint is another run through its scope, which computes the body again."""
        inner = Sweep(self.active)
        for node in loop.results:
            if node.index in self.pending:
                g = self.pop(node)
                inner.add(node.args[0], loops.item(loop.scope, g) if node.kind == "stack" else g)
        inner.run(loop.scope)
        items, outer = inner.remaining(loop.scope)
        sums = loops.collect(loop.scope, *[[inner.pop(n) for n in part] for part in (items, outer)])
        self._add_all([node.sources[0] for node in items] + [node.ids for node in outer], sums)

    def remaining(self, scope: Scope) -> tuple[list[Node], list[Node]]:
        """The nodes whose gradients are still pending: a scope's inputs, and those outside it."""
        nodes = [graph().nodes[index] for index in sorted(self.pending)]
        return [n for n in nodes if n.scope is scope], [n for n in nodes if n.scope is not scope]


def value_and_jacobian(function: Callable[[Value], Value], x: Value) -> tuple[Value, Value]:
    """The function's value (m,) at x (n,), and its Jacobian (m, n)."""
    target = graph()
    scope = target.current
    point = target.array("copy", [x.ids], x.shape, None, lambda g, _: [g], scope=scope)
    value = function(Value(point.ids))
    active = dependants([point])

    def row(seed: Value) -> list[Value]:
        sweep = Sweep(active)
        sweep.add(value.ids, seed)
        sweep.run(scope, point.index)
        return [sweep.pop(point)]

    body = [node for node in loops.body_of(scope, [value]) if node.index in active - {point.index}]
    identity = lift(np.eye(len(value)))
    sparse = all(node.kind == "scalar" for node in body) and len(body) * len(value) <= _SPARSE
    if sparse or any(node.scope is not scope for node in body):
        return value, stack([row(identity[i])[0] for i in range(len(value))])
    return value, loops.each(row, identity)[0]


def degree(function: Callable[[Value], Value], x: Value) -> int:
    """Whether function(x) is `CONSTANT` or `AFFINE` for any numbers, or may be `OTHER`."""
    target = graph()
    point = target.array("copy", [x.ids], x.shape, scope=target.current)
    value = function(Value(point.ids))
    degrees = {point.index: AFFINE}

    def of(ids: object) -> int:
        return max((degrees.get(n, CONSTANT) for n in nodes_of(Value(ids).ids)), default=CONSTANT)

    for node in target.nodes[point.index + 1 :]:
        if not degrees.keys().isdisjoint(node.reads):
            degrees[node.index] = min(_combined(node, [of(arg) for arg in node.args]), OTHER)
    return of(value.ids)


def _combined(node: Node, operands: list[int]) -> int:
    """The degree of a node that depends on the point, from those of its operands."""
    match _operation(node):
        case "add" | "sub" | "neg" | "copy" | "item" | "stack" | "total":
            return max(operands)
        case "mul" | "product":
            return sum(operands)
        case "div" if operands[1] == CONSTANT:
            return operands[0]
        case "where" | "solve" if operands[0] == CONSTANT:
            return max(operands)
    return OTHER


def _operation(node: Node) -> str:
    match node.kind:
        case "scalar" | "each":
            return str(node.data)
        case "reduce":
            return str(node.data.op)
        case "kernel":
            return str(node.data[0])
    return node.kind
