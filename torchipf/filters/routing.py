"""Whether a filter's call is compiled, and what the compiled step depends on."""

import types
from contextlib import AbstractContextManager, nullcontext
from itertools import chain
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchipf import compiler
from torchipf.checks.arguments import Rows
from torchipf.compiler import policy as routing
from torchipf.model.tensors import TensorGroup

if TYPE_CHECKING:
    from torchipf.filters.base import Filter

_PLAIN = (bool, int, float, str, type(None))
_NOT_OPTIONS = {"training", "fuse", "spent", "tried", "checkpoint_steps"}
_OUTSIDE_THE_STEP = {"__init__", "forward", "extra_repr"}
_SHORT_CALL = (
    "compiling would take longer than this call. More such calls will be compiled, "
    "and fuse=True compiles at once"
)
_SHORT_JOB = "compiling would take longer than the whole job"


def choose(filter: "Filter[Any]", rows: Rows, state: TensorGroup, counted: bool) -> compiler.Route:
    """The route of a call."""
    routing.check_fuse(filter.fuse)
    obstacle = compiler.obstacle(rows.y)
    short = obstacle or _too_short(filter, rows.y, len(rows), state, 1, counted)
    against = obstacle or never(filter) or short
    options = {"fuse": filter.fuse, "against": against, "jacobians": filter.needs_jacobians}
    x, inputs = state.tensors()[0], rows[0].inputs
    route = routing.open_route(filter, filter.model, x, inputs, **options)  # type: ignore[arg-type]
    if filter.fuse is None and not short:
        route.otherwise = compiler.compiled_routines
    return route


def never(filter: "Filter[Any]") -> str | None:
    """Why no call of this filter can be compiled, whatever its model."""
    return filter.unfusable or _overridden(filter)


def for_a_step(
    filter: "Filter[Any]", y: Tensor, state: TensorGroup
) -> AbstractContextManager[None]:
    """Recording the model would cost more than one row does, so only the algebra is compiled."""
    if filter.fuse is False or compiler.obstacle(y) or _too_short(filter, y, 1, state, 0, True):
        return nullcontext()
    return compiler.compiled_routines()


def _too_short(
    filter: "Filter[Any]", y: Tensor, rows: int, state: TensorGroup, calls: int, counted: bool
) -> str | None:
    """Short calls add up, so that a loop of them ends up compiled."""
    if filter.fuse is not None:
        return None
    x, *others = state.tensors()
    held = chain([x, *others, y], filter.parameters())
    gradients = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in held)
    members = x.numel() // x.shape[-1]
    entries = sum(tensor.numel() for tensor in others) // members
    entries += filter.passing_numbers(x.shape[-1])
    if job := routing.current_job():
        seconds = routing.seconds_in_torch(job.steps, members, entries, gradients, job.calls)
        return _SHORT_JOB if routing.is_short(seconds) else None
    spent = filter.spent + routing.seconds_in_torch(rows, members, entries, gradients, calls)
    if counted:
        filter.spent = spent
    return _SHORT_CALL if routing.is_short(spent) else None


def options_of(filter: "Filter[Any]") -> tuple[Any, ...]:
    """The settings that a step reads, which a user may have changed since the last call."""
    found = [
        (type(each), *[item for item in vars(each).items() if _is_option(*item)])
        for each in _filters(filter)
    ]
    return *found, routing.options_of(filter.model)


def _is_option(name: str, value: Any) -> bool:
    return name not in _NOT_OPTIONS and (isinstance(value, _PLAIN) or hasattr(value, "dtype"))


def _filters(filter: "Filter[Any]") -> list[Any]:
    return [filter, *([filter.bank] if hasattr(filter, "bank") else [])]


def _overridden(filter: "Filter[Any]") -> str | None:
    """A user's own step could read anything, and is not recorded anew in every call."""
    for kind in (kind for each in _filters(filter) for kind in type(each).__mro__):
        if kind.__module__.partition(".")[0] not in (
            "torchipf",
            "torch",
            "abc",
            "typing",
            "builtins",
        ):
            for name, value in vars(kind).items():
                if isinstance(value, types.FunctionType) and name not in _OUTSIDE_THE_STEP:
                    return f"{kind.__name__} has a {name} of its own"
    return None
