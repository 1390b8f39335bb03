"""Putting a native kernel behind a torch function, as a `torch.library` operator."""

import functools
import math
import struct
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchipf.linalg.native.library import Library

F = TypeVar("F", bound=Callable[..., Any])
Shape = tuple[int, ...]

_NAMESPACE = torch.library.Library("torchipf", "FRAGMENT")
_DTYPES = {torch.float32: "float32", torch.float64: "float64"}
# A lane for each member pays only while a block's matrices stay in the cache; then BLAS wins.
_LARGEST_MEMBER = 40_000
# Waking a second thread costs about as much as this many entries take to process.
_WORTH_THREADS = 8_192


def accelerated(
    library: Library,
    ranks: Sequence[int],
    outputs: Callable[..., Sequence[Shape]],
    *,
    backward: bool = True,
) -> Callable[[F], F]:
    """Run the decorated function by the kernel of the same name, wherever that can serve.

    The function remains the definition. It runs on every other device, under `torch.func` and
    forward-mode transforms, and for second derivatives.

    Args:
        library: where the kernel is.
        ranks: for each tensor argument, how many last dimensions one member has. The first tensor
            has all the leading dimensions, and the others broadcast to it. Up to two numbers may
            follow the tensors.
        outputs: one member's output shapes, from its input shapes.
        backward: whether the library also has the kernel `<name>_backward`.
    """

    def decorate(reference: F) -> F:
        operator = _Operator(reference, library, ranks, outputs, backward)
        count, name = len(ranks), reference.__name__
        registered = getattr(torch.ops.torchipf, name).default

        @torch.compiler.assume_constant_result
        def available() -> bool:
            return library.kernels is not None

        @functools.wraps(reference)
        def function(*args: Any) -> Any:
            tensors = args[:count]
            if not (Library.enabled and _suitable(tensors, ranks) and available()):
                return reference(*args)
            if torch.compiler.is_compiling():
                return registered(*args)
            # Eagerly, the dispatcher would cost more than many a kernel does.
            if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
                return _Recorded.apply(operator, *args)
            return operator.forward(*args)

        return cast(F, function)

    return decorate


def _suitable(tensors: Sequence[Tensor], ranks: Sequence[int]) -> bool:
    first = tensors[0]
    dtype = first.dtype
    for tensor, rank in zip(tensors, ranks, strict=True):
        if type(tensor) not in (Tensor, torch.nn.Parameter) or not tensor.is_cpu:
            return False
        if tensor.dtype != dtype or (
            rank == 2 and tensor.shape[-1] * tensor.shape[-2] > _LARGEST_MEMBER
        ):
            return False
    return (
        dtype in _DTYPES
        and forward_ad._current_level < 0
        and not torch._C._are_functorch_transforms_active()
    )


class _Layout:
    """Everything about a call that follows from its shapes, worked out once."""

    def __init__(self, operator: "_Operator", shapes: Sequence[Shape]) -> None:
        pairs = zip(shapes, operator.ranks, strict=True)
        cores = [tuple(shape[len(shape) - rank :]) for shape, rank in pairs]
        batch = tuple(shapes[0][: len(shapes[0]) - len(cores[0])])
        results = operator.outputs(*cores)
        self.members = math.prod(batch)
        self.inputs = [batch + core for core in cores]
        self.outputs = [batch + core for core in results]
        self.cores, self.results = cores, results
        self.shapes = shapes

    @functools.cached_property
    def plan(self) -> tuple[list[Shape | None], list[tuple[int, int, int]], int]:
        """What each input must be expanded to; each operand's stride, rows, columns; the work."""
        expansions, geometry = [], []
        for shape, core, full in zip(self.shapes, self.cores, self.inputs, strict=True):
            shared = math.prod(shape) == math.prod(core)
            expansions.append(None if shared or shape == full else full)
            geometry.append((0 if shared else math.prod(core), *(1, 1, *core)[-2:]))
        geometry += [(math.prod(core), *(1, 1, *core)[-2:]) for core in self.results]
        return expansions, geometry, self.members * sum(r * c for _, r, c in geometry)


class _Operator:
    """One kernel and its gradient, registered as `torch.ops.torchipf.<name>`."""

    def __init__(
        self,
        reference: Callable[..., Any],
        library: Library,
        ranks: Sequence[int],
        outputs: Callable[..., Sequence[Shape]],
        has_backward: bool,
    ) -> None:
        self.reference, self.library, self.ranks, self.outputs = reference, library, ranks, outputs
        self.name, self.has_backward = reference.__name__, has_backward
        self.layout = functools.lru_cache(64)(functools.partial(_Layout, self))
        self._register()

    def _register(self) -> None:
        name, count = self.name, len(self.ranks)

        def shaped(*args: Any) -> Any:
            layout = _Layout(self, [tensor.shape for tensor in args[:count]])
            return _unwrapped([args[0].new_empty(shape) for shape in layout.outputs])

        def shaped_gradients(tensors: list[Tensor], *_: Any) -> list[Tensor]:
            return [tensor.new_empty(tensor.shape) for tensor in tensors]

        def all_gradients(tensors: list[Tensor], upstream: Any, scalars: list[float]) -> Any:
            return self.gradients(tensors, upstream, scalars, [True] * count)

        def compiled_backward(ctx: Any, *upstream: Tensor) -> Any:
            tensors = list(ctx.saved_tensors)
            if self.has_backward:
                operator = getattr(torch.ops.torchipf, f"{name}_backward")
                found = operator(tensors, list(upstream), list(ctx.scalars))
            else:
                found = self.reference_gradients(tensors, upstream, ctx.scalars)
            return *found, *[None] * len(ctx.scalars)

        def save(ctx: Any, inputs: Any, output: Any) -> None:
            ctx.save_for_backward(*inputs[:count])
            ctx.scalars = inputs[count:]

        schemas = {
            name: (
                torch.library.infer_schema(self.reference, mutates_args=()),
                self.forward,
                shaped,
            ),
            f"{name}_backward": (
                "(Tensor[] tensors, Tensor?[] upstream, float[] scalars) -> Tensor[]",
                all_gradients,
                shaped_gradients,
            ),
        }
        for each, (schema, kernel, fake) in list(schemas.items())[: 1 + self.has_backward]:
            _NAMESPACE.define(each + schema)
            _NAMESPACE.impl(each, kernel, "CPU")
            torch.library.register_fake(f"torchipf::{each}", fake, lib=_NAMESPACE)
        torch.library.register_autograd(
            f"torchipf::{name}", compiled_backward, setup_context=save, lib=_NAMESPACE
        )

    def forward(self, *args: Any) -> Any:
        tensors, scalars = args[: len(self.ranks)], args[len(self.ranks) :]
        layout = self.layout(tuple([tensor.shape for tensor in tensors]))
        results = [tensors[0].new_empty(shape) for shape in layout.outputs]
        self._launch(self.name, layout, tensors, results, scalars)
        return _unwrapped(results)

    def gradients(
        self,
        tensors: Sequence[Tensor],
        upstream: Sequence[Tensor | None],
        scalars: Sequence[float],
        needed: Sequence[bool],
    ) -> list[Tensor | None]:
        layout = self.layout(tuple([tensor.shape for tensor in tensors]))
        upstream = [None if each is None else each.contiguous() for each in upstream]
        found = [
            tensors[0].new_empty(shape) if need else None
            for shape, need in zip(layout.inputs, needed, strict=False)
        ]
        self._launch(f"{self.name}_backward", layout, tensors, [*upstream, *found], scalars)
        return [
            None if each is None else each.sum_to_size(tensor.shape)
            for each, tensor in zip(found, tensors, strict=True)
        ]

    def reference_gradients(
        self, tensors: Sequence[Tensor], upstream: Sequence[Tensor | None], scalars: Sequence[float]
    ) -> Sequence[Tensor | None]:
        """The gradients by autograd through the torch function, differentiable in their turn."""
        keep_graph = torch.is_grad_enabled()
        with torch.enable_grad():
            # Fresh views, or an input that derives from another would be counted twice.
            inputs = [
                t.view_as(t) if t.requires_grad else t.detach().requires_grad_() for t in tensors
            ]
            results = self.reference(*inputs, *scalars)
        results = [results] if isinstance(results, Tensor) else results
        used = [pair for pair in zip(results, upstream, strict=True) if pair[1] is not None]
        if not used:
            return [None] * len(inputs)
        outputs, weights = zip(*used, strict=True)
        return torch.autograd.grad(
            outputs, inputs, weights, create_graph=keep_graph, allow_unused=True
        )

    def _launch(
        self,
        name: str,
        layout: _Layout,
        inputs: Sequence[Tensor],
        others: Sequence[Tensor | None],
        scalars: Sequence[float],
    ) -> None:
        """Call a kernel with the `Arguments` of lanes.h."""
        expansions, geometry, work = layout.plan
        operands: list[Tensor | None] = [
            (tensor if shape is None else tensor.expand(shape)).contiguous()
            for tensor, shape in zip(inputs, expansions, strict=True)
        ]
        operands += others
        fields = [layout.members, 1 + (work > _WORTH_THREADS), *(*scalars, 0.0, 0.0)[:2]]
        for operand, sizes in zip(operands, geometry + geometry, strict=False):
            fields += (0 if operand is None else operand.data_ptr(), *sizes)
        kernel = getattr(self.library.kernels, f"{name}_{_DTYPES[inputs[0].dtype]}")
        if kernel(struct.pack(f"2q2d{4 * len(operands)}q", *fields)):
            raise MemoryError(f"{name} could not allocate its scratch space")


class _Recorded(torch.autograd.Function):
    """The eager route into autograd."""

    @staticmethod
    def forward(ctx: Any, operator: _Operator, *args: Any) -> Any:
        count = len(operator.ranks)
        ctx.operator, ctx.scalars = operator, args[count:]
        ctx.save_for_backward(*args[:count])
        ctx.set_materialize_grads(False)
        return operator.forward(*args)

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor | None) -> Any:
        operator, tensors = ctx.operator, ctx.saved_tensors
        # Batched gradients, as in a vectorised Jacobian, have no storage for a kernel to read.
        plain = all(each is None or torch._C._has_storage(each) for each in upstream)
        if operator.has_backward and plain and not torch.is_grad_enabled():
            found = operator.gradients(tensors, upstream, ctx.scalars, ctx.needs_input_grad[1:])
        else:
            found = operator.reference_gradients(tensors, upstream, ctx.scalars)
        return None, *found, *[None] * len(ctx.scalars)


def _unwrapped(results: list[Tensor]) -> Any:
    return results[0] if len(results) == 1 else tuple(results)
