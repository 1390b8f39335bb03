"""A tensor without values. An operation on it adds to the graph."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchipf.compiler.ir.graph import NotCompilable, graph
from torchipf.compiler.ir.values import Value, lift
from torchipf.runtime.internals import lookup, require
from torchipf.runtime.modes import Traced

_DECOMPOSITIONS = lookup("_decomp.decomposition_table")
_wrapper = lookup("Tensor._make_wrapper_subclass")
require(
    *[f"ops.aten.add.Tensor.{name}" for name in ("_opname", "_overloadname", "_schema.is_mutable")],
    "ops.aten.add.Tensor.decompose",
    "Tag.inplace_view",
    "Tag.nondeterministic_seeded",
)

# By an operator's name, the function that takes its arguments and traces it.
RULES: dict[str, Callable[..., Any]] = {}


class Symbolic(Traced):
    """Its `ids` are a real tensor, so that views share them and writes in place just work.

    The dtype says only whether it holds reals, whole numbers or truth values.
    """

    ids: Tensor
    __torch_function__ = lookup("_C._disabled_torch_function_impl")

    @staticmethod
    def __new__(cls, ids: Tensor | Value, dtype: torch.dtype) -> "Symbolic":
        ids = torch.from_numpy(np.array(ids.ids, order="C")) if isinstance(ids, Value) else ids
        self = _wrapper(cls, ids.shape, ids.stride(), dtype=dtype, device=ids.device)
        self.ids = ids
        return self

    def __init__(self, *_: Any) -> None:
        pass

    def is_zero(self) -> bool:
        return not self.ids.any()

    def __repr__(self) -> str:  # type: ignore[override]
        return f"Symbolic({tuple(self.shape)}, {self.dtype})"

    @classmethod
    def __torch_dispatch__(cls, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        result = interpret(op, args, kwargs or {})
        if torch.is_grad_enabled() or not isinstance(result, Symbolic) or op._schema.is_mutable:
            return result
        return stopped(result)


_STAND_IN: ContextVar[Callable[[Tensor], Tensor] | None] = ContextVar("stand_in", default=None)


@contextmanager
def tracing(stand_in: Callable[[Tensor], Tensor]) -> Iterator[None]:
    """The block traces a step, in which `stand_in` gives what takes a real tensor's place."""
    token = _STAND_IN.set(stand_in)
    try:
        yield
    finally:
        _STAND_IN.reset(token)


def is_tracing() -> bool:
    """Whether the caller is part of a step that torchipf's compiler is tracing."""
    return not torch.compiler.is_compiling() and _STAND_IN.get() is not None


def stopped(x: Symbolic) -> Symbolic:
    return Symbolic(value_of(x).stopped(), x.dtype)


def value_of(x: Any) -> Value:
    """What a tensor or a number stands for now. One that is no argument of the loop is constant."""
    if not isinstance(x, Tensor):
        return lift(x)
    if not isinstance(x, Symbolic) and (stand_in := _STAND_IN.get()) is not None:
        x = stand_in(x)
    if isinstance(x, Symbolic):
        return Value(x.ids.numpy().copy())
    if x.requires_grad:
        raise NotCompilable("it reads a tensor with gradients that is no attribute of the filter")
    return lift(x.cpu().double().numpy())


def ids_in(x: Any) -> Tensor:
    return (
        x.ids if isinstance(x, Symbolic) else torch.from_numpy(np.array(value_of(x).ids, order="C"))
    )


def known(x: Tensor) -> Tensor | None:
    """The real tensor, if the values are constants."""
    if not isinstance(x, Symbolic):
        return x
    values = graph().known(x.ids.numpy())
    return None if values is None else torch.from_numpy(values).to(x.dtype)


def promoted(*operands: Any) -> torch.dtype:
    dtypes = [x.dtype for x in operands if isinstance(x, Tensor)]
    if real := next((dtype for dtype in dtypes if dtype.is_floating_point), None):
        return real
    if any(isinstance(x, float) for x in operands):
        return torch.float32
    whole = any(dtype != torch.bool for dtype in dtypes) or int in map(type, operands)
    return torch.int64 if whole else torch.bool


def rule(*names: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def register(function: Callable[..., Any]) -> Callable[..., Any]:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def interpret(op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """Trace one operator: by its rule, or else by torch's own account of it in simpler ones."""
    name = op._opname
    if "out" in kwargs:
        raise NotCompilable(f"it calls {name} with out=")
    if found := RULES.get(f"{name}.{op._overloadname}") or RULES.get(name):
        return found(*args, **kwargs)
    if name.endswith("_") and (twin := getattr(torch.ops.aten, name[:-1], None)) is not None:
        overload = getattr(twin, op._overloadname, None) or getattr(twin, twin.overloads()[0])
        result = interpret(overload, args, kwargs)
        return result if torch.Tag.inplace_view in op.tags else RULES["copy_"](args[0], result)
    if torch.Tag.nondeterministic_seeded in op.tags:
        raise NotCompilable(f"it draws random numbers of its own, by {name}")
    if decomposition := _DECOMPOSITIONS.get(op):
        return decomposition(*args, **kwargs)
    result = op.decompose(*args, **kwargs)
    if result is NotImplemented:
        raise NotCompilable(f"it uses the operation {name}, for which there is no compiled form")
    return result
