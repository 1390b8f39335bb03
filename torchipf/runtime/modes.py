"""What the modes of torch around a call allow: reading values, and skipping work."""

import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchipf.runtime.internals import lookup


def _sizes_are_tensors() -> bool:
    """As they are under `torch.jit.trace` alone."""
    return not isinstance(torch.empty(0).size(0), int)


def _leaves_are_refused() -> bool:
    """As they are within a transform of `torch.func` alone."""
    if torch.compiler.is_compiling():
        return True  # There is no telling, and this answer only ever costs time.
    try:
        torch.empty(0).requires_grad_()
    except RuntimeError:
        return True
    return False


_is_tracing = lookup("_C._is_tracing", _sizes_are_tensors)
_is_transformed = lookup("_C._are_functorch_transforms_active", _leaves_are_refused)
# Where torch does not tell whether a mode is on, it is taken to be.
_dispatch_modes = lookup("_C._len_torch_dispatch_stack", lambda: 1)
_TELLS_FORWARD_MODE = lookup("autograd.forward_ad._current_level") is not None
# What `torch.backends.<backend>.matmul.fp32_precision` calls, without its microseconds of lookup.
_get_precision = lookup("_C._get_fp32_precision_getter")
BACKENDS = {"cuda": "cuda", "cpu": "mkldnn"}


class Traced(Tensor):
    """The base of the tensors without values on which torchipf's compiler runs a step."""

    def is_zero(self) -> bool:
        """Whether every entry is the constant zero."""
        raise NotImplementedError


def is_traced(x: Any) -> bool:
    return isinstance(x, Traced)


def readable(tensor: Tensor) -> bool:
    """Whether Python may look at a tensor's values: not on `meta`, nor while a graph is made."""
    return not (
        torch.compiler.is_compiling()
        or tensor.is_meta
        or isinstance(tensor, Traced)
        or _is_tracing()
        or _is_transformed()
        or (tensor.is_cuda and torch.cuda.is_current_stream_capturing())
    )


def is_plain(tensor: Tensor) -> bool:
    """Whether nothing but autograd is watching the operations on a tensor."""
    return (
        readable(tensor)
        and type(tensor) in (Tensor, torch.nn.Parameter)
        and not _in_forward_mode()
        and _dispatch_modes() == 0
    )


def known_zero(tensor: Tensor) -> bool:
    """Whether work can be skipped because a tensor is all zero, where looking costs nothing.

    That is on the CPU, unless the operations are being watched, and for a constant of a trace.
    """
    if isinstance(tensor, Traced):
        return tensor.is_zero()
    return is_plain(tensor) and tensor.is_cpu and not tensor.requires_grad and not tensor.any()


def known_finite(*tensors: Tensor) -> bool:
    """Whether a search for NaN and infinity can be skipped, after one quick sum."""
    return all(is_plain(x) and x.is_cpu and math.isfinite(x.detach().sum().abs()) for x in tensors)


def differentiated(*tensors: Tensor) -> bool:
    """Whether a derivative of any kind may be taken through one of the tensors."""
    return (
        any(tensor.requires_grad or isinstance(tensor, Traced) for tensor in tensors)
        or transformed()
        or _in_forward_mode()
    )


def transformed() -> bool:
    """Whether a transform of `torch.func` is under way."""
    return _is_transformed()


def _in_forward_mode() -> bool:
    return not _TELLS_FORWARD_MODE or forward_ad._current_level >= 0


@contextmanager
def undisturbed() -> Iterator[None]:
    """Autograd as it is by default, even within a checkpoint or in inference mode."""
    with (
        torch.inference_mode(False),
        torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda x: x),
    ):
        yield


@functools.cache
def keep_freed_memory() -> None:
    """Stop glibc from handing a step's temporaries back to the system after every step.

    It keeps up to twice the largest block that it has seen freed, for blocks of up to 32 MiB. So
    freeing one such block, which is never touched, saves hundreds of page faults a step.
    """
    torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")


def is_reduced(kind: str) -> bool:
    """Whether a kind of device may take float32 matrix products with fewer bits."""
    return kind in BACKENDS and _precision(BACKENDS[kind]) in ("tf32", "bf16")


def _precision(backend: str) -> str:
    if _get_precision is not None:
        return _get_precision(backend, "matmul")
    try:
        return getattr(torch.backends, backend).matmul.fp32_precision
    except AttributeError:
        return "ieee" if level_of_all_devices() == "highest" else "tf32"


def level_of_all_devices() -> str:
    """torch has two switches for TF32, and raises if they are mixed. Answer in the caller's."""
    try:
        return torch.get_float32_matmul_precision()
    except RuntimeError:
        return "highest"
