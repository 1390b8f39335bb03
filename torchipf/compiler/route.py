"""Running a call's scans, compiled or eagerly, and keeping the loops that were built."""

import logging
import threading
import warnings
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchipf.compiler import reference
from torchipf.compiler.backends import KERNELS
from torchipf.compiler.ir.graph import NotCompilable
from torchipf.compiler.ir.program import Program
from torchipf.compiler.loop import Loop, Wanted
from torchipf.compiler.scan import Generators, Scan
from torchipf.compiler.trace.capture import Capture
from torchipf.compiler.trace.recording import Slot
from torchipf.compiler.trace.step import Trace, trace
from torchipf.runtime import modes, trees
from torchipf.runtime.internals import FALLS_BACK
from torchipf.runtime.precision import full_precision

_MOST_PLANS = 64

log = logging.getLogger("torchipf")


class _Unverified(NotCompilable):
    """There is nothing to compare with. If that matters to the user, eager torch will say."""


@dataclass
class _Plan:
    """What is known about one key: its loop or why it has none, and what has been verified."""

    loop: Loop | None = None
    refusal: str | None = None
    verified: set[Wanted] = field(default_factory=set)


_PLANS: OrderedDict[Any, _Plan] = OrderedDict()
_BUILDING = threading.RLock()


@dataclass
class Route:
    """How the scans of one call run: compiled from a `capture`, or for a `reason`, eagerly.

    Attributes:
        required: raise, and do not fall back to eager torch.
        otherwise: makes the context of an eager run.
    """

    capture: Capture | None = None
    reason: str | None = None
    required: bool = False
    otherwise: Callable[[], AbstractContextManager[Any]] = nullcontext

    def run(self, scan: Scan, generator: Generators) -> tuple[Any, Any]:
        """The last state, and the outputs of every time step."""
        if self.reason is None:
            try:
                plan = self._plan(scan)
                loop = self._verified(plan, scan)
                with self._giving_up(plan):
                    return loop.run(scan, self._captured, generator)
            except NotCompilable as reason:
                self.reason = str(reason)
        if self.required:
            raise ValueError(f"fuse is True, but the call cannot be compiled: {self.reason}")
        with self.otherwise():
            return scan.eager(generator)

    def explain(self, scan: Scan) -> str | None:
        """Why `run` would be eager, as far as that can be known without building the loop."""
        try:
            return self.reason or self._plan(scan).refusal
        except NotCompilable as reason:
            return str(reason)

    def loop(self, scan: Scan) -> Loop:
        """The scan's loop, built and verified."""
        return self._verified(self._plan(scan), scan)

    def with_values_built_in(self, scan: Scan) -> Program:
        """On single numbers, with all that the step reads from outside as constants."""
        self._trace(scan, 1, False)
        return trace(scan, self._captured, 1, False, built_in=True).program

    @property
    def _captured(self) -> Capture:
        if self.capture is None:
            raise NotCompilable(self.reason)
        return self.capture

    def _plan(self, scan: Scan) -> _Plan:
        capture, (state, _) = self._captured, trees.flatten(scan.state)
        tensors, structure = trees.flatten((scan.state, scan.series))
        shapes = [(x.shape[1 + (i >= len(state)) :], x.dtype) for i, x in enumerate(tensors)]
        like, kernel = state[0], KERNELS[state[0].device.type]
        layout = kernel.layout(state)
        # Only a call with several sequences can show that a user's step mixes them.
        may_mix = capture.reach.has_user_code and len(like) > 1
        key = capture.key, scan.name, structure, *shapes, like.dtype, like.device, layout, may_mix
        with _BUILDING:
            if key not in _PLANS:
                if missing := kernel.missing():
                    raise NotCompilable(missing)
                _PLANS[key] = self._new_plan(scan, layout, like, may_mix)
                if len(_PLANS) > _MOST_PLANS:
                    _PLANS.popitem(last=False)
            _PLANS.move_to_end(key)
            plan = _PLANS[key]
        if plan.loop is not None:
            plan.loop.refuse_large_integers(scan, capture)
        return plan

    def _new_plan(self, scan: Scan, layout: tuple[int, bool], like: Tensor, may_mix: bool) -> _Plan:
        try:
            traced = self._trace(scan, *layout)
            if may_mix and reference.mixes_sequences(scan, traced.draws):
                raise NotCompilable("the step does not treat the sequences independently")
        except Exception as error:
            log.debug("The step could not be traced.", exc_info=True)
            known = isinstance(error, NotCompilable)
            return _Plan(refusal=str(error) if known else f"tracing it failed with {error!r}")
        purpose = f"{scan.name[0]} for {type(self._captured.owner).__name__}"
        return _Plan(Loop(traced, like.dtype, like.device, purpose))

    def _trace(self, scan: Scan, lanes: int, batched: bool) -> Trace:
        """What the loop takes to be constant must not change with the state, or by itself."""
        capture = self._captured
        traced = trace(scan, capture, lanes, batched)
        with full_precision(trees.flatten(scan.state)[0][0]):
            moved = capture.again(shift=2**-10)
        for i in traced.replayed:
            first, second = capture.recordings[i], moved.recordings[i]
            slots = [slot for place, slot in traced.slots if place == i and type(slot) is Slot]
            if (first.key, repr(first.numbers)) != (second.key, repr(second.numbers)) or not all(
                torch.allclose(first.tensors[s], second.tensors[s], 0, 0, equal_nan=True)
                for s in slots
            ):
                raise NotCompilable(
                    f"{capture.calls[i].name} does not do the same for every state and every call"
                )
        return traced

    def _verified(self, plan: _Plan, scan: Scan) -> Loop:
        if plan.loop is None:
            raise NotCompilable(plan.refusal)
        loop = plan.loop
        wanted = loop.wanted(scan, self._captured)
        if wanted not in plan.verified:
            with _BUILDING, self._giving_up(plan):
                loop.build(wanted)
                self._verify(loop, scan, wanted)
            plan.verified |= {None, wanted}
        return loop

    @contextmanager
    def _giving_up(self, plan: _Plan) -> Iterator[None]:
        """A loop that cannot be built, verified or launched is not tried again."""
        try:
            yield
        except NotCompilable as reason:
            plan.loop, plan.refusal = None, str(reason)
            if not (self.required or isinstance(reason, _Unverified)):
                warnings.warn(f"{FALLS_BACK}: {reason}", RuntimeWarning, 2)
            raise

    def _verify(self, loop: Loop, scan: Scan, wanted: Wanted) -> None:
        like = trees.flatten(scan.state)[0][0]
        # Recordings of its own keep this out of the call's graph, and out of a checkpoint's.
        with modes.undisturbed(), torch.set_grad_enabled(wanted is not None), full_precision(like):
            capture = self._captured.again()
            compiled, sources = (
                partial(loop.with_draws, capture=capture),
                loop.trace.sources(capture),
            )
            try:
                same = reference.same_results(scan, loop.trace.draws, compiled, sources)
            except NotCompilable:
                raise
            except Exception as error:
                raise _Unverified(
                    f"eager torch fails on the first time steps or their gradient: {error}"
                ) from None
        if not same:
            raise NotCompilable(
                "the compiled loop and eager torch disagree on the first time steps"
            )
