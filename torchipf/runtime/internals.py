"""Torch's private names, any of which a new release may drop.

Each is looked up once, on import. One that is gone turns the compiled loop off, and eager torch
goes on with a stand-in.
"""

import functools
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

FALLS_BACK = "torchipf falls back to eager torch, which is slower"

_MISSING: list[str] = []


def lookup(path: str, stand_in: Any = None, within: Any = torch) -> Any:
    """The attribute at a dotted path `within` torch or one of its objects, or else the stand-in."""
    try:
        return functools.reduce(getattr, path.split("."), within)
    except AttributeError:
        _MISSING.append(f"{getattr(within, '__name__', type(within).__name__)}.{path}")
        return stand_in


def require(*paths: str, within: Any = torch) -> None:
    """Declare names that only the compiler reads, which it may then do without a check."""
    for path in paths:
        lookup(path, within=within)


def lacking() -> str | None:
    """Why this torch cannot serve the compiler, if it cannot. The first answer also warns."""
    return _announced() if _MISSING else None


@functools.cache
def _announced() -> str:
    reason = f"torch {torch.__version__} lacks {', '.join(dict.fromkeys(_MISSING))}"
    warnings.warn(
        f"{FALLS_BACK}: {reason}. Upgrade torchipf, or use an earlier torch",
        RuntimeWarning,
        stacklevel=2,
    )
    return reason


Module = TypeVar("Module", bound=nn.Module)

_saved_tensor_hooks = lookup("_C._autograd._top_saved_tensors_default_hooks", lambda _: None)
_next_node_number = lookup("_C._autograd._get_sequence_nr")
_backward_pass_number = lookup("_C._current_graph_task_id")
_queue_callback = lookup("autograd.Variable._execution_engine.queue_callback")
without_function_modes = lookup("_C.DisableTorchFunction", nullcontext)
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


def children(module: nn.Module) -> dict[str, nn.Module]:
    """Unlike `named_children`, with each name of a child that has several."""
    stored = getattr(module, "_modules", None) or dict(module.named_children())
    return {name: child for name, child in stored.items() if child is not None}


def uncompiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """The module that `torch.compile` wrapped, if it did."""
    return getattr(function, "_orig_mod", function)


def viewed(tensor: Tensor) -> Tensor | None:
    """The tensor of which this one is a view."""
    if hasattr(tensor, "_base") or tensor.grad_fn is None:
        return getattr(tensor, "_base", None)
    return getattr(tensor.grad_fn.next_functions[0][0], "variable", None)


def has_storage(tensor: Tensor) -> bool:
    """Batched gradients, as in a vectorised Jacobian, have none."""
    try:
        tensor.untyped_storage()
    except RuntimeError:
        return False
    return True


def address(tensor: Tensor) -> int:
    """A number that a tensor shares with its views alone."""
    if not has_storage(tensor):
        return id(tensor)
    storage = tensor.untyped_storage()
    return getattr(storage, "_cdata", None) or storage.data_ptr() or id(tensor)


@contextmanager
def unvalidated() -> Iterator[None]:
    """Let distributions be built from any numbers, as they are under `torch.compile`."""
    if torch.compiler.is_dynamo_compiling() or not getattr(Distribution, "_validate_args", True):
        yield
        return
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(True)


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
