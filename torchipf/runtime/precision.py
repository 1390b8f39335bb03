"""Keeping autocast and TF32 out of a filter's algebra."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torchipf.runtime.modes import BACKENDS, is_reduced, level_of_all_devices

_UNCHANGED = nullcontext()


def full_precision(like: Tensor) -> AbstractContextManager[Any]:
    """Switch off autocast and TF32: a covariance does not survive a ten-bit mantissa."""
    kind = "cpu" if like.is_cpu else like.device.type
    autocast = kind != "meta" and torch.is_autocast_enabled(kind)
    if torch.compiler.is_compiling():
        return _within_a_graph(kind, autocast)
    reduced = is_reduced(kind)
    return _switched_off(kind, autocast, reduced) if autocast or reduced else _UNCHANGED


def _within_a_graph(kind: str, autocast: bool) -> AbstractContextManager[Any]:
    """A graph can break within one of torch's contexts, but not within one of ours."""
    from torchipf.runtime import wide_products

    if not wide_products.is_reduced(kind):
        return torch.autocast(kind, enabled=False) if autocast else nullcontext()
    return wide_products.without_autocast(kind) if autocast else wide_products.WideProducts()


@contextmanager
def _switched_off(kind: str, autocast: bool, reduced: bool) -> Iterator[None]:
    with ExitStack() as restore:
        if autocast:
            restore.enter_context(torch.autocast(kind, enabled=False))
        if reduced and (level := level_of_all_devices()) != "highest":
            restore.callback(torch.set_float32_matmul_precision, level)
            torch.set_float32_matmul_precision("highest")
        elif reduced:
            switch = getattr(torch.backends, BACKENDS[kind]).matmul
            restore.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
            switch.fp32_precision = "ieee"
        yield
