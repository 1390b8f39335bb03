"""Putting a native kernel behind a torch function, as a `torch.library` operator."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchipf.linalg.native.launch import Kernel, Outputs, unwrapped
from torchipf.linalg.native.library import Library

F = TypeVar("F", bound=Callable[..., Any])

_NAMESPACE = torch.library.Library("torchipf", "FRAGMENT")


def accelerated(
    library: Library,
    inputs: str,
    outputs: Outputs,
    *,
    backward: bool = True,
    keep: int | None = None,
) -> Callable[[F], F]:
    """Run the decorated function by the kernel of the same name, wherever that can serve.

    The function remains the definition. It runs on every other device, under `torch.func` and
    forward-mode transforms, and for second derivatives.

    Args:
        library: where the kernel is.
        inputs: one member's shape in each tensor argument, as "kn ?n -". Equal letters are equal
            sizes, ? is 1 or the next size, and - is a number. The first tensor has all the leading
            dimensions, and the others broadcast to it. Up to two floats may follow the tensors.
        outputs: one member's output shapes, from its input shapes.
        backward: whether the library has the kernel `<name>_backward`. If not, the function itself
            runs whenever gradients are wanted.
        keep: the index of an output that the backward kernel reads.
    """

    def decorate(reference: F) -> F:
        kept = slice(0) if keep is None else slice(keep, keep + 1)
        kernel = Kernel(library, reference.__name__, inputs, outputs, kept)
        operator = _register(kernel, reference, backward)
        count = len(kernel.ranks)

        def built() -> bool:
            return library.kernels is not None

        # What `torch.compiler.assume_constant_result` does, without a second of importing Dynamo.
        vars(built)["_dynamo_marked_constant"] = True

        @functools.wraps(reference)
        def function(*args: Any) -> Any:
            if (
                not Library.enabled
                or forward_ad._current_level >= 0
                or torch._C._are_functorch_transforms_active()
            ):
                return reference(*args)
            tensors = args[:count]
            if torch.compiler.is_compiling():
                recording = torch.is_grad_enabled() and any(t.requires_grad for t in tensors)
                usable = (backward or not recording) and kernel.serves(tensors) and built()
                return operator(*args) if usable else reference(*args)
            # Eagerly, the dispatcher would cost more than many a kernel does.
            # torch.compile cannot take `_is_tracing`, so it is asked only here.
            launch = None if torch._C._is_tracing() else kernel.launch_for(tensors)
            if launch is None:
                return reference(*args)
            if launch.requires_grad and torch.is_grad_enabled():
                return _record(launch, reference, *args) if backward else reference(*args)
            return launch.forward(tensors, args[count:])

        return cast(F, function)

    return decorate


def _register(kernel: Kernel, reference: Callable[..., Any], backward: bool) -> Any:
    """Define `torch.ops.torchipf.<name>`, which is how the kernel enters a compiled graph."""
    name, count = kernel.name, len(kernel.ranks)

    def define(name: str, schema: str, real: Callable[..., Any], fake: Callable[..., Any]) -> Any:
        _NAMESPACE.define(name + schema)
        _NAMESPACE.impl(name, real, "CPU")
        torch.library.register_fake(f"torchipf::{name}", fake, lib=_NAMESPACE)
        return getattr(torch.ops.torchipf, name).default

    def forward(*args: Any) -> Any:
        return kernel.launch(args[:count]).forward(args[:count], args[count:])

    def shaped(*args: Any) -> Any:
        batch, _, results = kernel.split([tensor.shape for tensor in args[:count]])
        return unwrapped([args[0].new_empty(batch + core) for core in results])

    operator = define(name, torch.library.infer_schema(reference, mutates_args=()), forward, shaped)
    if not backward:
        return operator

    def all_gradients(tensors: list[Tensor], upstream: Any, scalars: list[float]) -> Any:
        return kernel.launch(tensors[:count]).backward(tensors, upstream, scalars, [True] * count)

    gradients = define(
        f"{name}_backward",
        "(Tensor[] tensors, Tensor?[] upstream, float[] scalars) -> Tensor[]",
        all_gradients,
        lambda tensors, *_: [tensor.new_empty(tensor.shape) for tensor in tensors[:count]],
    )

    def save(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(*inputs[:count], *_wrapped(output)[kernel.kept])
        ctx.scalars = list(inputs[count:])

    def pull_back(ctx: Any, *upstream: Tensor) -> Any:
        found = gradients(list(ctx.saved_tensors), list(upstream), ctx.scalars)
        return *found, *[None] * len(ctx.scalars)

    torch.library.register_autograd(operator, pull_back, setup_context=save, lib=_NAMESPACE)
    return operator


class _Recorded(torch.autograd.Function):
    """The eager route into autograd."""

    @staticmethod
    def forward(ctx: Any, launch: Any, reference: Callable[..., Any], *args: Any) -> Any:
        tensors, ctx.scalars = args[: len(launch.inputs)], args[len(launch.inputs) :]
        ctx.launch, ctx.reference = launch, reference
        results = launch.forward(tensors, ctx.scalars)
        ctx.save_for_backward(*tensors, *_wrapped(results)[launch.kept])
        ctx.set_materialize_grads(False)
        return results

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor | None) -> Any:
        tensors = ctx.saved_tensors
        # Batched gradients, as in a vectorised Jacobian, have no storage for a kernel to read.
        stored = all(each is None or torch._C._has_storage(each) for each in upstream)
        if stored and not torch.is_grad_enabled():
            found = ctx.launch.backward(tensors, upstream, ctx.scalars, ctx.needs_input_grad[2:])
        else:
            found = _by_autograd(
                ctx.reference, tensors[: len(ctx.launch.inputs)], upstream, ctx.scalars
            )
        return None, None, *found, *[None] * len(ctx.scalars)


# `Function.apply` first prepares for torch.func, which never gets this far.
_record = super(torch.autograd.Function, _Recorded).apply


def _wrapped(results: Any) -> Sequence[Tensor]:
    return [results] if isinstance(results, Tensor) else results


def _by_autograd(
    reference: Callable[..., Any],
    tensors: Sequence[Tensor],
    upstream: Sequence[Tensor | None],
    scalars: Sequence[float],
) -> Sequence[Tensor | None]:
    """The gradients through the torch function, differentiable in their turn."""
    keep_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Fresh views, or an input that derives from another would be counted twice.
        inputs = [t.view_as(t) if t.requires_grad else t.detach().requires_grad_() for t in tensors]
        results = reference(*inputs, *scalars)
    used = [pair for pair in zip(_wrapped(results), upstream, strict=True) if pair[1] is not None]
    if not used:
        return [None] * len(inputs)
    outputs, weights = zip(*used, strict=True)
    return torch.autograd.grad(outputs, inputs, weights, create_graph=keep_graph, allow_unused=True)
