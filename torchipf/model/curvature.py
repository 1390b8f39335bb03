"""Whether autograd can differentiate a part's Jacobian, as the gradient of an EKF requires."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from torchipf.checks.probe import Trial, reach, scattered, spread_out
from torchipf.model.functions import Map, NoiseSource, Part
from torchipf.model.tensors import Inputs
from torchipf.runtime import internals
from torchipf.runtime.observer import Observer

_REWRITE = "Write it with plain torch operations, or use UKFBank, which needs no second derivative"


def missing_curvature(part: Map, trial: Trial) -> str | None:
    """Why the gradient through a part's Jacobian would fail or be wrong, if it would."""
    x, inputs = next(trial.cases(part))
    inputs = {k: u.clone().requires_grad_(trial.inputs[k].requires_grad) for k, u in inputs.items()}
    drops = _autograd_drops if part.jacobian is None else _supplied_drops
    try:
        # A kink between two nearby states looks like curvature, but hardly does so twice.
        if not (drops(part, x, inputs) and drops(part, scattered(x), inputs)):
            return None
    except _NoDerivative as error:
        return f"{part.name} has no second derivative in torch ({error}). {_REWRITE}"
    except Exception:  # A trial's states are made up, and may lie outside the part's domain.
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

    # A Jacobian may be approximate, so it answers only for what it reads and its function bends by.
    read = {_key(get_gradient_edge(tensor)) for tensor in observer.tracked}
    cut = read - set(map(_key, _graph(total, since, x)[1]))
    lost = [edge for edge in _graph(part(x, inputs), since, x)[1] if _key(edge) in cut]
    if not lost:
        return False

    def gradients(distance: float) -> list[Tensor]:
        return _gradients(_mixture(part(x + distance * direction, inputs)), lost)

    return any(_contradicted([x.new_zeros(())] * len(lost), gradients, x))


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
    """A way to move each state, far enough for a small share of it to show in its type."""
    length = reach(x).abs().maximum(x.abs() * torch.finfo(x.dtype).eps ** (1 / 3))
    return (length * (spread_out(x).flip(0) + 1 / 2)).detach()


def _mixture(values: Tensor) -> Tensor:
    """One number for each row of (rows, d), in which no column cancels another."""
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


def singular_row(part: Map, x: Tensor, inputs: Inputs, size: int) -> int | None:
    """The first of the states (rows, n) with a finite Jacobian whose own slope is not finite."""
    with suppress(RuntimeError):
        x = x.detach().requires_grad_()
        value, jacobian = part.linearise(x, inputs, size)
        (curvature,) = _gradients(jacobian, [x])
        sound = (value.sum(-1) + jacobian.sum((-2, -1))).isfinite()
        rows = (sound & ~curvature.sum(-1).isfinite()).nonzero()
        return int(rows[0]) if len(rows) else None
    return None
