"""The statements that compute a scope's nodes."""

from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate

import numpy as np

from torchipf.compiler.codegen.arrays import Arrays, Place, literal, loop_head, operation
from torchipf.compiler.codegen.schedule import schedule
from torchipf.compiler.codegen.workspace import Workspace
from torchipf.compiler.ir.graph import Node, Scope
from torchipf.compiler.ir.ids import STOP, Ids, entries_of, strides_of


class Body:
    """Writes to the lines of its `arrays`. A target's header defines the functions."""

    def __init__(self, arrays: Arrays) -> None:
        self.arrays, self.graph = arrays, arrays.graph
        self.places, self.line = arrays.places, arrays.line
        self.memory = Workspace(self.graph.lanes)
        self.done: set[int] = set()

    def call(self, name: str, *operands: object, condition: str = "") -> None:
        """A function of the header that writes to memory."""
        self.line(f"{condition and f'if ({condition}) '}{name}({listed(operands)});")

    def tables(self, qualifiers: str) -> list[str]:
        """The definitions of the constant arrays that the lines read."""
        return [f"{qualifiers} {t.replace('@', name)};" for t, name in self.arrays.tables.items()]

    def lay_out(self, nodes: Sequence[Node], place: Place) -> None:
        """Take it that the nodes lie side by side from a place on."""
        starts = accumulate([node.size for node in nodes], initial=place.offset)
        for node, start in zip(nodes, starts, strict=False):
            self.places[node.index] = Place(place.base, start, place.wide)
            self.done.add(node.index)

    def within_reach(self, pointer: str, size: int) -> Place:
        """Constant numbers. A vector may read past their end, and so needs a copy."""
        if self.graph.lanes == 1:
            return Place(pointer, 0, False)
        place = self.memory.take(size, False)
        self.call("copy", place.pointer(), pointer, size)
        return place

    def scope(self, scope: Scope, outputs: Sequence[Ids], finish: Callable[[], None]) -> None:
        """A scope's nodes, then what `finish` writes while the outputs can be read."""
        plan, outer = schedule(self.graph, scope, outputs, self.done), set(self.memory.taken)
        own = {node.index for step in plan.steps for node in step}
        self.arrays.folded |= plan.folded
        for step, expired in zip(plan.steps, plan.expired, strict=True):
            if step[0].kind in ("stack", "total"):
                self.loop(step)
            else:
                self._node(step[0])
            for index in expired if scope is not self.graph.top else ():
                if index in own:
                    self.memory.release(self.places[index])
        finish()
        self.arrays.folded -= plan.folded
        if scope is self.graph.top:
            self.done |= own
        else:
            for place in set(self.memory.taken) - outer:
                self.memory.release(place)

    def _node(self, node: Node) -> None:
        wide, kind = node.scope.wide, "V" if node.scope.wide else "T"
        if node.kind == "scalar":
            value = operation(node.data, [self.arrays.read(arg, wide) for arg in node.args])
            self.line(f"const {kind} v{node.index} = {value};")
        elif node.kind == "table":
            name = self.arrays.table("T", ",".join(map(literal, node.data.ravel().tolist())))
            self.places[node.index] = self.within_reach(name, node.size)
        elif node.kind == "item":
            self._item(node)
        else:
            place = self.memory.take(node.size, wide)
            if node.kind == "kernel":
                self._kernel(node, place)
            elif node.kind == "reduce":
                self.start(place, node.size, node.data.op)
                self.arrays.fill(place, node.args[0], node.data.op, node.data.places)
            elif node.kind == "copy":
                self.arrays.fill(place, node.args[0])
            else:
                self.arrays.folded.add(node.index)
                self.arrays.fill(place, node.ids)
                self.arrays.folded.remove(node.index)
            self.places[node.index] = place

    def start(self, place: Place, size: int, op: str) -> None:
        start = self.graph.constant(0 if op == "add" else -np.inf)
        self.arrays.fill(place, np.full(size, start))

    def _view(self, ids: Ids) -> tuple[Place, int, int]:
        """Where a strided matrix starts, and its steps down and to the right."""
        place, entries = self.places[self.graph.node_of(int(ids.flat[0])).index], entries_of(ids)
        down, right = strides_of(entries) or (0, 0)
        right = right if ids.shape[1] > 1 else 1
        self.arrays.longest_stride = max(self.arrays.longest_stride, abs(down), abs(right))
        return Place(place.base, place.offset + int(entries.flat[0]), place.wide), down, right

    def _kernel(self, node: Node, place: Place) -> None:
        name, columns, spare = node.data
        operands = [f"result({place.pointer()}, {node.ids.shape[0]}, {columns})"]
        for ids in node.args:
            start, down, right = self._view(ids)
            operands.append(f"view({listed([start.pointer(), *ids.shape, down, right])})")
        if spare:
            self.memory.release(room := self.memory.take(spare, place.wide))
            operands.append(room.pointer())
        self.call(name, *operands)

    def _item(self, node: Node) -> None:
        (start, down, right), scope = self._view(node.args[0]), node.scope
        first, name = f"{start.pointer()} + i{scope.depth} * {down}", f"v{node.index}"
        if _widens(scope):
            place = self.memory.take(node.size, True)
            operands = f"{place.pointer()}, {first}, {scope.count} - i{scope.depth}"
            self.line(f"into_lanes<{down}, {right}, {node.size}>({operands});")
        elif right == 1 and start.wide == scope.wide:
            place = Place(name, 0, start.wide)
            self.line(f"const {place.kind}* const {name} = {first};")
        else:
            place = self.memory.take(node.size, scope.wide)
            value = f"({first})[j * {right}]"
            value = f"splat({value})" if scope.wide else value
            self.line(f"for (int j = 0; j < {node.size}; ++j) {place.at('j')} = {value};")
        self.places[node.index] = place

    def loop(self, results: Sequence[Node]) -> None:
        scope: Scope = results[0].data.scope
        widens, running = _widens(scope), {}
        for node in results:
            place = self.places[node.index] = self.memory.take(node.size, node.scope.wide)
            if node.kind == "total":
                running[node] = self.memory.take(node.size, True) if widens else place
                self.start(running[node], node.size, "add")
        self.iterate(loop_head(f"i{scope.depth}", scope.count, widens), results, running)
        for node, lanes in running.items() if widens else ():
            total = f"{self.places[node.index].at('j')} = across_add({lanes.at('j')});"
            self.line(f"for (int j = 0; j < {node.size}; ++j) {total}")
            self.memory.release(lanes)

    def iterate(self, head: str, results: Sequence[Node], running: Mapping[Node, Place]) -> None:
        """A loop that stacks some of its results, and adds the others to their `running` sums."""
        scope: Scope = results[0].data.scope
        widens, index = _widens(scope), f"i{scope.depth}"
        left = f"{scope.count} - {index}"

        def finish() -> None:
            for node in results:
                (ids,), place = node.args, self.places[node.index]
                here = f"{place.pointer()} + {index} * {ids.size}"
                if node.kind == "total":
                    self.arrays.fill(
                        running[node], ids, "add", only=f"lanes_below({left})" * widens
                    )
                elif widens:
                    lanes = self.contiguous(ids, True).pointer()
                    self.line(f"out_of_lanes<{ids.size}>({here}, {lanes}, {left});")
                else:
                    self.arrays.fill(Place(f"({here})", 0, place.wide), ids)

        self.line(f"{head} {{")
        self.scope(scope, [node.args[0] for node in results], finish)
        self.line("}")

    def contiguous(self, ids: Ids, wide: bool) -> Place:
        """Where the values lie in order, after a copy if they did not."""
        first = int(ids.flat[0]) & ~STOP if ids.size else 0
        index = self.graph.node_of(first).index
        place = None if index in self.arrays.folded else self.places.get(index)
        if (
            place
            and place.wide == wide
            and ((ids.ravel() & ~STOP) == first + 2 * np.arange(ids.size)).all()
        ):
            return Place(place.base, place.offset + int(entries_of(ids).flat[0]), wide)
        self.arrays.fill(place := self.memory.take(ids.size, wide), ids)
        return place


def _widens(scope: Scope) -> bool:
    """Whether a loop puts its own iterations in the lanes."""
    return scope.wide and scope.parent is not None and not scope.parent.wide


def listed(items: Sequence[object]) -> str:
    return ", ".join(map(str, items))
