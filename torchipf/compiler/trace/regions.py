"""What a step tells the tracer. On real tensors these do nothing but call the function."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

from torch import Tensor

from torchipf.compiler.ir import adjoint, loops, matrices
from torchipf.compiler.ir.values import Value
from torchipf.compiler.trace.algebra import on_matrices
from torchipf.compiler.trace.symbolic import Symbolic, value_of
from torchipf.runtime import trees
from torchipf.runtime.modes import is_traced

F = TypeVar("F", bound=Callable[..., Any])
R = TypeVar("R")


def mapped(function: Callable[..., R], like: Tensor, *members: Any) -> R:
    """function(*members), which treats each of the states `like` (..., n) on its own.

    Every tensor of the members and of the result has those leading dimensions. The tracer then
    sees the function once, for one member, and compiles it as the body of a loop.
    """
    if not is_traced(like) or like.shape[:-1].numel() == 1:
        return function(*members)
    leading, (tensors, form) = like.shape[:-1], trees.flatten(members)
    rank, found = len(leading), list[Any]()

    def body(*items: Value) -> list[Value]:
        pairs = zip(items, tensors, strict=True)
        given = [Symbolic(item.reshape(*[1] * rank, *item.shape), x.dtype) for item, x in pairs]
        found.extend(trees.flatten(function(*trees.unflatten(form, given))))
        return [value_of(x).reshape(*x.shape[rank:]) for x in found[0]]

    whole = [value_of(x).expand((*leading, *x.shape[rank:])) for x in tensors]
    stacks = loops.each(body, *[v.reshape(math.prod(leading), *v.shape[rank:]) for v in whole])
    pairs = zip(stacks, found[0], strict=True)
    return cast(
        R,
        trees.unflatten(
            found[1], [Symbolic(v.reshape(*leading, *v.shape[1:]), x.dtype) for v, x in pairs]
        ),
    )


def value_and_jacobian(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """Of traced states x (..., n). The graph's own reverse mode stands in for autograd."""
    if x.shape[:-1].numel() > 1:
        return mapped(lambda one: value_and_jacobian(function, one), x, x)
    ones = x.shape[:-1]

    def flat(point: Value) -> Value:
        return value_of(function(Symbolic(point.reshape(*x.shape), x.dtype))).reshape(-1)

    value, jacobian = adjoint.value_and_jacobian(flat, value_of(x).reshape(-1))
    return Symbolic(value.reshape(*ones, -1), x.dtype), Symbolic(
        jacobian.reshape(*ones, *jacobian.shape), x.dtype
    )


def degree(function: Callable[[Tensor], Tensor], x: Tensor) -> int:
    """0 if the function of a traced x is constant, 1 if it is affine, and 2 if that is not sure."""
    return adjoint.degree(lambda v: value_of(function(Symbolic(v, x.dtype))), value_of(x))


def primitive(ranks: Sequence[int]) -> Callable[[F], F]:
    """Trace a function of matrices as the one of the same name that the graph has built in."""

    def decorate(reference: F) -> F:
        built_in = getattr(matrices, reference.__name__)

        @functools.wraps(reference)
        def function(*tensors: Tensor) -> Tensor:
            if not any(map(is_traced, tensors)):
                return reference(*tensors)
            given = ranks[: len(tensors)]
            return on_matrices(lambda *values: [built_in(*values)], given, *tensors)[0]

        return cast(F, function)

    return decorate
