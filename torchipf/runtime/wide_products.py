"""Full precision within a graph of `torch.compile`, where TF32 cannot be switched off.

The switch is global, and a graph holds only operations on tensors. So while it is on, the graph
takes its matrix products in float64, which it does not affect. Importing this loads Dynamo.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchipf.runtime import modes

# By name, since each is also a method or lives in several modules.
_PRODUCTS = frozenset(
    """
    matmul __matmul__ __rmatmul__ linalg_matmul mm bmm mv addmm addbmm baddbmm addmv einsum
    tensordot inner linalg_multi_dot matrix_power linalg_matrix_power matrix_exp linalg_matrix_exp
    linear bilinear cdist gru_cell lstm_cell rnn_tanh_cell rnn_relu_cell
    scaled_dot_product_attention
    """.split()  # noqa: SIM905
)


@torch.compiler.assume_constant_result
def is_reduced(kind: str) -> bool:
    """Read once, while the graph is made. torch makes another when its TF32 switch changes."""
    return modes.is_reduced(kind)


class WideProducts(TorchFunctionMode):
    """Takes each product of float32 tensors in float64, and rounds its result."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if name == "unflatten":  # From within a mode, Dynamo cannot follow the method.
            return torch.unflatten(*args, **kwargs)
        if name not in _PRODUCTS or "out" in kwargs or not _narrow(args):
            return func(*args, **kwargs)
        options = {key: _cast(value, Tensor.double) for key, value in kwargs.items()}
        return _cast(func(*_cast(args, Tensor.double), **options), Tensor.float)


@contextmanager
def without_autocast(kind: str) -> Iterator[None]:
    with torch.autocast(kind, enabled=False), WideProducts():
        yield


def _narrow(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return any(_narrow(item) for item in value)
    return isinstance(value, Tensor) and value.dtype == torch.float32


def _cast(value: Any, convert: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(value, (list, tuple)):
        return tuple(_cast(item, convert) for item in value)
    return convert(value) if isinstance(value, Tensor) and value.is_floating_point() else value
