"""Whether a run through a model is worth compiling, and what the compiler must see of the model."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import NamedTuple

from torch import Tensor, nn

from torchipf import compiler
from torchipf.model.functions import Part, holding_constant_noise
from torchipf.model.noise import ConstantNoise
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import Inputs
from torchipf.runtime.modes import full_precision

# A loop is compiled once torch would have spent about this many seconds. They are estimated from
# sizes, never measured, so that the route depends on neither the machine nor the cache.
PATIENCE = 1.0
_SMALL_ON_CUDA = 12


class Job(NamedTuple):
    """Work that is known beforehand: so many calls, with so many steps in time among them."""

    calls: float
    steps: float


_JOB: ContextVar[Job | None] = ContextVar("job", default=None)


@contextmanager
def part_of(job: Job) -> Iterator[None]:
    """Route the block's calls by the size of their whole job, whatever was called before."""
    token = _JOB.set(job)
    try:
        yield
    finally:
        _JOB.reset(token)


def current_job() -> Job | None:
    return _JOB.get()


def seconds_in_torch(
    rows: float, members: int, entries: int, gradients: bool, calls: float = 1
) -> float:
    """Roughly, for so many members that each hold so many numbers."""
    each_row = 6e-4 + members * (entries + 2) * 1e-7
    return (3 if gradients else 1) * (0.02 * calls + rows * each_row)


def is_short(seconds: float) -> bool:
    return seconds < PATIENCE


def check_fuse(fuse: object) -> None:
    if not (fuse is None or isinstance(fuse, bool)):
        raise ValueError(f"fuse is {fuse!r}, but must be None, True or False")


def open_route(
    owner: nn.Module,
    model: StateSpaceModel,
    x: Tensor,
    inputs: Inputs,
    *,
    fuse: bool | None,
    against: str | None,
    jacobians: bool = False,
) -> compiler.Route:
    """The route of a run that starts near the states x (batch, ..., n), with one row's inputs.

    `against` is any reason that the caller has for staying in torch.
    """
    route = compiler.Route(owner, partial(_setting, x), required=fuse is True)
    against = against or (_unmeasured(x) if fuse is None else None)
    if reason := "fuse is False" if fuse is False else compiler.obstacle(x) or against:
        route.reason = reason
        return route
    parts: list[Part] = [*model.view.parts]
    supplied = [stage.function.jacobian for stage in model.view.stages]
    parts += [part for part in supplied if jacobians and part]
    x = x[(0,) * (x.ndim - 1)].unsqueeze(0)
    with full_precision(x):
        inputs = {key: value[:1] for key, value in inputs.items()}
        calls = {part.name: _call_of(part, x, inputs) for part in parts}
        route.record(calls | _calls_of_spaces(model, x, inputs))
    return route


def _unmeasured(x: Tensor) -> str | None:
    """One block of threads takes a whole sequence, so torch may well be faster for a large one."""
    if x.is_cuda and (x.shape[-1] > _SMALL_ON_CUDA or x[0].numel() > _SMALL_ON_CUDA * 1024):
        return "on CUDA only small states are compiled by default, and fuse=True compiles any"
    return None


def options_of(model: StateSpaceModel) -> tuple[object, ...]:
    """What a step reads of a model, other than through its functions."""
    return tuple(
        (
            type(stage),
            stage.space,
            isinstance(stage.noise.function, ConstantNoise),
            stage.noise.mean_reads_state,
            stage.noise.is_fixed_gaussian,
        )
        for stage in model.view.stages
    )


def _call_of(part: Part, x: Tensor, inputs: Inputs) -> compiler.Call:
    if isinstance(part.function, ConstantNoise):
        return compiler.Call(part.function, (), {})
    return compiler.Call(part.on_rows, (x,), part.keywords(x, inputs))


def _calls_of_spaces(model: StateSpaceModel, x: Tensor, inputs: Inputs) -> dict[str, compiler.Call]:
    """A space of the user's own is recorded like any other function of theirs."""
    calls, stage = model.view.space.calls(x), model.view.observation
    if stage.space.is_own:
        calls |= stage.space.calls(stage.function(x, inputs))
    return {name: compiler.Call(function, args, {}) for name, (function, args) in calls.items()}


@contextmanager
def _setting(like: Tensor) -> Iterator[None]:
    with full_precision(like), holding_constant_noise():
        yield
