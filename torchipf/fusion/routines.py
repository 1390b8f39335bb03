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
from torchipf.fusion.native import compiler
from torchipf.fusion.route import Route, obstacle
from torchipf.fusion.scan import Scan

F = TypeVar("F", bound=Callable[..., Any])

_WANTED: ContextVar[bool] = ContextVar("wanted", default=False)


class Algebra(nn.Module):
    """The owner of every routine. It holds nothing."""


_OWNER = Algebra()


@contextmanager
def compiled_routines() -> Iterator[None]:
    token = _WANTED.set(compiler.find() is not None)
    try:
        yield
    finally:
        _WANTED.reset(token)


def routine(ranks: Sequence[int]) -> Callable[[F], F]:
    """Mark a pure function of tensors with the given ranks, and then of plain numbers.

    The first tensor has all the leading dimensions, and the others broadcast to it.
    """

    def decorate(function: F) -> F:
        @functools.wraps(function)
        def wrapper(*args: Any) -> Any:
            if torch.compiler.is_compiling() or not _WANTED.get():
                return function(*args)
            tensors, numbers = args[: len(ranks)], args[len(ranks) :]
            like = tensors[0]
            if obstacle(like) or any(x.dtype != like.dtype for x in tensors):
                return function(*args)
            leading = like.shape[: like.ndim - ranks[0]]

            def one_row(x: Tensor, rank: int) -> Tensor:
                core = x.shape[x.ndim - rank :]
                return x.expand(*leading, *core).reshape(-1, 1, *core)

            def step(state: Tensor, row: Any, _: Any) -> Any:
                return state, function(*row, *numbers)

            rows = list(map(one_row, tensors, ranks))
            scan = Scan((function.__name__, *numbers), step, like.new_zeros(len(rows[0]), 1), rows)
            route = Route(_OWNER, nullcontext, required=False)
            route.record({})
            return trees.transform(
                lambda x: x.view(leading + x.shape[2:]), route.run(scan, None)[1]
            )

        return cast(F, wrapper)

    return decorate
