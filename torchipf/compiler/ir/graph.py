"""A graph of pure nodes with static shapes, in nested loops."""

import hashlib
import math
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchipf.compiler.ir.ids import NODE_SHIFT, STOP, Ids, ids_of, nodes_of

# From the gradient of a node, those of its `sources`. It is told which of them are wanted.
Pullback = Callable[[Any, Sequence[bool]], Sequence[Any]]

POSITIVE = "positive"


class NotCompilable(Exception):
    """Why a step cannot be compiled, in words for the user."""


@dataclass(eq=False)
class Scope:
    """The body of a loop. A node belongs to the innermost loop on which it depends.

    So whatever a loop does not change is computed outside it, and a loop's adjoint shares the
    nodes of its body.
    """

    parent: "Scope | None"
    count: int
    wide: bool  # Whether each value is a SIMD vector, with a sequence or iteration in each lane.

    def __post_init__(self) -> None:
        self.depth: int = 0 if self.parent is None else self.parent.depth + 1


@dataclass(eq=False, slots=True)
class Node:
    """An operation of some `kind` on `args`. A scalar has the shape None, and plain ids as `args`.

    Scalars and the arrays of kind "each" apply an elementary operation, whose name is `data`.
    """

    index: int
    kind: str
    args: tuple[Any, ...]
    shape: tuple[int, ...] | None
    scope: Scope
    data: Any
    reads: Sequence[int]
    sources: tuple[Ids, ...] = ()
    pullback: Pullback | None = None

    @property
    def ids(self) -> Ids:
        return ids_of(self.index, self.shape or ())

    @property
    def size(self) -> int:
        return math.prod(self.shape or ())


@dataclass(eq=False)
class Loop:
    """One run through a scope, which yields the `results`: nodes of kind "stack" or "total"."""

    scope: Scope
    results: list[Node] = field(default_factory=list)


class Graph:
    """Nodes in the order of their making. Equal nodes are made once.

    Args:
        lanes: how many numbers a vector holds.
        batched: whether the lanes hold sequences. If not, the outermost inner loops take them.
    """

    def __init__(self, lanes: int, batched: bool) -> None:
        self.lanes, self.nodes = lanes, list[Node]()
        self.top = Scope(None, 1, wide=False)
        self.time = self.current = Scope(self.top, 0, wide=batched)
        self._known: dict[Any, Node] = {}
        self.constant(0.0), self.constant(1.0)

    def node_of(self, id: int) -> Node:
        return self.nodes[id >> NODE_SHIFT]

    def constant(self, value: float) -> int:
        value = float(value) + 0.0
        return (
            self._once(repr(value), "constant", (), None, self.top, value, ()).index << NODE_SHIFT
        )

    def scalar(self, op: str, args: tuple[int, ...]) -> int:
        reads = [arg >> NODE_SHIFT for arg in args]
        node = self._once((op, args), "scalar", args, None, self.innermost(reads), op, reads)
        return node.index << NODE_SHIFT

    def array(
        self,
        kind: str,
        args: Sequence[Ids],
        shape: Sequence[int],
        data: Any = None,
        pullback: Pullback | None = None,
        *,
        sources: Sequence[Ids] | None = None,
        scope: Scope | None = None,
    ) -> Node:
        """An array node. With a `scope` it stays there, and is never merged with another."""
        args = tuple(np.array(arg) for arg in args)
        sources = args if sources is None else tuple(np.array(each) for each in sources)
        reads = sorted({node for arg in args for node in nodes_of(arg)})
        key: Any = object()
        if scope is None:
            content = hashlib.sha1(b"".join(each.tobytes() for each in (*args, *sources))).digest()
            key = kind, repr(data), tuple(shape), tuple(arg.shape for arg in args), content
            scope = self.innermost([*reads, *(n for each in sources for n in nodes_of(each))])
        node = self._once(key, kind, args, tuple(shape), scope, data, reads)
        if node.pullback is None:
            node.sources, node.pullback = sources, pullback
        return node

    def _once(self, key: Any, *fields: Any) -> Node:
        node = self._known.get(key)
        if node is None:
            node = self._known[key] = Node(len(self.nodes), *fields)
            self.nodes.append(node)
        return node

    def innermost(self, nodes: Iterable[int]) -> Scope:
        scope = self.top
        for index in nodes:
            if self.nodes[index].scope.depth > scope.depth:
                scope = self.nodes[index].scope
        return scope

    def needed(
        self, targets: Iterable[int], depth: int = 0, given: Container[int] = ()
    ) -> list[Node]:
        """The nodes that the targets need, in order, without leaving the loops of a given depth.

        The nodes that are `given` need no others.
        """
        seen, pending = set(), list(targets)
        while pending:
            node = self.nodes[pending.pop()]
            if node.index not in seen and node.scope.depth >= depth:
                seen.add(node.index)
                pending.extend(() if node.index in given else node.reads)
        return [self.nodes[index] for index in sorted(seen)]

    def positive(self, nodes: Iterable[int]) -> bool:
        """Whether all their entries are known to be above zero. An input can be declared so."""

        def holds(node: Node) -> bool:
            if node.kind in ("scalar", "each") and node.data == "where":
                return all(self.positive(nodes_of(np.asarray(arg))) for arg in node.args[1:])
            if node.kind == "copy":
                return self.positive(node.reads)
            return node.data > 0 if node.kind == "constant" else node.data is POSITIVE

        return all(holds(self.nodes[index]) for index in nodes)

    def known(self, ids: Ids) -> np.ndarray | None:
        """The values, if all are constants."""
        if self.node_of(int(ids.flat[0]) if ids.size else 0).kind not in ("constant", "table"):
            return None
        values = np.zeros(ids.shape)
        for index in nodes_of(ids):
            node, here = self.nodes[index], ids >> NODE_SHIFT == index
            if node.kind not in ("constant", "table"):
                return None
            values[here] = np.ravel(node.data)[(ids[here] & 0xFFFFFFFF & ~STOP) >> 1]
        return values


_GRAPH: ContextVar[Graph] = ContextVar("graph")


def graph() -> Graph:
    """The graph that is being built."""
    return _GRAPH.get()


@contextmanager
def building(target: Graph) -> Iterator[Graph]:
    token = _GRAPH.set(target)
    try:
        with np.errstate(all="ignore"):
            yield target
    finally:
        _GRAPH.reset(token)
