"""Whether the gradient through a Jacobian is sound, as that of an EKF must be.

It needs the second derivatives of the model's functions. Before a call, `missing_curvature` finds
out whether autograd has them. After it, `guard` watches the backward pass.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from torchipf.checks.arguments import Series
from torchipf.checks.probe import (
    Probe,
    attempt,
    first_states,
    neutral_count,
    reach,
    scattered,
    spread_out,
)
from torchipf.model.derivatives import leaves
from torchipf.model.functions import Map, NoiseSource, Part
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import Inputs
from torchipf.results import FilterResult
from torchipf.runtime import internals, trees
from torchipf.runtime.internals import has_storage
from torchipf.runtime.observer import Observer
from torchipf.runtime.trees import TensorGroup

_REWRITE = "Write it with plain torch operations, or use UKFBank, which needs no second derivative"


def missing_curvature(part: Map, probe: Probe) -> str | None:
    """Why the gradient through a part's Jacobian would fail or be wrong, if it would."""
    x, inputs = next(probe.cases(part))
    inputs = {k: u.clone().requires_grad_(probe.inputs[k].requires_grad) for k, u in inputs.items()}
    drops = _autograd_drops if part.jacobian is None else _supplied_drops
    try:
        # A kink between two nearby states looks like curvature, but hardly does so twice.
        if not (drops(part, x, inputs) and drops(part, scattered(x), inputs)):
            return None
    except _NoDerivative as error:
        return f"{part.name} has no second derivative in torch ({error}). {_REWRITE}"
    except Exception:  # The states are made up, and may lie outside the part's domain.
        return None
    if part.jacobian is not None:
        return (
            f"{part.jacobian.name} leaves the autograd graph, so the gradient would miss how it "
            "changes. Compute it with torch operations, without detach, item or no_grad"
        )
    return (
        f"the Jacobian of {part.name} leaves the autograd graph, so the gradient would miss how it "
        f"changes: the backward of a custom autograd.Function is not differentiable. {_REWRITE}"
    )


def noise_mean(noise: NoiseSource) -> Map:
    """A noise's mean as a function in its own right."""
    return _in_place_of(noise, lambda x, /, **inputs: noise.mean(x, inputs, None) + 0 * x[..., :1])


def squared(part: Map) -> Map:
    """A function's square. As in a density, what autograd passes back through it then varies."""
    return _in_place_of(part, lambda x, /, **inputs: part(x, inputs).square())


def _in_place_of(part: Part, function: Callable[..., Tensor]) -> Map:
    substitute = Map(part.name, function)
    substitute.named, substitute.takes_all = part.named, part.takes_all
    return substitute


class _NoDerivative(Exception):
    """torch refused to differentiate a Jacobian."""


def _autograd_drops(part: Map, x: Tensor, inputs: Inputs) -> bool:
    """Compare ∇(v·∇ₓg) with the change of ∇g along v, for a mixture g of the outputs.

    The two are equal for every source of gradients, and only x has to move.
    """
    x, direction, since = x.detach().requires_grad_(), _direction(x), internals.next_node_number()
    total = _mixture(part(x, inputs))
    nodes, sources = _graph(total, since, x)
    (slope,) = torch.autograd.grad(total.sum(), x, create_graph=True)
    curvature = _second(slope * direction, [x, *sources])
    if not any(map(_is_custom, nodes)):
        return False

    def gradients(distance: float) -> list[Tensor]:
        moved = (x + distance * direction).detach().requires_grad_()
        return _gradients(_mixture(part(moved, inputs)), [moved, *sources])

    return any(_contradicted(curvature, gradients, x))


def _supplied_drops(part: Map, x: Tensor, inputs: Inputs) -> bool:
    """Whether a supplied Jacobian has lost its path to the state, or to a tensor that it reads."""
    supplied, direction = part.jacobian, _direction(x)
    assert supplied is not None

    def mixtures(at: Tensor) -> Tensor:
        matrix = supplied.call(at.clone(), inputs)
        return _mixture(matrix.expand(len(x), -1, -1).flatten(1))

    x, since = x.detach().requires_grad_(), internals.next_node_number()
    with Observer() as observer:
        total = mixtures(x)
    along = (_second(total, [x])[0] * direction).sum(-1)
    if any(_contradicted([along], lambda step: [mixtures(x + step * direction).detach()], x)):
        return True

    # A Jacobian may be approximate, so only what it reads and the curvature depends on counts.
    read = {_key(get_gradient_edge(tensor)) for tensor in observer.tracked}
    cut = read - set(map(_key, _graph(total, since, x)[1]))
    detached = [edge for edge in _graph(part(x, inputs), since, x)[1] if _key(edge) in cut]
    if not detached:
        return False

    def gradients(distance: float) -> list[Tensor]:
        return _gradients(_mixture(part(x + distance * direction, inputs)), detached)

    return any(_contradicted([x.new_zeros(())] * len(detached), gradients, x))


def _contradicted(
    claims: Sequence[Tensor], function: Callable[[float], list[Tensor]], like: Tensor
) -> Iterator[bool]:
    """For each claimed derivative at 0, whether the differences on both sides agree on another."""
    eps = torch.finfo(like.dtype).eps
    step = max(4 * eps ** (1 / 3), 1e-3)  # A float64 model may well compute in float32.
    for claim, *values in zip(claims, function(-step), function(0), function(step), strict=True):
        before, at, after = values
        left, right = (at - before) / step, (after - at) / step
        doubt = 10 * (left - right).norm() + 32 * eps * at.norm() / step + claim.norm() / 20
        yield bool(((left + right) / 2 - claim).norm() > doubt)


def _direction(x: Tensor) -> Tensor:
    """A way to move each state, far enough for a small fraction of it to show."""
    length = reach(x).abs().maximum(x.abs() * torch.finfo(x.dtype).eps ** (1 / 3))
    return (length * (spread_out(x).flip(0) + 1 / 2)).detach()


def _mixture(values: Tensor) -> Tensor:
    """One number for each of the values (batch, d), in which no column cancels another."""
    return values @ (1 + spread_out(values[0]))


def _gradients(values: Tensor, sources: Sequence[Any]) -> list[Tensor]:
    """The gradients of the sum of the values, which are zero where there is no path."""
    found: Sequence[Tensor | None] = [None] * len(sources)
    if values.requires_grad:
        found = torch.autograd.grad(values.sum(), sources, retain_graph=True, allow_unused=True)
    return [values.new_zeros(()) if gradient is None else gradient for gradient in found]


def _second(slopes: Tensor, sources: Sequence[Any]) -> list[Tensor]:
    try:
        return _gradients(slopes, sources)
    except RuntimeError as error:
        raise _NoDerivative(str(error).splitlines()[0].rstrip(".")) from None


def _graph(value: Tensor, since: int, x: Tensor) -> tuple[set[Any], list[GradientEdge]]:
    """A value's operations from number `since` on, and the edges to older tensors but x."""
    nodes, sources = set(), {}
    pending: list[Any] = [(value.grad_fn, 0)]
    while pending:
        node, number = pending.pop()
        if node is None or node in nodes or getattr(node, "variable", None) is x:
            continue
        if hasattr(node, "variable") or internals.node_number(node) < since:
            sources[node, number] = GradientEdge(node, number)
        else:
            nodes.add(node)
            pending.extend(node.next_functions)
    return nodes, list(sources.values())


def _key(edge: GradientEdge) -> tuple[Any, int]:
    return edge.node, edge.output_nr


def _is_custom(node: Any) -> bool:
    """Whether a node's backward is the user's. torch's and ours are right, or else they raise."""
    function = internals.custom_function(node)
    return function is not None and not function.__module__.startswith("torchipf.")


def _first_singular(part: Map, x: Tensor, inputs: Inputs, size: int) -> int | None:
    """The first of the states (batch, n) with a finite Jacobian whose own slope is not finite."""
    with suppress(RuntimeError):
        x = x.detach().requires_grad_()
        value, jacobian = part.linearise(x, inputs, size)
        (curvature,) = _gradients(jacobian, [x])
        sound = (value.sum(-1) + jacobian.sum((-2, -1))).isfinite()
        found = (sound & ~curvature.sum(-1).isfinite()).nonzero()
        return int(found[0]) if len(found) else None
    return None


# The most entries of Jacobians that the search for a cause holds at once.
_ENTRIES = 2**20


@dataclass(eq=False)
class GuardedCall:
    """What a call went through: its data, the state before it, and its means (batch, time, n)."""

    series: Series
    start: TensorGroup
    means: Tensor

    def states_before(self) -> Tensor:
        first = first_states(self.start.tensors()[0]).unsqueeze(1)
        return torch.cat([first, self.means[:, :-1]], 1)


def guard(
    model: StateSpaceModel, result: FilterResult, call: GuardedCall, flaw: str | None
) -> None:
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

    for node in {output.grad_fn for output in trees.flatten(result)[0]}:
        if node is not None:
            node.register_prehook(entered)


class _Pass:
    """One backward pass through any number of calls. It notes the gradients that leave them."""

    def __init__(self, model: StateSpaceModel, task: int, call: GuardedCall) -> None:
        self.model, self.task = model, task
        self._calls: dict[GuardedCall, None] = {}
        self._hooks: dict[int, Any] = {}
        self._sums: list[Tensor] = []
        self._watch(*model.parameters(), *model.buffers(), *_closed_over(model, call))
        internals.after_backward_pass(self._finish)

    def add(self, call: GuardedCall) -> None:
        if call not in self._calls:
            self._calls[call] = None
            self._watch(call.series.y, *call.series.inputs.values(), call.start.tensors()[0])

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


def _closed_over(model: StateSpaceModel, call: GuardedCall) -> Iterator[Tensor]:
    """The tensors that the parts' gradients reach, of which the model need not know."""
    size, width = model.state_size, call.series.y.shape[-1]
    x = call.means[0, 0].expand(neutral_count(size, width), -1)
    inputs = {key: value[0, :1].detach() for key, value in call.series.inputs.items()}
    with torch.enable_grad():
        values = [attempt(part, x, inputs) for part in model.view.parts]
    return (leaf for value in values if value is not None for leaf in leaves(value))


@torch.enable_grad()
def _cause(model: StateSpaceModel, call: GuardedCall) -> str | None:
    """Go over the states at which the call linearised, in search of a singular curvature."""
    size, width = model.state_size, call.series.y.shape[-1]
    states, length = call.states_before().flatten(0, 1), max(8, _ENTRIES // (size * (size + width)))
    flat = {key: value.detach().flatten(0, 1) for key, value in call.series.inputs.items()}
    for first in range(0, len(states), length):
        x = states[first : first + length]
        inputs = {key: value[first : first + length] for key, value in flat.items()}
        f, noise = model.view.dynamics.around(x, inputs, size)
        predicted = model.view.space.project(noise.add_mean(f(x, inputs))).detach()
        h, _ = model.view.observation.around(predicted, inputs, width)
        for part, at, count in ((f, x, size), (h, predicted, width)):
            if (index := _first_singular(part, at, inputs, count)) is not None:
                return _explain(part, *divmod(first + index, len(call.series)))
    return None


def _explain(part: Map, sequence: int, step: int) -> str:
    return (
        f"the gradient is not finite, because {part.name} has no finite second derivative at the "
        f"state of sequence {sequence}, step {step}, as a norm or a power has none at 0. Smooth "
        "it, as in (v.square().sum(-1) + 1e-12).sqrt(), start away from that point, or use UKFBank"
    )
