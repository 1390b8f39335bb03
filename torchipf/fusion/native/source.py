"""A program as C++. It includes no header but ours, so it compiles in a moment."""

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from torchipf.fusion.ir.graph import Node, Scope
from torchipf.fusion.ir.ids import STOP, Ids, entries_of, nodes_of, strides_of
from torchipf.fusion.ir.program import Program
from torchipf.fusion.native.arrays import Arrays, Place, literal, loop_head, operation
from torchipf.fusion.native.schedule import schedule
from torchipf.fusion.native.workspace import Workspace

_BANKED_EVERY = 64


class Source(NamedTuple):
    """The `text`, and how many vectors of `workspace` each thread needs."""

    text: str
    workspace: int


def generate(program: Program, number: str) -> Source:
    """The source for numbers of the given C type."""
    return _Writer(program).source(number)


class _Writer:
    def __init__(self, program: Program) -> None:
        self.program, self.graph = program, program.graph
        self.arrays, self.memory = Arrays(self.graph), Workspace(self.graph.lanes)
        self.places, self.line = self.arrays.places, self.arrays.lines.append
        self.done: set[int] = set()

    def source(self, number: str) -> Source:
        program, graph = self.program, self.graph
        arguments, count = self._side_by_side(program.arguments, False)
        self.line(f"copy({arguments.pointer()}, job.arguments, {count});")
        results = [result.ids for result in program.results]
        needed = graph.needed(node for ids in results for node in nodes_of(ids))
        sums = [n for n in needed if n.kind == "total" and n.data.scope is graph.time]
        outputs = [value.ids for value in (*program.following, *program.writes)]
        outputs += [node.args[0] for node in sums]

        self._body(graph.top, outputs, lambda: None)
        self._rows(outputs, sums)
        self._body(graph.top, results, lambda: None)
        flat = np.concatenate([np.zeros(0, np.int64), *[ids.ravel() for ids in results]])
        found = self._contiguous(flat, False)
        self.line(f"copy(job.results + worker * {flat.size}, {found.pointer()}, {flat.size});")

        # A strided read may run a vector's worth of rows past either end.
        lanes, longest = graph.lanes, self.arrays.longest_stride
        size, half = self.memory.size + 2 * (longest + lanes), lanes // 2
        pairs = [place for lane in range(half) for place in (lane, lane + lanes)]
        text = [
            f"using T = {number};\nconstexpr int W = {lanes};",
            f"#define LANE_NUMBERS {_listed(range(lanes))}",
            f"#define LOW_HALVES {_listed(pairs)}",
            f"#define HIGH_HALVES {_listed([place + half for place in pairs])}",
            '#include "rows.h"',
            *[f"static const {t.replace('@', name)};" for t, name in self.arrays.tables.items()],
            "static void work(const Job& job, Size worker) {",
            f"V* const w = (V*)job.workspaces + worker * {size} + {longest};\nT* const s = (T*)w;",
            *self.arrays.lines,
            "}\n",
        ]
        return Source("\n".join(text), size)

    def _lay_out(self, nodes: Sequence[Node], place: Place) -> None:
        starts = accumulate([node.size for node in nodes], initial=place.offset)
        for node, start in zip(nodes, starts, strict=False):
            self.places[node.index] = Place(place.base, start, place.wide)
            self.done.add(node.index)

    def _side_by_side(self, nodes: Sequence[Node], wide: bool) -> tuple[Place, int]:
        size = sum(node.size for node in nodes)
        self._lay_out(nodes, place := self.memory.take(size, wide))
        return place, size

    def _rows(self, outputs: Sequence[Ids], sums: Sequence[Node]) -> None:
        """The loop over groups of sequences, and within it the loop over their rows."""
        program, line, wide = self.program, self.line, self.graph.time.wide
        kind, count = "V" if wide else "T", len(program.state)
        running, summed = self._side_by_side(sums, wide)
        partial = [self.places[node.index] for node in sums]
        kept = f"(double*)({self.memory.take(2 * summed, False).pointer()})"
        bank = f"bank(group, {kept}, {running.pointer()}, {summed});"
        state, size = self._side_by_side(program.state, wide)
        recalled, remembered = self._side_by_side(program.recalled, wide)
        following = self.memory.take(size, wide)
        self._side_by_side(program.reads, wide)
        used = {n.index for n in self.graph.needed(n for ids in outputs for n in nodes_of(ids))}

        def move(verb: str, stream: int, row: str, place: Place, size: int) -> None:
            line(f"{verb}(group, {stream}, {row}, {place.pointer()}, {size});")

        def finish_row() -> None:
            for node, value in zip(program.state, program.following, strict=True):
                start = following.offset + self.places[node.index].offset - state.offset
                self.arrays.fill(Place(following.base, start, wide), value.ids)
            for stream, value in enumerate(program.writes, 2 * count + len(program.reads)):
                move("write", stream, "row", self._contiguous(value.ids, wide), value.ids.size)
            for node, place in zip(sums, partial, strict=True):
                self.arrays.fill(place, node.args[0], "add")
            line(f"copy({state.pointer()}, {following.pointer()}, {size});")

        line(
            f"for (Size j = 0; j < {summed}; ++j) ({kept})[j] = 0, {running.at('j')} = {kind}{{}};"
        )
        line(f"const Size groups = (job.sequences + LANES<{kind}> - 1) / LANES<{kind}>;")
        line("const Size end = groups * (worker + 1) / job.workers;")
        line("for (Size g = groups * worker / job.workers; g < end; ++g) {")
        line(f"const Group<{kind}> group{{job, g * LANES<{kind}>}};")
        for stream, node in enumerate(program.state):
            move("read", stream, "0", self.places[node.index], node.size)
        line("for (Size step = 0; step < job.rows; ++step) {")
        line("const Size row = job.backwards ? job.rows - 1 - step : step;")
        if program.recalled:
            line(f"copy({recalled.pointer()}, group.history(row, {remembered}), {remembered});")
        else:
            line(f"if (job.history) copy(group.history(row, {size}), {state.pointer()}, {size});")
        for stream, node in enumerate(program.reads, 2 * count):
            if node.index in used:
                move("read", stream, "row", self.places[node.index], node.size)
        self._body(self.graph.time, outputs, finish_row)
        if sums:
            line(
                f"if (step % {_BANKED_EVERY} == {_BANKED_EVERY - 1} || step == job.rows - 1) {bank}"
            )
        line("}")
        for stream, node in enumerate(program.state, count):
            move("write", stream, "0", self.places[node.index], node.size)
        line("}")
        totals, _ = self._side_by_side(sums, False)
        line(f"for (Size j = 0; j < {summed}; ++j) {totals.at('j')} = ({kept})[j];")

    def _body(self, scope: Scope, outputs: Sequence[Ids], finish: Callable[[], None]) -> None:
        """A scope's nodes, then what `finish` writes while the outputs can be read."""
        plan, outer = schedule(self.graph, scope, outputs), set(self.memory.taken)
        own = {node.index for step in plan.steps for node in step} - self.done
        self.arrays.folded |= plan.folded
        for step, expired in zip(plan.steps, plan.expired, strict=True):
            if step[0].kind in ("stack", "total"):
                self._loop([node for node in step if node.index in own])
            elif step[0].index in own:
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
            place = self.places[node.index] = self.memory.take(node.size, False)
            self.line(f"copy({place.pointer()}, {name}, {node.size});")
        elif node.kind == "item":
            self._item(node)
        else:
            place = self.memory.take(node.size, wide)
            if node.kind == "kernel":
                self._kernel(node, place)
            elif node.kind == "reduce":
                self._start(place, node.size, node.data.op)
                self.arrays.fill(place, node.args[0], node.data.op, node.data.places)
            elif node.kind == "copy":
                self.arrays.fill(place, node.args[0])
            else:
                self.arrays.folded.add(node.index)
                self.arrays.fill(place, node.ids)
                self.arrays.folded.remove(node.index)
            self.places[node.index] = place

    def _start(self, place: Place, size: int, op: str) -> None:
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
        operands = [f"Result<{place.kind}>{{{place.pointer()}, {node.ids.shape[0]}, {columns}}}"]
        for ids in node.args:
            start, down, right = self._view(ids)
            layout = _listed([*ids.shape, down, right])
            operands.append(f"View<{start.kind}>{{{start.pointer()}, {layout}}}")
        if spare:
            self.memory.release(room := self.memory.take(spare, place.wide))
            operands.append(room.pointer())
        self.line(f"{name}({', '.join(operands)});")

    def _item(self, node: Node) -> None:
        (start, down, right), scope = self._view(node.args[0]), node.scope
        first, name = f"{start.pointer()} + i{scope.depth} * {down}", f"v{node.index}"
        if _widens(scope):
            place = self.memory.take(node.size, True)
            operands = f"{place.pointer()}, {first}, {scope.count} - i{scope.depth}"
            self.line(f"into_lanes<{down}, {right}, {node.size}>({operands});")
        elif right == 1 and start.wide == scope.wide:
            place = Place(name, 0, start.wide)
            self.line(f"const auto* const {name} = {first};")
        else:
            place = self.memory.take(node.size, scope.wide)
            value = f"({first})[j * {right}]"
            value = f"splat({value})" if scope.wide else value
            self.line(f"for (int j = 0; j < {node.size}; ++j) {place.at('j')} = {value};")
        self.places[node.index] = place

    def _loop(self, results: Sequence[Node]) -> None:
        if not results:
            return
        scope: Scope = results[0].data.scope
        widens, index = _widens(scope), f"i{scope.depth}"
        left = f"{scope.count} - {index}"
        running = {}
        for node in results:
            place = self.places[node.index] = self.memory.take(node.size, node.scope.wide)
            if node.kind == "total":
                running[node] = self.memory.take(node.size, True) if widens else place
                self._start(running[node], node.size, "add")

        def finish() -> None:
            for node in results:
                (ids,), place = node.args, self.places[node.index]
                here = f"{place.pointer()} + {index} * {ids.size}"
                if node.kind == "total":
                    self.arrays.fill(
                        running[node], ids, "add", only=f"lanes_below({left})" * widens
                    )
                elif widens:
                    lanes = self._contiguous(ids, True).pointer()
                    self.line(f"out_of_lanes<{ids.size}>({here}, {lanes}, {left});")
                else:
                    self.arrays.fill(Place(f"({here})", 0, place.wide), ids)

        self.line(loop_head(index, scope.count, widens) + " {")
        self._body(scope, [node.args[0] for node in results], finish)
        self.line("}")
        for node, lanes in running.items() if widens else ():
            total = f"{self.places[node.index].at('j')} = across_add({lanes.at('j')});"
            self.line(f"for (int j = 0; j < {node.size}; ++j) {total}")
            self.memory.release(lanes)

    def _contiguous(self, ids: Ids, wide: bool) -> Place:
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


def _listed(numbers: Sequence[int]) -> str:
    return ", ".join(map(str, numbers))
