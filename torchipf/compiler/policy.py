"""The one choice between compiled and eager, for every kind of call.

A loop is compiled once eager torch would have spent about a second. That time is estimated from
sizes and never measured, so the choice depends on neither the machine nor the cache.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchipf.compiler.backends import KERNELS
from torchipf.compiler.ir.graph import NotCompilable
from torchipf.compiler.route import Route
from torchipf.compiler.routines import compiled_routines
from torchipf.compiler.trace.capture import Capture
from torchipf.compiler.trace.symbolic import is_tracing
from torchipf.runtime import internals
from torchipf.runtime.modes import is_plain, readable
from torchipf.runtime.precision import full_precision
from torchipf.runtime.trees import TensorGroup

PATIENCE = 1.0  # In seconds.
_LARGEST_STATE = 2**21
_SMALL_ON_CUDA = 12

_SHORT_CALL = (
    "compiling would take longer than this call. More such calls will be compiled, "
    "and fuse=True compiles at once"
)
_SHORT_JOB = "compiling would take longer than the whole job"


class Job(NamedTuple):
    """Work that is known beforehand: so many calls, with so many time steps among them."""

    calls: float
    steps: float


_JOB: ContextVar[Job | None] = ContextVar("job", default=None)


@contextmanager
def part_of(job: Job) -> Iterator[None]:
    """Judge the block's calls by the size of their whole job, whatever was called before."""
    token = _JOB.set(job)
    try:
        yield
    finally:
        _JOB.reset(token)


def check_fuse(fuse: object) -> None:
    if not (fuse is None or isinstance(fuse, bool)):
        raise ValueError(f"fuse is {fuse!r}, but must be None, True or False")


def for_a_sequence(
    filter: Any, state: TensorGroup, y: Tensor, inputs: Mapping[str, Tensor], counted: bool = True
) -> Route:
    """For y (batch, time, m) and the first inputs. A `counted` call adds to `filter.spent`."""
    check_fuse(filter.fuse)
    if is_tracing():
        raise NotCompilable("it runs a filter over a whole sequence")
    against = _obstacle(y)
    short = against or _too_short(filter, state, y, Job(1, y.shape[1]), counted)
    against = against or filter.eager_because or short
    route = _route(filter, state.tensors(), inputs, filter.fuse, against, filter.takes_jacobians())
    if filter.fuse is None and not short:
        route.otherwise = compiled_routines
    return route


def for_a_step(filter: Any, state: TensorGroup, y: Tensor) -> AbstractContextManager[None]:
    """Recording the model would cost more than one step does, so only the algebra is compiled."""
    if filter.fuse is False or _obstacle(y) or _too_short(filter, state, y, Job(0, 1), True):
        return nullcontext()
    return compiled_routines()


def for_a_simulation(
    model: nn.Module, x: Tensor, inputs: Mapping[str, Tensor], steps: int, fuse: bool | None
) -> Route:
    """Calls do not add up here, so that a seed always gives the same numbers to the last digit."""
    short = fuse is None and _eager_seconds(Job(1, steps), *x.shape) / 3 < PATIENCE
    return _route(model, [x], inputs, fuse, _obstacle(x) or (_SHORT_CALL if short else None))


def for_an_export(filter: Any, state: TensorGroup, inputs: Mapping[str, Tensor]) -> Route:
    against = _obstacle(state.tensors()[0]) or filter.eager_because
    return _route(filter, state.tensors(), inputs, True, against, filter.takes_jacobians())


def _route(
    owner: nn.Module,
    state: Sequence[Tensor],
    inputs: Mapping[str, Tensor],
    fuse: bool | None,
    against: str | None,
    jacobians: bool = False,
) -> Route:
    """Record the owner's models at the first state, unless something speaks against compiling."""
    if reason := "fuse is False" if fuse is False else against or _too_large(state, fuse):
        return Route(reason=reason, required=fuse is True)
    x = state[0][(0,) * (state[0].ndim - 1)].unsqueeze(0)
    try:
        with full_precision(x):
            capture = Capture.of(owner, x, {key: u[:1] for key, u in inputs.items()}, jacobians)
    except NotCompilable as refusal:
        return Route(reason=str(refusal), required=fuse is True)
    return Route(capture, required=fuse is True)


def _obstacle(like: Tensor) -> str | None:
    """What rules out any compiled code for such a tensor, here and now."""
    if os.environ.get("TORCHIPF_NATIVE") == "0":
        return "TORCHIPF_NATIVE is 0"
    if readable(like) and (reason := internals.lacking()):
        return reason
    if like.device.type not in KERNELS:
        return f"loops are compiled for the CPU and for CUDA, and the call is on {like.device}"
    if not is_plain(like):
        return "a transform, a trace or a mode of torch must see every operation"
    return None


def _too_large(state: Sequence[Tensor], fuse: bool | None) -> str | None:
    x, size = state[0], sum(part.shape[1:].numel() for part in state)
    # One block of threads takes a whole sequence, so eager torch may be faster for a large one.
    large = x.shape[-1] > _SMALL_ON_CUDA or x.shape[1:].numel() > _SMALL_ON_CUDA * 1024
    if fuse is None and x.is_cuda and large:
        return "on CUDA only small states are compiled by default, and fuse=True compiles any"
    if size > _LARGEST_STATE:
        return f"a state of {size:,} numbers is as fast in eager torch"
    return None


def _too_short(filter: Any, state: TensorGroup, y: Tensor, call: Job, counted: bool) -> str | None:
    """Short calls add up, so that a loop of them ends up compiled."""
    if filter.fuse is not None:
        return None
    x, *others = state.tensors()
    held = chain([x, *others, y], filter.parameters())
    passes = 3 if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in held) else 1
    members = x.numel() // x.shape[-1]
    entries = sum(tensor.numel() for tensor in others) // members
    entries += filter.passing_numbers(x.shape[-1])
    if job := _JOB.get():
        return _SHORT_JOB if passes * _eager_seconds(job, members, entries) < PATIENCE else None
    spent = filter.spent + passes * _eager_seconds(call, members, entries)
    if counted:
        filter.spent = spent
    return _SHORT_CALL if spent < PATIENCE else None


def _eager_seconds(job: Job, members: int, entries: int) -> float:
    """Roughly, without gradients, for so many members that each hold so many numbers."""
    return 0.02 * job.calls + job.steps * (6e-4 + members * (entries + 2) * 1e-7)
