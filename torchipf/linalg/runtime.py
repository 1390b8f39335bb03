"""What the surrounding PyTorch modes allow, and how to keep them out of the filter's algebra."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

_MATMUL: dict[str, Any] = {"cuda": torch.backends.cuda.matmul, "cpu": torch.backends.mkldnn.matmul}  # type: ignore[attr-defined]


def readable(tensor: Tensor) -> bool:
    """Whether Python may look at a tensor's values: not on `meta`, nor while a graph is made."""
    return not (
        torch.compiler.is_compiling()
        or tensor.is_meta
        or torch._C._are_functorch_transforms_active()
        or (tensor.is_cuda and torch.cuda.is_current_stream_capturing())
    )


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch off autocast and TF32: a covariance does not survive a ten-bit mantissa."""
    with ExitStack() as restore:
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            restore.enter_context(torch.autocast(device.type, enabled=False))
        if not torch.compiler.is_compiling() and device.type in _MATMUL:
            matmul = _MATMUL[device.type]
            if matmul.fp32_precision not in ("none", "ieee"):
                restore.callback(setattr, matmul, "fp32_precision", matmul.fp32_precision)
                matmul.fp32_precision = "ieee"
        yield
