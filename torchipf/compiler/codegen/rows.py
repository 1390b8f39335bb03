"""One worker's share of a program: some sequences, and all their rows.

The streams are numbered: the first state, the last state, the reads, and then the writes.
"""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from torchipf.compiler.codegen.arrays import Place
from torchipf.compiler.codegen.body import Body
from torchipf.compiler.ir.graph import Node
from torchipf.compiler.ir.ids import Ids, nodes_of
from torchipf.compiler.ir.program import Program

_BANKED_EVERY = 64


def write_work(body: Body, program: Program) -> None:
    """The statements of a function that knows its `job`, and which `worker` it is."""
    graph, count = program.graph, sum(node.size for node in program.arguments)
    body.lay_out(program.arguments, body.within_reach("job.arguments", count))
    results = [result.ids for result in program.results]
    needed = graph.needed(node for ids in results for node in nodes_of(ids))
    sums = [n for n in needed if n.kind == "total" and n.data.scope is graph.time]
    outputs = [value.ids for value in (*program.following, *program.writes)]
    outputs += [node.args[0] for node in sums] + [node.ids for node in program.remembered]

    body.scope(graph.top, outputs, lambda: None)
    _write_rows(body, program, outputs, sums)
    body.scope(graph.top, results, lambda: None)
    flat = np.concatenate([np.zeros(0, np.int64), *[ids.ravel() for ids in results]])
    found = body.contiguous(flat, False)
    body.call("copy", f"job.results + worker * {flat.size}", found.pointer(), flat.size)


def _side_by_side(body: Body, nodes: Sequence[Node], wide: bool) -> tuple[Place, int]:
    size = sum(node.size for node in nodes)
    body.lay_out(nodes, place := body.memory.take(size, wide))
    return place, size


def _write_rows(body: Body, program: Program, outputs: Sequence[Ids], sums: Sequence[Node]) -> None:
    """The loop over groups of sequences, and within it the loop over their rows."""
    graph, line, places, wide = body.graph, body.line, body.places, body.graph.time.wide
    kind, count = "V" if wide else "T", len(program.state)
    running, summed = _side_by_side(body, sums, wide)
    partial = [places[node.index] for node in sums]
    kept = f"(Sum*)({body.memory.take(2 * summed, False).pointer()})"
    state, size = _side_by_side(body, program.state, wide)
    _side_by_side(body, program.recalled, wide)
    following = body.memory.take(size, wide)
    _side_by_side(body, program.reads, wide)
    roots = [node for ids in outputs for node in nodes_of(ids)]
    used = {node.index for node in graph.needed(roots, given=body.done)}

    def move(verb: str, stream: int, row: str, place: Place, size: int) -> None:
        body.call(verb, "group", stream, row, place.pointer(), size)

    def through_history(verb: str, nodes: Sequence[Node]) -> None:
        *starts, pitch = accumulate([node.size for node in nodes], initial=0)
        for node, start in zip(nodes, starts, strict=True):
            if node.index in used:
                body.call(
                    verb, "group", "row", pitch, start, places[node.index].pointer(), node.size
                )

    def finish_row() -> None:
        through_history("keep", program.remembered)
        for node, value in zip(program.state, program.following, strict=True):
            start = following.offset + places[node.index].offset - state.offset
            body.arrays.fill(Place(following.base, start, wide), value.ids)
        for stream, value in enumerate(program.writes, 2 * count + len(program.reads)):
            move("write", stream, "row", body.contiguous(value.ids, wide), value.ids.size)
        for node, place in zip(sums, partial, strict=True):
            body.arrays.fill(place, node.args[0], "add")
        body.call("copy", state.pointer(), following.pointer(), size)

    body.call("open_bank", kept, running.pointer(), summed)
    line(f"const Size lanes = {graph.lanes if wide else 1};")
    line("for (Size first = worker * lanes; first < job.sequences; first += job.workers * lanes) {")
    line(f"const Group<{kind}> group{{job, first}};")
    for stream, node in enumerate(program.state):
        move("read", stream, "0", places[node.index], node.size)
    line("for (Size step = 0; step < job.rows; ++step) {")
    line("const Size row = job.backwards ? job.rows - 1 - step : step;")
    through_history("recall", program.recalled)
    for stream, node in enumerate(program.reads, 2 * count):
        if node.index in used:
            move("read", stream, "row", places[node.index], node.size)
    body.scope(graph.time, outputs, finish_row)
    if sums:
        due = f"step % {_BANKED_EVERY} == {_BANKED_EVERY - 1} || step == job.rows - 1"
        body.call("bank", "group", kept, running.pointer(), summed, condition=due)
    line("}")
    for stream, node in enumerate(program.state, count):
        move("write", stream, "0", places[node.index], node.size)
    line("}")
    body.call("withdraw", _side_by_side(body, sums, False)[0].pointer(), kept, summed)
