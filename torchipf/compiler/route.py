"""Choosing between the compiled loop and torch, and keeping the loops that were built."""

import logging
import math
import os
import threading
import warnings
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchipf.compiler import verification as check
from torchipf.compiler.backends import KERNELS
from torchipf.compiler.draws import Generators
from torchipf.compiler.eager_backward import Reference, sources_of
from torchipf.compiler.ir.graph import NotCompilable
from torchipf.compiler.ir.program import Program
from torchipf.compiler.loop import Loop, Wanted
from torchipf.compiler.scan import Scan
from torchipf.compiler.trace.effects import surroundings
from torchipf.compiler.trace.recording import Recording, Slot
from torchipf.compiler.trace.step import Trace, trace
from torchipf.runtime import modes, private, trees

_MOST_PLANS = 64
_LARGEST_STATE = 2**21

log = logging.getLogger("torchipf")


class Call(NamedTuple):
    """A user's `function`, and one row of its arguments."""

    function: Callable[..., Any]
    args: tuple[Tensor, ...]
    kwargs: Mapping[str, Tensor]

    def recorded(self, shift: float = 0) -> Recording:
        def fresh(x: Tensor) -> Tensor:
            if not x.is_floating_point():
                return x.clone()
            return (x.detach().clone().requires_grad_() + shift) * (1 + shift)

        with modes.undisturbed(), torch.enable_grad():
            return Recording(self.function, *trees.transform(fresh, (self.args, dict(self.kwargs))))


def obstacle(like: Tensor) -> str | None:
    """What rules out any compiled loop for such a tensor, here and now."""
    if os.environ.get("TORCHIPF_NATIVE") == "0":
        return "TORCHIPF_NATIVE is 0"
    if modes.readable(like) and (reason := private.lacking()):
        return reason
    if like.device.type not in KERNELS:
        return f"loops are compiled for the CPU and for CUDA, and the call is on {like.device}"
    if not modes.is_plain(like):
        return "a transform, a trace or a mode of torch must see every operation"
    return None


class _Unchecked(NotCompilable):
    """There is nothing to compare with. If that matters to the user, the torch route will say."""


@dataclass
class _Plan:
    """What is known about one key: its loop or why it has none, and what has been checked."""

    loop: Loop | None = None
    refusal: str | None = None
    trusted: set[Wanted] = field(default_factory=set)


_PLANS: OrderedDict[Any, _Plan] = OrderedDict()
_BUILDING = threading.RLock()


class Route:
    """How the scans of one call run: fused, or if there is a `reason`, in torch and `otherwise`.

    Args:
        owner: the module whose step it is.
        setting: makes the context in which the step runs in torch.
        required: raise, and do not fall back on torch.
    """

    def __init__(
        self,
        owner: nn.Module,
        setting: Callable[[], AbstractContextManager[Any]],
        required: bool,
    ) -> None:
        self.owner, self.setting, self.required = owner, setting, required
        self.reason: str | None = "nothing was recorded"
        self.otherwise: Callable[[], AbstractContextManager[Any]] = nullcontext
        self.key: Any = None
        self._calls: Mapping[str, Call] = {}
        self._recordings: dict[str, Recording] = {}

    def refuse(self, reason: str) -> None:
        self.reason = reason
        if self.required:
            raise ValueError(f"fuse is True, but the call cannot be compiled: {reason}")

    def record(self, calls: Mapping[str, Call]) -> None:
        """Call each of the user's functions once."""
        self._calls, self.reason = calls, None
        for name, call in calls.items():
            try:
                self._recordings[name] = _without_effects(call)
            except NotCompilable as reason:
                self.reason = f"{name} {reason}"
            except Exception as error:  # The torch route tells the user, if it is an error there.
                self.reason = f"{name} fails for a single row, with {error!r}"
        self.key = _token(tuple((name, each.key) for name, each in self._recordings.items()))

    @property
    def numbers(self) -> list[float]:
        return [number for each in self._recordings.values() for number in each.numbers]

    def run(self, scan: Scan, generator: Generators) -> tuple[Any, Any]:
        """The last state and the outputs of every row."""
        if self.reason is None:
            try:
                plan = self._plan(scan)
                loop = self._trusted(plan, scan)
                with self._giving_up(plan):
                    return loop.run(scan, self._recordings, generator, self._reference)
            except NotCompilable as reason:
                self.reason = str(reason)
        self.refuse(self.reason)
        with self.setting(), self.otherwise():
            return scan.in_torch(generator)

    def foresee(self, scan: Scan) -> None:
        """Find what `run` would, as far as that needs no compiler."""
        if self.reason is None:
            try:
                self.reason = self._plan(scan).refusal
            except NotCompilable as reason:
                self.reason = str(reason)

    def _reference(self) -> Reference:
        return Reference(self.owner, self._recordings, self.setting)

    def _plan(self, scan: Scan) -> _Plan:
        (state, state_form), (rows, row_form) = trees.flatten(scan.state), trees.flatten(scan.rows)
        shapes = *[x.shape[1:] for x in state], *[(x.shape[2:], x.dtype) for x in rows]
        if (size := sum(math.prod(x.shape[1:]) for x in state)) > _LARGEST_STATE:
            raise NotCompilable(f"a state of {size:,} numbers is as fast in torch")
        like = state[0]
        layout = KERNELS[like.device.type].layout(state)
        key = self.key, scan.name, state_form, row_form, shapes, like.dtype, like.device, layout
        with _BUILDING:
            plan = _PLANS.get(key)
            if plan is None:
                plan = _PLANS[key] = self._traced(scan, layout, like)
                if len(_PLANS) > _MOST_PLANS:
                    _PLANS.popitem(last=False)
            _PLANS.move_to_end(key)
        if plan.loop is not None:
            plan.loop.refuse_large_integers(scan, self._recordings)
        return plan

    def _traced(self, scan: Scan, layout: tuple[int, bool], like: Tensor) -> _Plan:
        if missing := KERNELS[like.device.type].missing():
            raise NotCompilable(missing)
        try:
            traced = trace(scan, self._recordings, *layout)
            self._refuse_leaks(traced)
        except NotCompilable as reason:
            return _Plan(refusal=str(reason))
        except Exception as error:
            log.debug("The step could not be traced.", exc_info=True)
            return _Plan(refusal=f"tracing it failed with {error!r}")
        purpose = f"{scan.name[0]} for {type(self.owner).__name__}"
        return _Plan(Loop(traced, like.dtype, like.device, purpose))

    def with_values_built_in(self, scan: Scan) -> Program:
        """On single numbers, with all that the functions read as constants."""
        if self.reason is not None:
            raise NotCompilable(self.reason)
        self._refuse_leaks(trace(scan, self._recordings, 1, False))
        return trace(scan, self._recordings, 1, False, built_in=True).program

    def _refuse_leaks(self, traced: Trace) -> None:
        """What the loop takes to be constant must not change with the row, or by itself."""
        for name, call in self._calls.items():
            first, second = self._recordings[name], call.recorded(shift=2**-10)
            slots = [slot for owner, slot in traced.slots if owner == name and type(slot) is Slot]
            if (first.key, repr(first.numbers)) != (second.key, repr(second.numbers)) or not all(
                torch.allclose(first.tensors[s], second.tensors[s], 0, 0, equal_nan=True)
                for s in slots
            ):
                raise NotCompilable(f"{name} does not do the same for every row and every call")

    def loop(self, scan: Scan) -> Loop:
        """The scan's loop, built and checked."""
        return self._trusted(self._plan(scan), scan)

    def _trusted(self, plan: _Plan, scan: Scan) -> Loop:
        if plan.loop is None:
            raise NotCompilable(plan.refusal)
        loop = plan.loop
        wanted = loop.wanted(scan, self._recordings)
        if wanted not in plan.trusted:
            with _BUILDING, self._giving_up(plan):
                loop.build(wanted)
                self._check(loop, scan, wanted)
            plan.trusted |= {None, wanted}
        return loop

    @contextmanager
    def _giving_up(self, plan: _Plan) -> Iterator[None]:
        """A loop that cannot be built, trusted or launched is not tried again."""
        try:
            yield
        except NotCompilable as reason:
            plan.loop, plan.refusal = None, str(reason)
            if not (self.required or isinstance(reason, _Unchecked)):
                message = f"torchipf runs on the slower torch route: {reason}"
                warnings.warn(message, RuntimeWarning, 2)
            raise

    def _check(self, loop: Loop, scan: Scan, wanted: Wanted) -> None:
        # Recordings of its own keep the check out of the call's graph, and out of a checkpoint's.
        with modes.undisturbed(), torch.set_grad_enabled(wanted is not None), self.setting():
            recordings = {name: call.recorded() for name, call in self._calls.items()}
            fused = partial(loop.with_draws, recordings=recordings, reference=self._reference)
            sources = sources_of(recordings)
            try:
                same = check.same_results(scan, loop.trace.draws, fused, sources)
            except NotCompilable:
                raise
            except Exception as error:
                raise _Unchecked(
                    f"torch fails on the first rows or their gradient: {error}"
                ) from None
            if not same:
                raise NotCompilable(
                    "the compiled loop and the torch route disagree on the first rows"
                )


@lru_cache(4 * _MOST_PLANS)
def _token(key: Any) -> object:
    """A stand-in for a long key, which is then quick to compare."""
    return object()


def _without_effects(call: Call) -> Recording:
    """A first call may fill a cache of its own. After that it must leave no trace."""
    if not call.args:
        return call.recorded()
    after = surroundings(call.function)[0]
    for _ in range(2):
        before, recording = after, call.recorded()
        after, reachable = surroundings(call.function)
        kept = any(id(recording.tensors[slot]) in reachable for slot in recording.varying)
        if before == after and not kept:
            return recording
    raise NotCompilable("has a side effect: it changes a Python object, or keeps a tensor")
