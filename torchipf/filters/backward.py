"""Watching the backward pass of a filter that takes Jacobians, from outside its rows."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchipf.checks.arguments import Rows
from torchipf.checks.probe import attempt, neutral_count
from torchipf.model.curvature import singular_row
from torchipf.model.derivatives import leaves
from torchipf.model.functions import Map
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import TensorGroup
from torchipf.results import FilterResult
from torchipf.runtime import internals
from torchipf.runtime.modes import has_storage

# The most entries of Jacobians that the search for a cause holds at once.
_ENTRIES = 2**20


@dataclass(eq=False)
class Call:
    """What a call went through: its rows, the state before them, and its means (batch, time, n)."""

    rows: Rows
    start: TensorGroup
    means: Tensor

    def states_before(self) -> Tensor:
        first = self.start.tensors()[0].detach()
        first = first.reshape(len(first), -1, first.shape[-1])[:, :1]
        return torch.cat([first, self.means[:, :-1]], 1)


def guard(model: StateSpaceModel, result: FilterResult, call: Call, flaw: str | None) -> None:
    """Have a backward pass through the result raise a known `flaw`, and explain a NaN."""

    def entered(_: Any) -> None:
        if flaw is not None:
            raise RuntimeError(flaw)
        if not internals.CAN_FOLLOW_BACKWARD:
            return
        task = internals.backward_pass_number()
        if model in _PASSES and _PASSES[model].task != task:
            _PASSES.pop(model).release()  # An error cut that pass short.
        if model not in _PASSES:
            _PASSES[model] = _Pass(model, task, call)
        _PASSES[model].add(call)

    outputs = [*vars(result).values(), *result.state.tensors()]
    for node in {output.grad_fn for output in outputs if isinstance(output, Tensor)}:
        if node is not None:
            node.register_prehook(entered)


class _Pass:
    """One backward pass through any number of calls. It notes the gradients that leave them."""

    def __init__(self, model: StateSpaceModel, task: int, call: Call) -> None:
        self.model, self.task = model, task
        self._calls: dict[Call, None] = {}
        self._hooks: dict[int, Any] = {}
        self._sums: list[Tensor] = []
        self._watch(*model.parameters(), *model.buffers(), *_closed_over(model, call))
        internals.after_backward_pass(self._finish)

    def add(self, call: Call) -> None:
        if call not in self._calls:
            self._calls[call] = None
            self._watch(call.rows.y, *call.rows.inputs.values(), call.start.tensors()[0])

    def release(self) -> None:
        for hook in self._hooks.values():
            hook.remove()

    def _watch(self, *tensors: Tensor) -> None:
        for tensor in tensors:
            if tensor.requires_grad and id(tensor) not in self._hooks:
                self._hooks[id(tensor)] = tensor.register_hook(self._note)

    def _note(self, gradient: Tensor | None) -> None:
        # Batched gradients, as in a vectorised Jacobian, have no values to read.
        if gradient is not None and has_storage(gradient):
            self._sums.append(gradient.detach().sum())

    def _finish(self) -> None:
        self.release()
        _PASSES.pop(self.model, None)
        if all(total.isfinite() for total in self._sums):
            return
        for call in self._calls:
            if cause := _cause(self.model, call):
                warnings.warn(cause, RuntimeWarning, stacklevel=2)
                return


_PASSES: WeakKeyDictionary[StateSpaceModel, _Pass] = WeakKeyDictionary()


def _closed_over(model: StateSpaceModel, call: Call) -> Iterator[Tensor]:
    """The tensors that the parts' gradients reach, of which the model need not know."""
    size, width = model.state_size, call.rows.y.shape[-1]
    x = call.means[0, 0].expand(neutral_count(size, width), -1)
    inputs = {key: value[0, :1].detach() for key, value in call.rows.inputs.items()}
    with torch.enable_grad():
        values = [attempt(part, x, inputs) for part in model.view.parts]
    return (leaf for value in values if value is not None for leaf in leaves(value))


@torch.enable_grad()
def _cause(model: StateSpaceModel, call: Call) -> str | None:
    """Go over the states at which the call linearised, in search of a singular curvature."""
    size, width = model.state_size, call.rows.y.shape[-1]
    states, length = call.states_before().flatten(0, 1), max(8, _ENTRIES // (size * (size + width)))
    flat = {key: value.detach().flatten(0, 1) for key, value in call.rows.inputs.items()}
    for first in range(0, len(states), length):
        x = states[first : first + length]
        inputs = {key: value[first : first + length] for key, value in flat.items()}
        f, noise = model.view.dynamics.around(x, inputs, size)
        predicted = model.view.space.project(noise.add_mean(f(x, inputs))).detach()
        h, _ = model.view.observation.around(predicted, inputs, width)
        for part, at, count in ((f, x, size), (h, predicted, width)):
            if (row := singular_row(part, at, inputs, count)) is not None:
                return _explain(part, *divmod(first + row, len(call.rows)))
    return None


def _explain(part: Map, sequence: int, step: int) -> str:
    return (
        f"the gradient is not finite, because {part.name} has no finite second derivative at the "
        f"state of sequence {sequence}, step {step}, as a norm or a power has none at 0. Smooth "
        "it, as in (v.square().sum(-1) + 1e-12).sqrt(), start away from that point, or use UKFBank"
    )
