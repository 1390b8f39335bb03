"""Compiling one function on its own, for a step that cannot be compiled as a whole.

The Kalman algebra is most of a step's time in torch. So where a model cannot be traced, or rows
come one at a time, at least that runs as native code: a loop of one row, over all the members.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn

from torchipf.fusion import trees
from torchipf.fusion.ir.graph import Unfusable
from torchipf.fusion.loop import Loop
from torchipf.fusion.route import Route, obstacle
from torchipf.fusion.scan import Scan

F = TypeVar("F", bound=Callable[..., Any])

_WANTED: ContextVar[bool] = ContextVar("wanted", default=False)


class Algebra(nn.Module):
    """The owner of every routine. It holds nothing."""


_OWNER, _MOST_LOOPS = Algebra(), 256
_LOOPS: dict[Any, Loop | None] = {}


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
            if not like.is_cpu or obstacle(like) or any(x.dtype != like.dtype for x in tensors):
                return function(*args)
            leading = like.shape[: like.ndim - ranks[0]]

            def one_row(x: Tensor, rank: int) -> Tensor:
                core = x.shape[x.ndim - rank :]
                return x.expand(*leading, *core).reshape(-1, 1, *core)

            def step(state: Tensor, row: Any, _: Any) -> Any:
                return state, function(*row, *numbers)

            rows = list(map(one_row, tensors, ranks))
            state = like.new_zeros(len(rows[0]), 1)
            scan = Scan((function.__name__, *numbers), step, state, rows)
            loop = _loop_for(scan)
            if loop is None:
                return function(*args)
            if torch.is_grad_enabled() and any(x.requires_grad for x in tensors):
                results = trees.flatten(_route().run(scan, None)[1])[0]
            else:
                results = loop.writes([state], rows)
            return tuple(x.view(leading + x.shape[2:]) for x in results)

        return cast(F, wrapper)

    return decorate


def _route() -> Route:
    route = Route(_OWNER, nullcontext, required=False)
    route.record({})
    return route


def _loop_for(scan: Scan) -> Loop | None:
    key = scan.name, scan.state.dtype, *[x.shape for x in scan.rows]
    if key not in _LOOPS:
        if len(_LOOPS) > _MOST_LOOPS:
            _LOOPS.clear()
        try:
            _LOOPS[key] = _route().loop(scan)
        except Unfusable:
            _LOOPS[key] = None
    return _LOOPS.get(key)
