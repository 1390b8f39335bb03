"""The renderer: a scope's nodes as statements, and the time loop around them.

The functions that the statements call are defined by each dialect's headers, in backends/include.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate

import numpy as np

from torchipf.compiler.codegen.loop_nests import Nest, Tree, pieces, strided_approximation
from torchipf.compiler.codegen.schedule import schedule
from torchipf.compiler.codegen.statements import (
    Place,
    Workspace,
    Writer,
    listed,
    literal,
    nested,
    operation,
)
from torchipf.compiler.ir.graph import Graph, Node, Scope
from torchipf.compiler.ir.ids import STOP, Ids, entries_of, nodes_of, strides_of
from torchipf.compiler.ir.program import Program

# A sum over time is moved into its accumulator after this many steps, so small terms still count.
_ACCUMULATE_EVERY = 64


class Renderer(Writer):
    """Writes plain C. A dialect overrides `loop_head`, `write`, `call`, `nest` or `loop`."""

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph)
        self.memory = Workspace(graph.lanes)
        self.computed: set[int] = set()
        self.inlined: set[int] = set()

    def call(self, name: str, *operands: object, condition: str = "") -> None:
        """A function of the headers that writes to memory."""
        self.write(nested([f"if ({condition})"] * bool(condition), f"{name}({listed(operands)});"))

    def nest(self, to: Place, op: str, places: Ids, tree: Tree, mask: str) -> Nest:
        return Nest(self, to, op, places, tree, mask)

    def fill(
        self, to: Place, ids: Ids, op: str = "set", places: Ids | None = None, mask: str = ""
    ) -> None:
        """to[places] = ids, or with `op`, "add" or "max", in the lanes that `mask` selects.

        To set an array of numbers, there must be a vector's room after it.
        """
        ids = np.atleast_1d(ids)
        places = np.arange(ids.size) if places is None else places
        places = places.reshape(ids.shape)
        layers = [(places, ids)]
        most = strided_approximation(self.graph, self.inlined, ids) if op == "set" else None
        if most is not None:
            layers = [(places, most), (places[ids != most], ids[ids != most])]
        written = np.zeros(places.max(initial=0) + 1 + self.graph.lanes, bool)
        for layer in layers if ids.size else ():
            found = pieces(self.graph, self.inlined, *layer)
            for where, tree in sorted(found, key=lambda piece: piece[0].flat[0]):
                self.nest(to, op, where, tree, mask).write(written)
                written[where] = True

    def start_reduction(self, place: Place, size: int, op: str) -> None:
        self.fill(place, np.full(size, self.graph.constant(0 if op == "add" else -np.inf)))

    def contiguous(self, ids: Ids, wide: bool) -> Place:
        """Where the values lie in order, after a copy if they did not, for the next statement."""
        first = int(ids.flat[0]) & ~STOP if ids.size else 0
        index = self.graph.node_of(first).index
        place = None if index in self.inlined else self.places.get(index)
        in_order = ((ids.ravel() & ~STOP) == first + 2 * np.arange(ids.size)).all()
        if place and place.wide == wide and in_order:
            place = Place(place.base, place.offset + int(entries_of(ids).flat[0]), wide)
        else:
            self.fill(place := self.memory.take(ids.size, wide), ids)
        self.reads.add(place.base)
        return place

    def lay_out(self, nodes: Sequence[Node], place: Place) -> None:
        """Take it that the nodes lie side by side from a place on."""
        starts = accumulate([node.size for node in nodes], initial=place.offset)
        for node, start in zip(nodes, starts, strict=False):
            self.places[node.index] = Place(place.base, start, place.wide)
            self.computed.add(node.index)

    def allot(self, nodes: Sequence[Node], wide: bool) -> tuple[Place, int]:
        """Room for the nodes side by side, and its size."""
        size = sum(node.size for node in nodes)
        self.lay_out(nodes, place := self.memory.take(size, wide))
        return place, size

    def constants(self, pointer: str, size: int) -> Place:
        """Numbers that are only read. A vector may read past their end, and so needs a copy."""
        if self.graph.lanes == 1:
            return Place(pointer, 0, False)
        place = self.memory.take(size, False)
        self.call("copy", place.pointer(), pointer, size)
        return place

    def scope(
        self, scope: Scope, outputs: Sequence[Ids], finish: Callable[[], None] = lambda: None
    ) -> None:
        """A scope's nodes, then what `finish` writes while the outputs can be read."""
        plan, outer = schedule(self.graph, scope, outputs, self.computed), set(self.memory.taken)
        own = {node.index for step in plan.steps for node in step}
        self.inlined |= plan.inlined
        for step, expired in zip(plan.steps, plan.expired, strict=True):
            if step[0].kind in ("stack", "total"):
                self.loop(step)
            else:
                self._node(step[0])
            for index in expired if scope is not self.graph.top else ():
                if index in own:
                    self.memory.release(self.places[index])
        finish()
        self.inlined -= plan.inlined
        if scope is self.graph.top:
            self.computed |= own
        else:
            for place in set(self.memory.taken) - outer:
                self.memory.release(place)

    def _node(self, node: Node) -> None:
        wide, name = node.scope.wide, f"v{node.index}"
        if node.kind == "scalar":
            value = operation(node.data, [self.read(arg, wide) for arg in node.args])
            self.write(f"const {'V' if wide else 'T'} {name} = {value};", defines=name)
        elif node.kind == "table":
            table = self.table("T", map(literal, node.data.ravel().tolist()))
            self.places[node.index] = self.constants(table, node.size)
        elif node.kind == "item":
            self._item(node)
        else:
            place = self.memory.take(node.size, wide)
            if node.kind == "kernel":
                self._kernel(node, place)
            elif node.kind == "reduce":
                self.start_reduction(place, node.size, node.data.op)
                self.fill(place, node.args[0], node.data.op, node.data.places)
            elif node.kind == "copy":
                self.fill(place, node.args[0])
            else:
                self.inlined.add(node.index)
                self.fill(place, node.ids)
                self.inlined.remove(node.index)
            self.places[node.index] = place

    def _view(self, ids: Ids) -> tuple[Place, int, int]:
        """Where a strided matrix starts, and its strides down and to the right."""
        place, entries = self.operand(self.graph.node_of(int(ids.flat[0]))), entries_of(ids)
        down, right = strides_of(entries) or (0, 0)
        right = right if ids.shape[1] > 1 else 1
        self.longest_stride = max(self.longest_stride, abs(down), abs(right))
        return Place(place.base, place.offset + int(entries.flat[0]), place.wide), down, right

    def _kernel(self, node: Node, place: Place) -> None:
        name, columns, scratch = node.data
        operands = [f"result({place.pointer()}, {node.ids.shape[0]}, {columns})"]
        for ids in node.args:
            start, down, right = self._view(ids)
            operands.append(f"view({listed([start.pointer(), *ids.shape, down, right])})")
        if scratch:
            self.memory.release(room := self.memory.take(scratch, place.wide))
            operands.append(room.pointer())
        self.call(name, *operands)

    def _item(self, node: Node) -> None:
        """One iteration's slice of an array that lies outside the loop."""
        (start, down, right), scope = self._view(node.args[0]), node.scope
        first, name = f"{start.pointer()} + i{scope.depth} * {down}", f"v{node.index}"
        if _is_vectorised(scope):
            place = self.memory.take(node.size, True)
            left = f"{scope.count} - i{scope.depth}"
            self.call(f"into_lanes<{down}, {right}, {node.size}>", place.pointer(), first, left)
        elif right == 1 and start.wide == scope.wide:
            place = Place(name, 0, start.wide)
            self.write(f"const {place.kind}* const {name} = {first};", defines=name)
        else:
            place = self.memory.take(node.size, scope.wide)
            value = f"({first})[j * {right}]"
            self._set_each(place, node.size, f"splat({value})" if scope.wide else value)
        self.places[node.index] = place

    def _set_each(self, place: Place, size: int, value: str) -> None:
        self.write(nested([self.loop_head("j", size, "expression")], f"{place.at('j')} = {value};"))

    def loop(self, results: Sequence[Node]) -> None:
        """A loop over sigma points, particles or the like, which yields the `results`."""
        scope: Scope = results[0].data.scope
        vectorised, sums = _is_vectorised(scope), {}
        for node in results:
            place = self.places[node.index] = self.memory.take(node.size, node.scope.wide)
            if node.kind == "total":
                sums[node] = self.memory.take(node.size, True) if vectorised else place
                self.start_reduction(sums[node], node.size, "add")
        head = self.loop_head(f"i{scope.depth}", scope.count, "scope", vectorised)
        self.iterate(head, results, sums)
        for node, lanes in sums.items() if vectorised else ():
            self._set_each(self.places[node.index], node.size, f"across_add({lanes.at('j')})")
            self.memory.release(lanes)

    def iterate(self, head: str, results: Sequence[Node], sums: Mapping[Node, Place]) -> None:
        """A loop that stacks some of its results, and adds the others to their `sums`."""
        scope: Scope = results[0].data.scope
        vectorised, index = _is_vectorised(scope), f"i{scope.depth}"
        left = f"{scope.count} - {index}"

        def finish() -> None:
            for node in results:
                (ids,), place = node.args, self.places[node.index]
                here = f"{place.pointer()} + {index} * {ids.size}"
                if node.kind == "total":
                    self.fill(sums[node], ids, "add", mask=f"lanes_below({left})" * vectorised)
                elif vectorised:
                    lanes = self.contiguous(ids, True).pointer()
                    self.call(f"out_of_lanes<{ids.size}>", here, lanes, left)
                else:
                    self.fill(Place(f"({here})", 0, place.wide), ids)

        with self.braces(head):
            self.scope(scope, [node.args[0] for node in results], finish)


def _is_vectorised(scope: Scope) -> bool:
    """Whether a loop puts its own iterations in the lanes."""
    return scope.wide and scope.parent is not None and not scope.parent.wide


def render_worker(out: Renderer, program: Program) -> list[str]:
    """The body of a function that knows its `job`, and which `worker` it is.

    A worker takes some of the sequences, each through all its time steps. The job's tensors are
    numbered: the first state, the last state, the reads, and then the writes.
    """
    graph, count = program.graph, sum(node.size for node in program.arguments)
    out.lay_out(program.arguments, out.constants("job.arguments", count))
    results = [result.ids for result in program.results]
    needed = graph.needed(node for ids in results for node in nodes_of(ids))
    sums = [n for n in needed if n.kind == "total" and n.data.scope is graph.time]
    outputs = [value.ids for value in (*program.following, *program.writes)]
    outputs += [node.args[0] for node in sums] + [node.ids for node in program.remembered]

    out.write_aside("// What is the same for all sequences and time steps.")
    out.scope(graph.top, outputs)
    _time_loop(out, program, outputs, sums)
    out.write_aside("// This worker's part of the arguments' gradients, if any are wanted.")
    out.scope(graph.top, results)
    flat = np.concatenate([np.zeros(0, np.int64), *[ids.ravel() for ids in results]])
    found = out.contiguous(flat, False)
    out.call("copy", f"job.results + worker * {flat.size}", found.pointer(), flat.size)
    return [statement.text for statement in out.statements]


def _time_loop(
    out: Renderer, program: Program, outputs: Sequence[Ids], sums: Sequence[Node]
) -> None:
    """The loop over groups of sequences, and within it the loop over their time steps."""
    graph, places, wide, count = out.graph, out.places, out.graph.time.wide, len(program.state)
    running, summed = out.allot(sums, wide)
    partial = [places[node.index] for node in sums]
    accumulators = f"(Accumulator*)({out.memory.take(2 * summed, False).pointer()})"
    state, size = out.allot(program.state, wide)
    out.allot(program.recalled, wide)
    following = out.memory.take(size, wide)
    out.allot(program.reads, wide)
    targets = [node for ids in outputs for node in nodes_of(ids)]
    used = {node.index for node in graph.needed(targets, given=out.computed)}

    def move(verb: str, tensor: int, time: str, place: Place, size: int) -> None:
        out.call(verb, "group", tensor, time, place.pointer(), size)

    def move_history(verb: str, nodes: Sequence[Node]) -> None:
        *starts, pitch = accumulate([node.size for node in nodes], initial=0)
        for node, start in zip(nodes, starts, strict=True):
            if node.index in used:
                out.call(verb, "group", "t", pitch, start, places[node.index].pointer(), node.size)

    def finish_step() -> None:
        out.write_aside("// The step's outputs, and the next state.")
        move_history("write_history", program.remembered)
        for node, value in zip(program.state, program.following, strict=True):
            start = following.offset + places[node.index].offset - state.offset
            out.fill(Place(following.base, start, wide), value.ids)
        for tensor, value in enumerate(program.writes, 2 * count + len(program.reads)):
            move("write", tensor, "t", out.contiguous(value.ids, wide), value.ids.size)
        for node, place in zip(sums, partial, strict=True):
            out.fill(place, node.args[0], "add")
        out.call("copy", state.pointer(), following.pointer(), size)

    out.call("clear_accumulators", accumulators, running.pointer(), summed)
    out.write(f"const Size lanes = {graph.lanes if wide else 1};")
    with out.braces(
        "for (Size first = worker * lanes; first < job.sequences; first += job.workers * lanes)"
    ):
        out.write(f"const Group<{state.kind}> group{{job, first}};")
        for tensor, node in enumerate(program.state):
            move("read", tensor, "0", places[node.index], node.size)
        with out.braces("for (Size step = 0; step < job.steps; ++step)"):
            out.write("const Size t = job.backwards ? job.steps - 1 - step : step;")
            move_history("read_history", program.recalled)
            for tensor, node in enumerate(program.reads, 2 * count):
                if node.index in used:
                    move("read", tensor, "t", places[node.index], node.size)
            out.scope(graph.time, outputs, finish_step)
            if sums:
                every = _ACCUMULATE_EVERY
                due = f"step % {every} == {every - 1} || step == job.steps - 1"
                operands = "group", accumulators, running.pointer(), summed
                out.call("accumulate", *operands, condition=due)
        for tensor, node in enumerate(program.state, count):
            move("write", tensor, "0", places[node.index], node.size)
    out.call("read_accumulators", out.allot(sums, False)[0].pointer(), accumulators, summed)
