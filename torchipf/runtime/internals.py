"""What the package needs of autograd, modules and distributions, and torch keeps private.

The torch route uses these too, so each has an answer for a torch that lacks the name.
"""

import sys
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from torch import Tensor, nn
from torch.distributions import Distribution

from torchipf.runtime.modes import has_storage
from torchipf.runtime.private import lookup, require

Module = TypeVar("Module", bound=nn.Module)

_saved_tensor_hooks = lookup("_C._autograd._top_saved_tensors_default_hooks", lambda _: None)
_next_node_number = lookup("_C._autograd._get_sequence_nr")
_backward_pass_number = lookup("_C._current_graph_task_id")
_queue_callback = lookup("autograd.Variable._execution_engine.queue_callback")
require("UntypedStorage._cdata", "distributions.Distribution._validate_args")

# Without these a gradient that is not finite goes unexplained.
CAN_FOLLOW_BACKWARD = _backward_pass_number is not None and _queue_callback is not None


def twin(module: Module, children: Mapping[str, nn.Module], **attributes: Any) -> Module:
    """A shallow copy of a module, with some of its children and attributes replaced."""
    copy = object.__new__(type(module))
    # The children are in one of these dicts, which the two must not share.
    own = {name: x.copy() if isinstance(x, dict) else x for name, x in vars(module).items()}
    vars(copy).update(own, **attributes)
    for name, child in children.items():
        copy.add_module(name, child)
    return copy


def uncompiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """The module that `torch.compile` wrapped, if it did."""
    return getattr(function, "_orig_mod", function)


def viewed(tensor: Tensor) -> Tensor | None:
    """The tensor of which this one is a view."""
    if hasattr(tensor, "_base") or tensor.grad_fn is None:
        return getattr(tensor, "_base", None)
    return getattr(tensor.grad_fn.next_functions[0][0], "variable", None)


def address(tensor: Tensor) -> int:
    """A number that a tensor shares with its views alone."""
    if not has_storage(tensor):
        return id(tensor)
    storage = tensor.untyped_storage()
    return getattr(storage, "_cdata", None) or storage.data_ptr() or id(tensor)


def distributions_validate() -> bool:
    return getattr(Distribution, "_validate_args", __debug__)


def stop_validating(distribution: Distribution) -> None:
    distribution._validate_args = False


def saved_tensor_hooks() -> Any:
    """The functions that now pack and unpack what autograd saves, or None."""
    return _saved_tensor_hooks(False)


def next_node_number() -> int:
    """The number that autograd gives to the next operation. With 0, all operations count as new."""
    return 0 if _next_node_number is None else _next_node_number()


def node_number(node: Any) -> int:
    return node._sequence_nr() if hasattr(node, "_sequence_nr") else sys.maxsize


def custom_function(node: Any) -> type | None:
    """The `autograd.Function` that made a node, if one did."""
    return getattr(node, "_forward_cls", None)


def backward_pass_number() -> int:
    return _backward_pass_number()


def after_backward_pass(callback: Callable[[], None]) -> None:
    _queue_callback(callback)
