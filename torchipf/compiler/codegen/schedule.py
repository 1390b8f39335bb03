"""Which of a loop body's nodes are stored, in which order, and for how long."""

from collections import defaultdict
from collections.abc import Sequence, Set
from dataclasses import dataclass

import numpy as np

from torchipf.compiler.ir.graph import Graph, Node, Scope
from torchipf.compiler.ir.ids import (
    NODE_SHIFT,
    STOP,
    Ids,
    boxes,
    entries_of,
    nodes_of,
    strides_of,
    without_repeats,
)

_DEEPEST_INLINING, _REPEATS, _LARGE = 12, 3, 200


@dataclass
class Schedule:
    """`steps` are single nodes, or the results of one loop. After each, its `expired` are free.

    An `inlined` node is computed where it is read, and never stored.
    """

    steps: list[list[Node]]
    expired: list[list[int]]
    inlined: set[int]


def schedule(graph: Graph, scope: Scope, outputs: Sequence[Ids], given: Set[int]) -> Schedule:
    targets = [node for ids in outputs for node in nodes_of(ids)]
    needed = [node for node in graph.needed(targets, scope.depth, given) if node.index not in given]
    inlined = set() if scope is graph.top else _inlinable(graph, scope, needed, outputs)
    groups: dict[object, list[Node]] = defaultdict(list)
    for node in needed:
        if node.scope is scope and node.index not in inlined and node.kind != "constant":
            groups[node.data if node.kind in ("stack", "total") else node].append(node)
    steps = list(groups.values())

    def stored_reads(targets: Sequence[int]) -> set[int]:
        found, seen, pending = set(), set(), list(targets)
        while pending:
            node = graph.nodes[pending.pop()]
            if node.index not in seen:
                seen.add(node.index)
                if node.index in inlined or node.scope.depth > scope.depth:
                    pending.extend(node.reads)
                elif node.scope is scope and node.shape is not None:
                    found.add(node.index)
        return found

    last: dict[int, int] = {}
    for position, step in enumerate(steps):
        last |= dict.fromkeys(stored_reads([n for node in step for n in node.reads]), position)
    kept = stored_reads([node for ids in outputs for node in nodes_of(ids)])
    expired: list[list[int]] = [[] for _ in steps]
    for index, position in sorted(last.items()):
        if index not in kept:
            expired[position].append(index)
    return Schedule(steps, expired, inlined)


def _inlinable(
    graph: Graph, scope: Scope, needed: Sequence[Node], outputs: Sequence[Ids]
) -> set[int]:
    """The elementwise nodes that only loops of the same body read, and not too often."""
    each = [node for node in needed if node.kind == "each" and node.scope is scope]
    reads_left = {
        node.index: node.size * (_REPEATS if _is_a_rescaling(node) else 1) for node in each
    }

    def count(ids: Ids) -> None:
        for index in reads_left.keys() & nodes_of(ids):
            reads_left[index] -= int((ids >> NODE_SHIFT == index).sum())
            if reads_left[index] >= 0 and not _along_its_axes(ids, graph.nodes[index]):
                reads_left[index] = -1

    for ids in outputs:
        count(ids)
    for node in needed:
        if node.scope is scope and node.kind in ("each", "reduce", "copy"):
            for ids in {(arg & ~STOP).tobytes(): arg for arg in node.args}.values():
                count(ids)
        else:
            reads_left |= {index: -1 for index in node.reads if index in reads_left}

    depths: dict[int, int] = {}
    for index in sorted(reads_left):
        depth = 1 + max(depths.get(read, 0) for read in graph.nodes[index].reads)
        node = graph.nodes[index]
        repeated = _is_a_rescaling(node) and reads_left[index] < (_REPEATS - 1) * node.size
        cheap = all(_is_a_rescaling(graph.nodes[read]) for read in node.reads if read in depths)
        if reads_left[index] >= 0 and depth <= _DEEPEST_INLINING and (cheap or not repeated):
            depths[index] = depth
    return set(depths)


def _is_a_rescaling(node: Node) -> bool:
    """Whether reading a node's one large operand again costs no more than reading the node."""
    large = [arg for arg in node.args if 4 * arg[without_repeats(arg)].size > node.size]
    return node.size >= _LARGE and len(large) == 1 and node.data in ("add", "sub", "mul", "where")


def _along_its_axes(ids: Ids, node: Node) -> bool:
    """Whether strides through the node's entries are also strides through its operands."""
    ids = np.atleast_1d(ids)
    pieces = boxes([ids], 32)
    return pieces is not None and all(
        strides_of(coordinate) is not None
        for box in pieces
        if ids[box].flat[0] >> NODE_SHIFT == node.index
        for coordinate in np.unravel_index(entries_of(ids[box]), node.shape or ())
    )
