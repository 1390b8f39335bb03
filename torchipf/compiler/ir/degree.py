"""What the graph alone shows of how one value depends on another."""

from collections.abc import Callable

from torchipf.compiler.ir.graph import Node, graph
from torchipf.compiler.ir.ids import nodes_of
from torchipf.compiler.ir.values import Value

CONSTANT, AFFINE, OTHER = 0, 1, 2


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
