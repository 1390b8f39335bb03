"""A recorded function in the graph.

What depends on the row is traced. All else, such as the exponential of a parameter, was computed by
torch during the recording, whatever its operations, and enters the loop as an argument.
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
from torchipf.compiler.trace.recording import INDEXING, Number, Recording, Slot, Step
from torchipf.compiler.trace.regions import mapped
from torchipf.compiler.trace.symbolic import RULES, Symbolic, interpret, value_of
from torchipf.runtime import trees
from torchipf.runtime.private import require

require("_batch_shape", within=Distribution(validate_args=False))


def _slots(written: Any) -> list[Slot]:
    if isinstance(written, tuple):
        return [slot for item in written for slot in _slots(item)]
    return [written] if type(written) is Slot else []


def _reads(step: Step) -> list[Slot]:
    return _slots((step.args, step.kwargs))


class Replay:
    """Traces a recording again for any rows. `arguments` has a node for each slot that it needs."""

    def __init__(self, name: str, recording: Recording, dtype: torch.dtype, built_in: bool) -> None:
        self.name, self.recording, self.dtype, self.built_in = name, recording, dtype, built_in
        self.arguments: dict[Slot, Node] = {}
        self._memory = [x.untyped_storage()._cdata for x in recording.tensors]
        self._traced = self._memory_that_varies()
        self._steps = [
            step for step in recording.steps if self._varies(_reads(step) + _slots(step.results))
        ]
        with self._blamed():
            self._refuse_what_would_be_lost()

    def _varies(self, slots: Sequence[Slot]) -> bool:
        return any(self._memory[slot] in self._traced for slot in slots)

    def _memory_that_varies(self) -> set[int]:
        """What the row reaches, and what changes after a traced step has read it."""
        self._traced = {self._memory[slot] for slot in self.recording.given}
        while True:
            before, read = len(self._traced), set[int]()
            for step in self.recording.steps:
                results = {self._memory[slot] for slot in _slots(step.results)}
                if self._varies(_reads(step)) or not results.isdisjoint(self._traced):
                    self._traced |= results
                    read |= {self._memory[slot] for slot in _reads(step)}
                elif step.op._schema.is_mutable:
                    self._traced |= results & read
            if len(self._traced) == before:
                return self._traced

    def _refuse_what_would_be_lost(self) -> None:
        recording = self.recording
        for way, slot in recording.exits:
            if self._varies([slot]):
                raise NotCompilable(f"it takes the state or an input out of torch, by {way}")
        outside = [slot for slot in recording.captured if slot not in recording.given]
        fresh = {
            slot
            for step in recording.steps
            if step.op._opname == "lift_fresh"
            for slot in _reads(step)
        }
        lasting = {self._memory[slot] for slot in outside if slot not in fresh}
        changed = {
            self._memory[s]
            for step in recording.steps
            if step.op._schema.is_mutable
            for s in _slots(step.results)
        }
        if self._varies(outside) or lasting & changed:
            raise NotCompilable("it writes to a tensor that it did not make")
        for step in recording.steps:
            if torch.Tag.nondeterministic_seeded in step.op.tags:
                raise NotCompilable(f"it draws random numbers of its own, by {step.op._opname}")
        for step in self._steps:
            for x in (recording.tensors[slot] for slot in _slots(step.results)):
                if x.is_complex() or (x.is_floating_point() and x.itemsize > self.dtype.itemsize):
                    raise NotCompilable(f"it computes in {x.dtype}, and the filter in {self.dtype}")
                if x.is_floating_point() and not step.differentiated and step.op._opname != "alias":
                    raise NotCompilable("it has an autograd.Function, or a block under no_grad")

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except NotCompilable as reason:
            raise NotCompilable(f"{self.name} {str(reason).removeprefix('it ')}") from None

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
        """The result's tensors for one row."""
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

        with self._blamed(), torch.enable_grad():
            for step in self._steps:
                name = step.op._opname
                if name == "alias" and held.get(step.args[0], 0) is None:
                    held[step.results] = None
                    continue
                args = [filled(arg, i > 0 and name in INDEXING) for i, arg in enumerate(step.args)]
                kwargs = {key: filled(value) for key, value in step.kwargs}
                if name not in RULES and not any(
                    isinstance(x, Tensor) for x in trees.flatten(args)[0]
                ):
                    made = step.op(*args, **kwargs)  # A factory, whose tensor is written to later.
                    result: Any = movement.converted(
                        made.zero_() if "empty" in name else made, made.dtype
                    )
                else:
                    result = interpret(step.op, args, kwargs)
                results = result if isinstance(step.results, tuple) else [result]
                for slot, x in zip(_slots(step.results), results, strict=False):
                    real = x is not None and self.recording.tensors[slot].is_floating_point()
                    held[slot] = (
                        Symbolic(x.ids, self.dtype) if real and isinstance(x, Symbolic) else x
                    )
            return [filled(slot) for slot in self.recording.results]


_REPLAYS: ContextVar[Mapping[str, Replay]] = ContextVar("replays")


@contextmanager
def replaying(replays: Mapping[str, Replay]) -> Iterator[None]:
    token = _REPLAYS.set(replays)
    try:
        yield
    finally:
        _REPLAYS.reset(token)


def replayed(name: str, rank: int = 0, *given: Tensor) -> Any:
    """What the function recorded as `name` returns for traced rows (rows, k).

    A tensor comes as (rows, ...), with `rank` dimensions for each row.
    """
    replay = _REPLAYS.get().get(name)
    if replay is None:
        raise NotCompilable(f"the step calls {name}, which was not recorded")
    form = replay.recording.form
    if not given:
        return _unvalidated(trees.unflatten(form, replay()))
    rows = len(given[0])
    stacks = mapped(lambda *row: [x.unsqueeze(0) for x in replay(*row)], given[0], *given)
    if form is Tensor:
        return stacks[0].reshape(rows, *stacks[0].shape[1:][-rank:])
    law = trees.unflatten(form, [x[0] for x in stacks])
    if len(law.batch_shape + law.event_shape) < 2:
        if any((x.ids != x.ids[:1]).any() for x in stacks if isinstance(x, Symbolic)):
            raise NotCompilable(
                f"{name} returns one distribution for all rows, which depends on them"
            )
        return _unvalidated(law)
    stacks = [x.squeeze(1) if x.ndim > 2 and x.shape[1] == 1 else x[0] for x in stacks]
    return _unvalidated(trees.unflatten(form, stacks), rows)


def _unvalidated(value: Any, rows: int | None = None) -> Any:
    """Distributions that never read their values, and that are of so many `rows`."""
    if isinstance(value, Distribution):
        value._validate_args = False
        if rows is not None and value.batch_shape:
            value._batch_shape = torch.Size([rows, *value.batch_shape[1:]])
        for part in vars(value).values():
            _unvalidated(part, rows)
    return value
