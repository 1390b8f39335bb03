"""What the package needs of autograd, modules and distributions, and torch keeps private."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

Module = TypeVar("Module", bound=nn.Module)


def twin(module: Module, children: Mapping[str, nn.Module], **attributes: Any) -> Module:
    """A shallow copy of a module, with some of its children and attributes replaced."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), _modules={**module._modules, **children}, **attributes)
    return copy


def uncompiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """The module that `torch.compile` wrapped, if it did."""
    return getattr(function, "_orig_mod", function)


def viewed(tensor: Tensor) -> Tensor | None:
    """The tensor of which this one is a view."""
    return tensor._base


def address(tensor: Tensor) -> int:
    """A number that a tensor shares with its views alone."""
    return tensor.untyped_storage()._cdata if torch._C._has_storage(tensor) else id(tensor)


def distributions_validate() -> bool:
    return Distribution._validate_args


def stop_validating(distribution: Distribution) -> None:
    distribution._validate_args = False


def saved_tensor_hooks() -> Any:
    """The functions that now pack and unpack what autograd saves, or None."""
    return torch._C._autograd._top_saved_tensors_default_hooks(False)


def next_node_number() -> int:
    """The number that autograd gives to the next operation."""
    return torch._C._autograd._get_sequence_nr()


def node_number(node: Any) -> int:
    return node._sequence_nr()


def custom_function(node: Any) -> type | None:
    """The `autograd.Function` that made a node, if one did."""
    return getattr(node, "_forward_cls", None)


def backward_pass_number() -> int:
    return torch._C._current_graph_task_id()


def after_backward_pass(callback: Callable[[], None]) -> None:
    torch.autograd.Variable._execution_engine.queue_callback(callback)
