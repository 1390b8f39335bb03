"""Taking tensors and options from the user: conversion, validation, alignment and storage."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchipf import compat
from torchipf.linalg import is_semidefinite
from torchipf.runtime.modes import readable

Inputs = Mapping[str, Tensor]

# 4 GiB in float32, and a step holds several such arrays at once.
_MAX_ENTRIES = 2**30
# However small its state, a particle also has weights, indices and draws.
_LEAST_ENTRIES_EACH = 16


def as_float(value: Any) -> Tensor:
    """A tensor or nested list as a floating-point tensor; one that is already is not copied."""
    tensor = value if isinstance(value, Tensor) else torch.as_tensor(value)
    return tensor if tensor.is_floating_point() else tensor.to(torch.get_default_dtype())


def align(tensor: Tensor, ndim: int) -> Tensor:
    """Give (batch..., k) `ndim` dimensions, so that it broadcasts over each sequence's members."""
    if tensor.ndim >= ndim:
        return tensor
    return tensor.reshape(*tensor.shape[:-1], *[1] * (ndim - tensor.ndim), tensor.shape[-1])


def select(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """`torch.where` with a mask over the first dimensions."""
    return torch.where(mask.reshape(*mask.shape, *[1] * (chosen.ndim - mask.ndim)), chosen, other)


def register(module: nn.Module, name: str, tensor: Tensor) -> None:
    """Store a tensor so that `.to()` and `state_dict()` see it, and gradients still reach it."""
    if isinstance(tensor, nn.Parameter):
        module.register_parameter(name, tensor)
    else:
        # A copy, or loading a state dict would write to the caller's tensor, and to any twin.
        module.register_buffer(name, tensor if tensor.requires_grad else tensor.clone())


def check_covariance(name: str, covariance: Tensor) -> None:
    if readable(covariance) and not is_semidefinite(covariance).all():
        raise ValueError(
            f"{name} is not a covariance: it must be finite, symmetric and positive semidefinite"
        )


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise ValueError(f"{name} is {value!r}, but must be a whole number of at least {least}")


def check_size(subject: str, *sizes: int) -> None:
    """Refuse, before it is allocated, an array (batch, particles, ...) past any real use."""
    if max(math.prod(sizes), _LEAST_ENTRIES_EACH * sizes[0] * sizes[1]) > _MAX_ENTRIES:
        raise ValueError(
            f"{subject} needs arrays of {' × '.join(map(str, sizes))} numbers, past the limits of "
            f"{_MAX_ENTRIES:,} numbers and {_MAX_ENTRIES // _LEAST_ENTRIES_EACH:,} particles. "
            "Use fewer particles or sequences at a time, or for a large state EnsembleKalmanFilter"
        )


def check_choice(name: str, value: object, choices: Any) -> None:
    if value not in choices:
        raise ValueError(f"{name} is {value!r}, but must be one of {', '.join(map(repr, choices))}")


if not TYPE_CHECKING:
    __getattr__ = compat.old_names(__name__)
