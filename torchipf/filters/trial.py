"""The trial call, which refuses a model that would otherwise be silently wrong in a filter."""

import math
from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING, Any, TypeAlias

import torch
from torch import Tensor

from torchipf import compiler
from torchipf.checks.arguments import Rows
from torchipf.checks.probe import Trial
from torchipf.checks.shapes import Usage, audit_mean, audit_values, check_shapes
from torchipf.filters.rehearsal import rehearse
from torchipf.model.curvature import missing_curvature, noise_mean, squared
from torchipf.model.functions import Map
from torchipf.model.tensors import Inputs, TensorGroup
from torchipf.runtime.modes import readable, transformed

if TYPE_CHECKING:
    from torchipf.filters.base import Filter

AnyFilter: TypeAlias = "Filter[Any]"
# Training goes back and forth between a few: full and short batches, with gradients and without.
_KINDS = 32


def before_sequence(
    filter: AnyFilter, route: compiler.Route, state: TensorGroup, rows: Rows, given: Inputs
) -> None:
    """Check the model for a call, and try it unless the same call has passed before."""
    seen = _what_is_seen(route, rows, given)
    tried = torch.compiler.is_compiling() or (seen in filter.tried and has_passed(filter, state))
    if not tried:
        try_shapes(filter, state, rows.y[:, 0], rows[0].inputs)
    if readable(rows.y):
        filter.model.view.check_noise()
        filter.check_model(state.tensors()[0].detach(), rows[0].inputs, rows.y.shape[-1])
    if not tried:
        try_values(filter, state, rows, given)
        filter.tried = filter.tried if seen is None else (seen, *filter.tried[: _KINDS - 1])


def try_shapes(filter: AnyFilter, state: TensorGroup, y: Tensor, inputs: Inputs) -> None:
    """The first half of the trial: shapes, layers and detours around autograd."""
    if transformed():
        return
    view, width = filter.model.view, y.shape[-1]
    held = [*state.tensors(), y, *inputs.values(), *filter.parameters(), *filter.buffers()]
    if filter.needs_slopes:
        check_shapes(view, held[0], inputs, width, gradients=True)
    gradients = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in held)
    check_shapes(
        view, held[0], inputs, width, jacobians=filter.needs_jacobians, gradients=gradients
    )


def try_values(filter: AnyFilter, state: TensorGroup, rows: Rows, given: Inputs) -> None:
    """The second half: what the parts make of these rows, called as this filter calls them."""
    if not readable(rows.y):
        return
    view, first = filter.model.view, rows[0]
    with torch.no_grad():
        trial = Trial(state.tensors()[0], rows.inputs, given, first.y.shape[-1], rows.counted)
        for stage in view.stages:
            audit_mean(stage.noise, trial, jacobian=filter.needs_jacobians)
    usage = rehearse(filter, state, first.y, first.inputs)
    audit_values(trial, usage)
    twice = _differentiated_twice(filter, usage) if torch.is_grad_enabled() else ()
    flaws = (missing_curvature(part, trial) for part in twice)
    view.audited[_kind(filter, state)] = next((found for found in flaws if found), None)


def has_passed(filter: AnyFilter, state: TensorGroup) -> bool:
    return _kind(filter, state) in filter.model.view.audited


def flaw(filter: AnyFilter, state: TensorGroup) -> str | None:
    """What the trial found to bar the gradient of such a call."""
    return filter.model.view.audited.get(_kind(filter, state))


def _kind(filter: AnyFilter, state: TensorGroup) -> Hashable:
    """What a trial's findings depend on, other than the model and the data."""
    shape = state.tensors()[0].shape
    return type(filter).__name__, filter.needs_jacobians, shape, torch.is_grad_enabled()


def _differentiated_twice(filter: AnyFilter, usage: Usage) -> Iterator[Map]:
    """The functions whose second derivatives the gradient of a call needs."""
    view = filter.model.view
    for stage in view.stages:
        if stage.function in usage.linearised:
            yield stage.function
        if stage.noise in usage.linearised and filter.needs_jacobians:
            yield noise_mean(stage.noise)
    if filter.needs_slopes:
        yield squared(view.observation.function)


def _what_is_seen(route: compiler.Route, rows: Rows, given: Inputs) -> int | None:
    """What a trial call would see. If it has passed once, it need not be made again."""
    if route.reason:
        return None
    # Whether an input survives being cast down is a matter of its size.
    wide = (u for u in given.values() if u.is_floating_point() and u.itemsize > rows.y.itemsize)
    orders = [math.frexp(u.detach().nan_to_num(0, 0, 0).abs().max())[1] // 4 for u in wide]
    sizes = len(rows.y), rows.y.shape[-1], rows.y.dtype, torch.is_grad_enabled()
    return hash((route.key, *route.numbers, *sizes, *orders))
