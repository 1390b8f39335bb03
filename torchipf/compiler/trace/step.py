"""A scan's step as a program."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchipf.compiler.draws import Supply
from torchipf.compiler.ir.graph import Graph, Node, NotCompilable, building
from torchipf.compiler.ir.program import Program, step_input
from torchipf.compiler.ir.values import Value
from torchipf.compiler.scan import Scan
from torchipf.compiler.trace.recording import Number, Recording, Slot
from torchipf.compiler.trace.replay import Replay, replaying
from torchipf.compiler.trace.symbolic import Symbolic, value_of
from torchipf.runtime import trees


@dataclass(frozen=True)
class Trace:
    """The `program` reads the rows and then the `draws`. Its arguments are the `slots`."""

    program: Program
    slots: list[tuple[str, Slot]]
    draws: list[tuple[int, ...]]
    output_form: trees.Form

    def arguments(self, recordings: Mapping[str, Recording], dtype: torch.dtype) -> list[Tensor]:
        """This call's tensors, and last its numbers in one."""
        tensors = [recordings[name].tensors[s] for name, s in self.slots if type(s) is Slot]
        numbers = [recordings[name].numbers[s] for name, s in self.slots if type(s) is Number]
        return [*tensors, torch.tensor(numbers, dtype=dtype, device="cpu")]


def trace(
    scan: Scan,
    recordings: Mapping[str, Recording],
    lanes: int,
    batched: bool,
    built_in: bool = False,
) -> Trace:
    """Run the step once, for one sequence, on tensors without values.

    What the recordings read from outside becomes arguments, or if it is `built_in`, constants.
    """
    (state, state_form), (rows, row_form) = trees.flatten(scan.state), trees.flatten(scan.rows)
    dtype, held, reads = state[0].dtype, list[Node](), list[Node]()

    def fresh(nodes: list[Node], shape: Sequence[int], dtype: torch.dtype) -> Symbolic:
        nodes.append(step_input(shape))
        return Symbolic(Value(nodes[-1].ids[None]), dtype)

    with building(Graph(lanes, batched)) as graph, torch.inference_mode(False), torch.enable_grad():
        replays = {name: Replay(name, each, dtype, built_in) for name, each in recordings.items()}
        before = trees.unflatten(state_form, [fresh(held, x.shape[1:], x.dtype) for x in state])
        row = trees.unflatten(row_form, [fresh(reads, x.shape[2:], x.dtype) for x in rows])
        with replaying(replays):
            after, outputs = scan.step(
                before, row, Supply(lambda shape: fresh(reads, shape[1:], dtype))
            )
        following, (written, output_form) = trees.flatten(after)[0], trees.flatten(outputs)
        if [x.shape[1:] for x in following] != [x.shape[1:] for x in state]:
            raise NotCompilable("the state changes its shape in a step")
        values = [[value_of(x)[0] for x in part] for part in (following, written)]

    found = [
        (name, slot, node)
        for name, each in replays.items()
        for slot, node in each.arguments.items()
    ]
    found.sort(key=lambda argument: isinstance(argument[1], Number))
    program = Program(graph, [node for *_, node in found], held, reads, values[0], values[1])
    draws = [node.shape or () for node in reads[len(rows) :]]
    return Trace(program, [(name, slot) for name, slot, _ in found], draws, output_form)
