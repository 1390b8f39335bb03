"""A loop over time steps, as a code generator needs it, and the loop that gives its gradient."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress

from torchipf.compiler.ir import loops
from torchipf.compiler.ir.adjoint import Sweep, dependants
from torchipf.compiler.ir.graph import Graph, Node, building, graph
from torchipf.compiler.ir.ids import nodes_of
from torchipf.compiler.ir.values import Value

# The most states' worth of other numbers that a time step may keep, to spare its adjoint a loop.
_KEPT_BESIDE_A_STATE = 3


def step_input(shape: Sequence[int]) -> Node:
    """A value that is new at every time step."""
    return graph().array("input", [], shape, scope=graph().time)


@dataclass
class Program:
    """A time step: from the `state` and what it `reads`, the `following` state and its `writes`.

    The `arguments` are the same for all time steps and sequences. A program that runs forwards can
    keep a history of what is `remembered` of each step. Its adjoint reads that back as `recalled`,
    and ends with the `results`, which are the arguments' gradients.
    """

    graph: Graph
    arguments: list[Node]
    state: list[Node]
    reads: list[Node]
    following: list[Value]
    writes: list[Value]
    recalled: list[Node] = field(default_factory=list)
    results: list[Value] = field(default_factory=list)

    @cached_property
    def remembered(self) -> list[Node]:
        """The state, and the small results of loops that take no gradient, such as a choice."""
        if self.recalled:
            return []
        outputs = [n for value in (*self.following, *self.writes) for n in nodes_of(value.ids)]
        with building(self.graph) as target:
            active = dependants([*self.arguments, *self.state, *self.reads])
        found, room = [*self.state], _KEPT_BESIDE_A_STATE * sum(node.size for node in self.state)
        for node in target.needed(outputs, target.time.depth):
            is_choice = node.kind == "stack" and node.index not in active
            if is_choice and node.scope is target.time and node.size <= room:
                found.append(node)
                room -= node.size
        return found

    def adjoint(
        self, arguments: Sequence[bool], reads: Sequence[bool], writes: Sequence[bool] | None = None
    ) -> "Program":
        """The gradients of the chosen arguments and reads, given those of some or all writes.

        Its state is the gradient of this one's. It reads what this one reads, and then the
        gradients of the writes. It runs through time in the opposite direction.
        """
        with building(self.graph) as target:
            wanted = [list(compress(self.arguments, arguments)), list(compress(self.reads, reads))]
            active = dependants([*self.state, *wanted[0], *wanted[1]])
            outputs = [
                *self.following,
                *(self.writes if writes is None else compress(self.writes, writes)),
            ]
            seeds = [step_input(output.shape) for output in outputs]

            step = Sweep(active)
            for output, seed in zip(outputs, seeds, strict=True):
                step.add(output.ids, Value(seed.ids))
            step.run(target.time)
            following, written = ([step.pop(n) for n in part] for part in (self.state, wanted[1]))

            _, outer = step.remaining(target.time)
            sums = loops.collect(target.time, [], [step.pop(node) for node in outer])
            once = Sweep(active)
            for node, gradient in zip(outer, sums, strict=True):
                once.add(node.ids, gradient)
            once.run(target.top)
            results = [once.pop(node) for node in wanted[0]]
        state, upstream = seeds[: len(self.state)], seeds[len(self.state) :]
        reading = [*self.reads, *upstream]
        return Program(
            target, self.arguments, state, reading, following, written, self.remembered, results
        )
