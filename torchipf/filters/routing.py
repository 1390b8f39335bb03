"""Whether a filter's call is compiled, and what the compiled step depends on."""

import types
from typing import TYPE_CHECKING, Any

import torch

from torchipf import fusion
from torchipf.filters.rows import Rows
from torchipf.model import routing
from torchipf.model.tensors import Inputs, TensorGroup

if TYPE_CHECKING:
    from torchipf.filters.driver import Filter

_PLAIN = (bool, int, float, str, type(None))
_NOT_OPTIONS = {"training", "fuse", "_spent", "_tried", "checkpoint_steps"}
_OUTSIDE_THE_STEP = {"__init__", "forward", "extra_repr"}


def choose(filter: "Filter[Any]", rows: Rows, state: TensorGroup, counted: bool) -> fusion.Route:
    """The route of a call. Short calls add up, so that a loop of them ends up compiled."""
    routing.check_fuse(filter.fuse)
    x, *others = state._tensors()
    against = fusion.obstacle(rows.y) or filter._unfusable or _overridden(filter)
    if filter.fuse is None and against is None:
        held = [x, *others, rows.y, *filter.parameters()]
        gradients = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in held)
        members = x.numel() // x.shape[-1]
        entries = sum(tensor.numel() for tensor in others) // members
        spent = filter._spent + routing.seconds_in_torch(len(rows), members, entries, gradients)
        filter._spent = spent if counted else filter._spent
        if routing.is_short(spent):
            against = (
                "compiling would take longer than this call. More such calls will be compiled, "
                "and fuse=True compiles at once"
            )
    options = {"fuse": filter.fuse, "against": against, "jacobians": filter._needs_jacobians}
    return routing.open_route(filter, filter.model, x, rows[0].inputs, **options)  # type: ignore[arg-type]


def trial_of(route: fusion.Route, rows: Rows, given: Inputs) -> int | None:
    """What a trial call would see. If it has passed once, it need not be made again."""
    # Whether an input survives being cast down is a matter of its values.
    if route.reason or any(
        u.is_floating_point() and u.itemsize > rows.y.itemsize for u in given.values()
    ):
        return None
    sizes = len(rows.y), rows.y.shape[-1], rows.y.dtype, torch.is_grad_enabled()
    return hash((route.key, *route.numbers, *sizes))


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
