"""A recorded function in the graph.

What depends on the state or an input is traced. All else, such as the exponential of a parameter,
was computed by torch during the recording, whatever its operations, and is an argument of the loop.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchipf.compiler.ir.graph import POSITIVE, Node, NotCompilable, graph
from torchipf.compiler.ir.values import Value
from torchipf.compiler.trace import movement
from torchipf.compiler.trace.recording import INDEXING, Call, Number, Operation, Recording, Slot
from torchipf.compiler.trace.regions import mapped
from torchipf.compiler.trace.symbolic import RULES, Symbolic, interpret, is_tracing, value_of
from torchipf.runtime import trees
from torchipf.runtime.internals import require, without_function_modes

require("_batch_shape", within=Distribution(validate_args=False))


def _slots(written: Any) -> list[Slot]:
    if isinstance(written, tuple):
        return [slot for item in written for slot in _slots(item)]
    return [written] if type(written) is Slot else []


def _reads(operation: Operation) -> list[Slot]:
    return _slots((operation.args, operation.kwargs))


class Replay:
    """Traces a recording for any batch. `arguments` has a node for each slot that it needs."""

    def __init__(
        self, call: Call, recording: Recording, dtype: torch.dtype, built_in: bool
    ) -> None:
        self.call, self.recording, self.dtype, self.built_in = call, recording, dtype, built_in
        self.arguments: dict[Slot, Node] = {}
        self.is_used = False
        self._memory = [x.untyped_storage()._cdata for x in recording.tensors]
        self._traced = self._memory_that_varies()
        self._steps = [
            operation
            for operation in recording.operations
            if self._varies(_reads(operation) + _slots(operation.results))
        ]

    def _varies(self, slots: Sequence[Slot]) -> bool:
        return any(self._memory[slot] in self._traced for slot in slots)

    def _memory_that_varies(self) -> set[int]:
        """What the arguments reach, and what changes after a traced operation has read it."""
        self._traced = {self._memory[slot] for slot in self.recording.given}
        while True:
            before, read = len(self._traced), set[int]()
            for operation in self.recording.operations:
                results = {self._memory[slot] for slot in _slots(operation.results)}
                if self._varies(_reads(operation)) or not results.isdisjoint(self._traced):
                    self._traced |= results
                    read |= {self._memory[slot] for slot in _reads(operation)}
                elif operation.op._schema.is_mutable:
                    self._traced |= results & read
            if len(self._traced) == before:
                return self._traced

    def _refuse_what_a_loop_would_skip(self) -> None:
        recording = self.recording
        for way, slot in recording.exits:
            if self._varies([slot]):
                raise NotCompilable(f"it takes the state or an input out of torch, by {way}")
        outside = [slot for slot in recording.captured if slot not in recording.given]
        fresh = {
            slot
            for operation in recording.operations
            if operation.op._opname == "lift_fresh"
            for slot in _reads(operation)
        }
        lasting = {self._memory[slot] for slot in outside if slot not in fresh}
        changed = {
            self._memory[s]
            for operation in recording.operations
            if operation.op._schema.is_mutable
            for s in _slots(operation.results)
        }
        if self._varies(outside) or lasting & changed:
            raise NotCompilable("it writes to a tensor that it did not make")
        for operation in recording.operations:
            if torch.Tag.nondeterministic_seeded in operation.op.tags:
                raise NotCompilable(
                    f"it draws random numbers of its own, by {operation.op._opname}"
                )
        for operation in self._steps:
            for x in (recording.tensors[slot] for slot in _slots(operation.results)):
                if x.is_complex() or (x.is_floating_point() and x.itemsize > self.dtype.itemsize):
                    raise NotCompilable(f"it computes in {x.dtype}, and the filter in {self.dtype}")
                if (
                    x.is_floating_point()
                    and not operation.differentiated
                    and operation.op._opname != "alias"
                ):
                    raise NotCompilable("it has an autograd.Function, or a block under no_grad")

    @contextmanager
    def _named_in_errors(self) -> Iterator[None]:
        try:
            yield
        except NotCompilable as reason:
            raise NotCompilable(f"{self.call.name} {str(reason).removeprefix('it ')}") from None

    def _argument(self, slot: Slot) -> Symbolic:
        if isinstance(slot, Number):
            number = self.recording.numbers[slot]
            tensor = torch.tensor(number, dtype=type(number), device="cpu")  # type: ignore[arg-type]
        else:
            tensor = self.recording.tensors[slot]
        shape, dtype = tensor.shape, self.dtype if tensor.is_floating_point() else tensor.dtype
        if self.built_in:
            return Symbolic(value_of(tensor.detach()), dtype)
        if slot not in self.arguments:
            fact = POSITIVE if slot in self.recording.positive else None
            self.arguments[slot] = graph().array("input", [], shape, fact, scope=graph().top)
        return Symbolic(Value(self.arguments[slot].ids), dtype)

    def __call__(self, *given: Tensor) -> list[Tensor]:
        """The result's tensors for one batch element."""
        held: dict[Slot, Any] = {
            slot: x.clone() for slot, x in zip(self.recording.given, given, strict=True)
        }

        def filled(written: Any, places: bool = False) -> Any:
            if isinstance(written, tuple):
                return [filled(item, places) for item in written]
            if isinstance(written, torch.device):
                return torch.device("cpu")  # Where ids are, whatever the device of the call.
            if not isinstance(written, Slot):
                return torch.nan if written == "nan" else written
            if written in held:
                if held[written] is None:
                    raise NotCompilable("it reads the LU factors of a solve")
                return held[written]
            fixed = places and type(written) is Slot and written not in self.recording.varying
            if fixed and not self.recording.tensors[written].is_floating_point():
                return self.recording.tensors[written].cpu()
            return self._argument(written)

        with self._named_in_errors(), torch.enable_grad():
            if not self.is_used:
                self._refuse_what_a_loop_would_skip()
                self.is_used = True
            for operation in self._steps:
                name = operation.op._opname
                if name == "alias" and held.get(operation.args[0], 0) is None:
                    held[operation.results] = None
                    continue
                args = [
                    filled(arg, i > 0 and name in INDEXING) for i, arg in enumerate(operation.args)
                ]
                kwargs = {key: filled(value) for key, value in operation.kwargs}
                if name not in RULES and not any(
                    isinstance(x, Tensor) for x in trees.flatten(args)[0]
                ):
                    made = operation.op(
                        *args, **kwargs
                    )  # A factory, whose tensor is written to later.
                    result: Any = movement.converted(
                        made.zero_() if "empty" in name else made, made.dtype
                    )
                else:
                    result = interpret(operation.op, args, kwargs)
                results = result if isinstance(operation.results, tuple) else [result]
                for slot, x in zip(_slots(operation.results), results, strict=False):
                    real = x is not None and self.recording.tensors[slot].is_floating_point()
                    held[slot] = (
                        Symbolic(x.ids, self.dtype) if real and isinstance(x, Symbolic) else x
                    )
            return [filled(slot) for slot in self.recording.results]


_REPLAYS: ContextVar[Sequence[Replay]] = ContextVar("replays")
_REFUSED: ContextVar[Sequence[tuple[Any, str]]] = ContextVar("refused")


@contextmanager
def replaying(replays: Sequence[Replay], refused: Sequence[tuple[Any, str]]) -> Iterator[None]:
    tokens = _REPLAYS.set(replays), _REFUSED.set(refused)
    try:
        yield
    finally:
        _REPLAYS.reset(tokens[0])
        _REFUSED.reset(tokens[1])


def is_recorded(source: Any) -> bool:
    """Whether a step is being traced, and must get this function's result from `replayed`."""
    if not is_tracing():
        return False
    for refused, reason in _REFUSED.get():
        if refused == source:
            raise NotCompilable(reason)
    return any(replay.call.source == source for replay in _REPLAYS.get())


def replayed(
    source: Any, rank: int = 0, args: Sequence[Tensor] = (), kwargs: Mapping[str, Tensor] = {}
) -> Any:
    """What a recorded function returns for traced arguments (batch, k).

    A tensor comes as (batch, ...), with `rank` dimensions for each batch element.
    """
    with without_function_modes():
        replay = _replay_for(source, args, kwargs)
        name, structure = replay.call.name, replay.recording.structure
        given = [*args, *[kwargs[key] for key in replay.call.kwargs]]
        if not given:
            return _unvalidated(trees.unflatten(structure, replay()))
        given, count = [Symbolic(value_of(x), x.dtype) for x in given], len(given[0])
        stacks = mapped(lambda *one: [x.unsqueeze(0) for x in replay(*one)], given[0], *given)
        if structure is Tensor:
            return stacks[0].reshape(count, *stacks[0].shape[1:][-rank:])
        distribution = trees.unflatten(structure, [x[0] for x in stacks])
        if len(distribution.batch_shape + distribution.event_shape) < 2:
            if any((x.ids != x.ids[:1]).any() for x in stacks if isinstance(x, Symbolic)):
                raise NotCompilable(
                    f"{name} returns one distribution for the whole batch, which depends on it"
                )
            return _unvalidated(distribution)
        stacks = [x.squeeze(1) if x.ndim > 2 and x.shape[1] == 1 else x[0] for x in stacks]
        return _unvalidated(trees.unflatten(structure, stacks), count)


def _replay_for(source: Any, args: Sequence[Tensor], kwargs: Mapping[str, Tensor]) -> Replay:
    def widths(args: Sequence[Tensor], kwargs: Mapping[str, Tensor]) -> dict[str, int]:
        named = {f"argument {i}": x for i, x in enumerate(args, 1)} | dict(kwargs)
        return {name: x.shape[-1] for name, x in named.items()}

    found = [replay for replay in _REPLAYS.get() if replay.call.source == source]
    for replay in found:
        if widths(replay.call.args, replay.call.kwargs) == widths(args, kwargs):
            return replay
    call = found[0].call
    raise NotCompilable(
        f"it calls {call.name} with the widths {widths(args, kwargs)}, but the call's own state "
        f"and inputs give {widths(call.args, call.kwargs)}"
    )


def _unvalidated(value: Any, count: int | None = None) -> Any:
    """Distributions that never read their values, and that have a batch of `count`."""
    if isinstance(value, Distribution):
        value._validate_args = False
        if count is not None and value.batch_shape:
            value._batch_shape = torch.Size([count, *value.batch_shape[1:]])
        for part in vars(value).values():
            _unvalidated(part, count)
    return value
