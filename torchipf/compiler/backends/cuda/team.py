"""Statements for a block of threads that share one sequence.

The sequence's arrays lie in `s`, which all the threads see. They part each array's entries among
them, and the outermost loops' sigma points or particles, whose arrays lie in each thread's own `p`.
Every thread computes the sequence's scalars.
"""

import math
from collections.abc import Sequence

import numpy as np

from torchipf.compiler.codegen.arrays import Arrays, Nest, Place, Tree
from torchipf.compiler.codegen.body import Body, listed
from torchipf.compiler.codegen.workspace import Workspace
from torchipf.compiler.ir.graph import Graph, Node
from torchipf.compiler.ir.ids import Ids, strides_of


class Barriers(Arrays):
    """Sets a barrier between any two statements whose threads could meet at one address."""

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph)
        self.together = True
        self._since_barrier: str | None = None

    def _begin(self, access: str | None) -> None:
        if self._since_barrier not in (None, access):
            self.lines.append("MEET;")
        self._since_barrier = access

    def line(self, text: str) -> None:
        if self.together and "s[" in text:
            self._begin("all read")
        self.lines.append(text)

    def by_one(self, text: str) -> None:
        self._begin("one writes")
        self.lines.append(f"if (threadIdx.x == 0) {text}")

    def part(self) -> None:
        self._begin(None)
        self.together = False

    def join(self) -> None:
        self.lines.append("MEET;")
        self.together = True

    def by_all(self, text: str) -> None:
        self.part()
        self.line(text)
        self.join()

    def nest(self, to: Place, op: str, places: Ids, tree: Tree, only: str) -> Nest:
        return (_SharedNest if self.together else Nest)(self, to, op, places, tree, only)


class _SharedNest(Nest):
    """Each thread takes whole entries of the target, so no two add to the same."""

    arrays: Barriers
    free: tuple[int, ...] = ()

    def arrange(self) -> None:
        super().arrange()
        steps = strides_of(self.places) or (1,) * self.places.ndim
        order = np.argsort([step == 0 for step in steps], kind="stable")
        self.reshape(lambda array: array.transpose(order))
        free = self.places.shape[: np.count_nonzero(steps)]
        self.free = free if np.unique(self.places).size == math.prod(free) else ()

    def emit(self, heads: list[str], body: str) -> None:
        free, rest = self.free, " ".join([*heads[len(self.free) :], body])
        if not free:
            return self.arrays.by_one(rest)
        axes = [f"j{i} = k / {math.prod(free[i + 1 :])} % {n}" for i, n in enumerate(free)]
        self.arrays.by_all(f"EACH(k, {math.prod(free)}) {{ const int {listed(axes)}; {rest} }}")


class Team(Body):
    arrays: Barriers

    def __init__(self, graph: Graph) -> None:
        super().__init__(Barriers(graph))
        self.shared, self.own = self.memory, Workspace(1, "p")

    def call(self, name: str, *operands: object, condition: str = "") -> None:
        if not self.arrays.together:
            return super().call(name, *operands, condition=condition)
        self.arrays.part()
        super().call(f"team::{name}", *operands, condition=condition)
        self.arrays.join()

    def loop(self, results: Sequence[Node]) -> None:
        if not self.arrays.together:
            return super().loop(results)
        scope, totals = results[0].data.scope, [n for n in results if n.kind == "total"]
        self.places |= {node.index: self.shared.take(node.size, False) for node in results}
        for node in totals:
            self.start(self.places[node.index], node.size, "add")
        self.arrays.part()
        self.memory = self.own
        running = {node: self.own.take(node.size, False) for node in totals}
        for node, place in running.items():
            self.start(place, node.size, "add")
        self.iterate(f"EACH(i{scope.depth}, {scope.count})", results, running)
        for node, place in running.items():
            self.call("team::gather", self.places[node.index].pointer(), place.pointer(), node.size)
            self.own.release(place)
        self.memory = self.shared
        self.arrays.join()
