"""A scan's step as a program, whoever wrote it."""

import re
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchipf.compiler.ir.graph import Graph, Node, NotCompilable, building, graph
from torchipf.compiler.ir.program import Program, step_input
from torchipf.compiler.ir.values import Value
from torchipf.compiler.scan import Scan, Supply
from torchipf.compiler.trace.capture import SIDE_EFFECT, Capture, is_library_file
from torchipf.compiler.trace.recording import Number, Slot
from torchipf.compiler.trace.replay import Replay, replaying
from torchipf.compiler.trace.symbolic import Symbolic, tracing, value_of
from torchipf.runtime import internals, trees
from torchipf.runtime.internals import lookup, unvalidated, without_function_modes
from torchipf.runtime.modes import is_traced, transformed
from torchipf.runtime.observer import READS, Watcher, swapped, tensors_among

# Torch switches this off within the `forward` of an `autograd.Function`.
_outside_a_function = lookup("autograd.forward_ad._is_fwd_grad_enabled")
_RANDOM = re.compile(r"rand(n|int|perm)?(_like)?|(normal|uniform|bernoulli|exponential)_?|poisson")


@dataclass(frozen=True)
class Trace:
    """The `program` reads the series and then the `draws`, and writes a tree of `outputs`.

    Its arguments are the step's `own` tensors, by their places in the capture's reach, and then the
    `slots` of the recordings that it has `replayed`.
    """

    program: Program
    own: list[int]
    slots: list[tuple[int, Slot]]
    replayed: list[int]
    draws: list[tuple[int, ...]]
    outputs: trees.Structure
    output_dtypes: list[torch.dtype]

    def arguments(self, capture: Capture, dtype: torch.dtype) -> list[Tensor]:
        """This call's tensors, and last its numbers in one."""
        own, recordings = [capture.reach.tensors[i] for i in self.own], capture.recordings
        tensors = [recordings[i].tensors[s] for i, s in self.slots if type(s) is Slot]
        numbers = [recordings[i].numbers[s] for i, s in self.slots if type(s) is Number]
        return [*own, *tensors, torch.tensor(numbers, dtype=dtype, device="cpu")]

    def sources(self, capture: Capture) -> list[Tensor]:
        """The tensors with gradients that the step and its models read from outside."""
        read = [capture.reach.tensors[i] for i in self.own]
        for each in (capture.recordings[i] for i in self.replayed):
            read += [each.tensors[slot] for slot in each.captured if slot not in each.given]
        return list({id(x): x for x in read if x.requires_grad}.values())


def trace(scan: Scan, capture: Capture, lanes: int, batched: bool, built_in: bool = False) -> Trace:
    """Run the step once, for one sequence, on tensors without values. Raises NotCompilable.

    What it reads from outside becomes arguments, or if it is `built_in`, constants.
    """
    state, state_structure = trees.flatten(scan.state)
    series, series_structure = trees.flatten(scan.series)
    dtype, reach = state[0].dtype, capture.reach

    with (
        building(Graph(lanes, batched)) as target,
        torch.inference_mode(False),
        torch.enable_grad(),
    ):
        pairs = zip(capture.calls, capture.recordings, strict=True)
        replays = [Replay(call, recording, dtype, built_in) for call, recording in pairs]
        held = [step_input(x.shape[1:]) for x in state]
        reads = [step_input(x.shape[2:]) for x in series]
        own = _OwnTensors(reach.tensors, dtype, built_in)

        def run(drawn: list[Node]) -> tuple[Any, Any]:
            def draw(shape: Sequence[int]) -> Symbolic:
                drawn.append(step_input(shape[1:]))
                return Symbolic(Value(drawn[-1].ids[None]), dtype)

            before = trees.unflatten(state_structure, map(_one_sequence, held, state))
            now = trees.unflatten(series_structure, map(_one_sequence, reads, series))
            # A step of torchipf's own, with no tensor of its own, has nothing to be watched for.
            watcher = own if reach.has_user_code or reach.tensors else nullcontext()
            with replaying(replays, capture.refused), watcher:
                return scan.step(before, now, Supply(draw))

        with tracing(own.stand_in), unvalidated(), _leaving_no_trace(capture):
            after, outputs = run(drawn := list[Node]())
            (following, form), (written, structure) = trees.flatten(after), trees.flatten(outputs)
            if form != state_structure:
                raise NotCompilable(
                    "it changes the state's type or a Python value in it, where only tensors may"
                )
            if "is_grad_enabled" in reach.names:
                raise NotCompilable("it asks whether gradients are enabled")
            _check_shapes(state, following, written)
            values = [[value_of(x)[0] for x in part] for part in (following, written)]
            own.refuse_writes()
            if reach.has_user_code:
                constants = _count_constants(target)
                run([])
                if _count_constants(target) > constants:
                    raise NotCompilable(
                        "it uses a number that differs from run to run, such as Python's random"
                    )

    used = [i for i, replay in enumerate(replays) if replay.is_used]
    found = [(i, slot, node) for i in used for slot, node in replays[i].arguments.items()]
    found.sort(key=lambda argument: isinstance(argument[1], Number))
    arguments = [*own.arguments.values(), *[node for *_, node in found]]
    return Trace(
        Program(target, arguments, held, reads + drawn, values[0], values[1]),
        list(own.arguments),
        [(i, slot) for i, slot, _ in found],
        used,
        [node.shape or () for node in drawn],
        structure,
        [x.dtype for x in written],
    )


def _one_sequence(node: Node, like: Tensor) -> Symbolic:
    return Symbolic(Value(node.ids[None]), like.dtype)


def _count_constants(target: Graph) -> int:
    constants = (node.data for node in target.nodes if node.kind in ("constant", "table"))
    return len({np.asarray(data).tobytes() for data in constants})


def _check_shapes(state: list[Tensor], following: list[Tensor], written: list[Tensor]) -> None:
    if any(x.shape[:1] != (1,) for x in (*following, *written)):
        raise NotCompilable(
            "it returns a tensor whose first dimension is not the batch, as it does if a "
            "parameter has one entry for each sequence"
        )
    if [x.shape[1:] for x in following] != [x.shape[1:] for x in state]:
        raise NotCompilable("it changes the shape of the state")


@contextmanager
def _leaving_no_trace(capture: Capture) -> Iterator[None]:
    """Undo and refuse a side effect, and name the user's function in any reason to refuse."""
    undo = capture.reach.undoer()
    try:
        yield
        if capture.has_changed():
            raise NotCompilable(f"it {SIDE_EFFECT}")
    except Exception as error:
        reason = str(error) if isinstance(error, NotCompilable) else f"it fails with {error!r}"
        if not reason.startswith("it "):
            raise
        codes = [frame.f_code for frame, _ in traceback.walk_tb(error.__traceback__)]
        users = [code.co_qualname for code in codes if not is_library_file(code.co_filename)]
        subject = users[-1].rpartition("<locals>.")[2] if users else "the step"
        traced = "" if isinstance(error, NotCompilable) else " on traced tensors"
        raise NotCompilable(f"{subject} {reason.removeprefix('it ')}{traced}") from error
    finally:
        undo()


class _OwnTensors(Watcher):
    """Hands every torch function a stand-in for each of the step's `tensors`.

    A floating-point tensor becomes one of the loop's `arguments`. Indices and masks are part of the
    key, so a copy stands in for them. It also refuses what a compiled loop would do differently.
    """

    def __init__(self, tensors: Sequence[Tensor], dtype: torch.dtype, built_in: bool) -> None:
        super().__init__()
        self.dtype, self.built_in = dtype, built_in
        self.arguments: dict[int, Node] = {}
        self._places = {id(tensor): place for place, tensor in enumerate(tensors)}
        self._stand_ins: dict[int, Tensor] = {}
        self._unwritten: list[tuple[Tensor, Tensor]] = []
        # The real tensors that the step has made, and whether a view shares the memory of each.
        self._made: dict[int, tuple[Tensor, bool]] = {}

    def stand_in(self, x: Tensor) -> Tensor:
        if id(x) in self._places and id(x) not in self._stand_ins:
            with without_function_modes():
                found = self._stand_ins[id(x)] = self._argument(x)
                content = found.ids if isinstance(found, Symbolic) else found
                self._unwritten.append((content, content.clone()))
        return self._stand_ins.get(id(x), x)

    def _argument(self, x: Tensor) -> Tensor:
        if not x.is_floating_point():
            return x.cpu().clone()
        if self.built_in:
            return Symbolic(value_of(x.detach()), self.dtype)
        node = graph().array("input", [], x.shape, scope=graph().top)
        self.arguments[self._places[id(x)]] = node
        return Symbolic(Value(node.ids), self.dtype)

    def refuse_writes(self) -> None:
        if not all(torch.equal(*pair) for pair in self._unwritten):
            raise NotCompilable("it writes to a tensor that it did not make")

    def leaving(self, way: str, tensor: Tensor) -> None:
        if is_traced(self.stand_in(tensor)):
            raise NotCompilable(f"it takes a tensor out of torch, by {way}")

    def call(self, name: str, function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        if _RANDOM.fullmatch(name):
            raise NotCompilable(f"it draws random numbers of its own, by {name}")
        if name in ("grad", "backward") or transformed():
            raise NotCompilable("it takes derivatives by torch.autograd or torch.func")
        if name == "register_hook":
            raise NotCompilable("it registers a hook on a tensor")
        if name in READS and id(args[0]) in self._places and args[0].is_floating_point():
            raise NotCompilable("it reads the value of one of the filter's own tensors")
        if not _outside_a_function():
            raise NotCompilable("it has an autograd.Function")
        args, kwargs = swapped((args, kwargs), self.stand_in)
        writes = name == "__setitem__" or name.endswith("_") != name.endswith("__")
        if writes and any(map(is_traced, tensors_among(args[1:]))):
            args = self._writable(args[0]), *args[1:]
        result = function(*args, **kwargs)
        for x in tensors_among(result):
            self._note(x, args)
        return result

    def _note(self, x: Tensor, args: Any) -> None:
        if is_traced(x):
            if x.is_complex() or (x.is_floating_point() and x.itemsize > self.dtype.itemsize):
                raise NotCompilable(f"it computes in {x.dtype}, and the filter in {self.dtype}")
        elif (base := internals.viewed(x)) is not None:
            self._made[id(base)] = base, True
        elif all(x is not given for given in tensors_among(args)):
            self._made[id(x)] = x, False

    def _writable(self, x: Tensor) -> Tensor:
        """A tensor that the step made, as by `torch.zeros`, is traced once it is written to."""
        if id(x) in self._made and not self._made[id(x)][1]:
            self._stand_ins[id(x)] = Symbolic(value_of(x), x.dtype)
        return self.stand_in(x)
