"""Derivatives that a filter needs in its forward pass, whatever mode autograd is in."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchipf import compiler
from torchipf.runtime import internals
from torchipf.runtime import torch_export as exporting
from torchipf.runtime.modes import transformed


def value_and_gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """function(x) and the gradient of its sum, under `no_grad` and `inference_mode` too."""
    if exporting.is_exporting():
        return exporting.value_and_gradient(function, x)
    if torch.compiler.is_compiling() or transformed():
        value, pull_back = torch.func.vjp(function, x)[:2]
        return value, pull_back(torch.ones_like(value))[0]

    recording = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad(), _saved_tensors_at_hand():
        tracked = recording and x.requires_grad
        x = x if tracked else x.detach().clone().requires_grad_()
        value = function(x)
        # Where nothing but our own copy of x wants gradients, no graph need be kept.
        recording = recording and (tracked or any(leaf is not x for leaf in leaves(value)))
        (gradient,) = torch.autograd.grad(value.sum(), x, create_graph=recording)
    return (value if recording else value.detach()), gradient


def value_and_jacobian(
    function: Callable[[Tensor], Tensor], x: Tensor, size: int
) -> tuple[Tensor, Tensor]:
    """The values (..., size) and Jacobians (..., size, n) of a function of each batch element.

    Each output gets its own copy of x, so one reverse pass yields the matrix. Forward mode and vmap
    would be no faster, and lack rules for layers that people use.
    """
    if compiler.is_traced(x):
        return compiler.value_and_jacobian(function, x)

    def own_outputs(copies: Tensor) -> Tensor:
        return function(copies).diagonal(dim1=-2, dim2=-1)

    return value_and_gradient(own_outputs, x.unsqueeze(-2).expand(*x.shape[:-1], size, -1))


def leaves(value: Tensor) -> Iterator[Tensor]:
    """The tensors that gradients from `value` would reach."""
    pending: list[Any] = [value.grad_fn]
    seen = set()
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            pending.extend(following for following, _ in node.next_functions)
            if hasattr(node, "variable"):
                yield node.variable


def reached(*values: Tensor) -> set[int]:
    """The ids of the tensors that the values are, or that gradients from them would reach."""
    return {id(each) for value in values for each in (value, *leaves(value))}


@contextmanager
def _saved_tensors_at_hand() -> Iterator[None]:
    """Under gradient checkpointing, keep what autograd saves until the block ends.

    Otherwise every inner derivative would run all the steps since the last checkpoint again.
    """
    hooks = internals.saved_tensor_hooks()
    if hooks is None:
        yield
        return
    outer_pack, outer_unpack = hooks
    kept: list[Tensor] = []

    def pack(tensor: Tensor) -> tuple[int, Any]:
        kept.append(tensor.detach())
        return len(kept) - 1, outer_pack(tensor)

    def unpack(packed: tuple[int, Any]) -> Tensor:
        return kept[packed[0]] if kept else outer_unpack(packed[1])

    try:
        with torch.autograd.graph.saved_tensors_hooks(pack, unpack):
            yield
    finally:
        kept.clear()
