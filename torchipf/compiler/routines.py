"""Compiling one function on its own, for a step that cannot be compiled as a whole.

The Kalman algebra is most of an eager step's time. So where a model cannot be traced, or time steps
come one by one, at least that runs as native code: a loop of one step, over all the members.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn

from torchipf.compiler.backends.cpu import Kernel
from torchipf.compiler.ir.graph import NotCompilable
from torchipf.compiler.route import Route
from torchipf.compiler.scan import Scan
from torchipf.compiler.trace.capture import Capture
from torchipf.runtime import trees
from torchipf.runtime.modes import is_plain

F = TypeVar("F", bound=Callable[..., Any])

_WANTED: ContextVar[bool] = ContextVar("wanted", default=False)


class Algebra(nn.Module):
    """The owner of every routine. It holds nothing."""


_OWNER, _MOST_KERNELS = Algebra(), 256
_KERNELS: dict[Any, Kernel | None] = {}


@contextmanager
def compiled_routines() -> Iterator[None]:
    token = _WANTED.set(True)
    try:
        yield
    finally:
        _WANTED.reset(token)


def routine(ranks: Sequence[int]) -> Callable[[F], F]:
    """Mark a pure function of tensors with the given ranks, and then of plain numbers.

    The first tensor has all the leading dimensions, and the others broadcast to it. The result is
    a tuple of tensors.
    """

    def decorate(function: F) -> F:
        @functools.wraps(function)
        def wrapper(*args: Any) -> Any:
            if torch.compiler.is_compiling() or not _WANTED.get():
                return function(*args)
            tensors, numbers = args[: len(ranks)], args[len(ranks) :]
            like = tensors[0]
            if not (like.is_cpu and is_plain(like)) or any(x.dtype != like.dtype for x in tensors):
                return function(*args)
            leading = like.shape[: like.ndim - ranks[0]]

            def scan() -> Scan:
                series = [
                    _one_step(x, rank, leading) for x, rank in zip(tensors, ranks, strict=True)
                ]
                state = like.new_zeros(leading.numel(), 1)
                name = function.__name__, *numbers
                return Scan(
                    name, lambda state, now, _: (state, function(*now, *numbers)), state, series
                )

            kernel = _kernel((function, numbers, like.dtype, *[x.shape for x in tensors]), scan)
            if kernel is None:
                return function(*args)
            if torch.is_grad_enabled() and any(x.requires_grad for x in tensors):
                results = trees.flatten(_route(like).run(scan(), None)[1])[0]
                return tuple(x.view(leading + x.shape[2:]) for x in results)
            reads = [_with_stride(x, rank, leading) for x, rank in zip(tensors, ranks, strict=True)]
            return tuple(kernel.for_each(leading, reads))

        return cast(F, wrapper)

    return decorate


def _route(like: Tensor) -> Route:
    return Route(Capture.of(_OWNER, like, {}, jacobians=False))


def _one_step(x: Tensor, rank: int, leading: torch.Size) -> Tensor:
    core = x.shape[x.ndim - rank :]
    return x.expand(*leading, *core).reshape(-1, 1, *core)


def _with_stride(x: Tensor, rank: int, leading: torch.Size) -> tuple[Tensor, int]:
    """Contiguous numbers, and how many of them lie between two members' own."""
    size = x.shape[x.ndim - rank :].numel()
    if x.numel() == size:
        return x.contiguous(), 0
    whole = x if x.numel() == size * leading.numel() else _one_step(x, rank, leading)
    return whole.contiguous(), size


def _kernel(key: Any, scan: Callable[[], Scan]) -> Kernel | None:
    if key not in _KERNELS:
        if len(_KERNELS) > _MOST_KERNELS:
            _KERNELS.clear()
        try:
            sample = scan()
            _KERNELS[key] = cast(Kernel, _route(sample.state).loop(sample).kernels[None])
        except NotCompilable:
            _KERNELS[key] = None
    return _KERNELS.get(key)
