"""Checks on the arguments that filters and the simulator share."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchipf.model.gaussian import Gaussian
from torchipf.model.priors import check_prior, check_sizes
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import Inputs


def working_dtype(*tensors: Tensor) -> torch.dtype:
    """float64 if any of the tensors is, and otherwise float32."""
    return torch.float64 if any(t.dtype == torch.float64 for t in tensors) else torch.float32


def batched_prior(model: StateSpaceModel, prior: Gaussian | None, batch_size: int) -> Gaussian:
    """The call's prior, or else the model's, with one Gaussian for each sequence."""
    check = check_sizes if prior is None else check_prior
    prior = model.prior if prior is None else prior
    if not isinstance(prior, Gaussian):
        raise TypeError(f"prior is a {type(prior).__name__}, but must be a torchipf.Gaussian")
    size = model.state_size
    if prior.mean.shape not in ((size,), (1, size), (batch_size, size)):
        raise ValueError(
            f"prior has shape {tuple(prior.mean.shape)}, but expected ({size},) "
            f"or ({batch_size}, {size})"
        )
    prior.check("prior")
    check(model.view.space, prior)
    leading = prior.mean.ndim - 1
    dtype = working_dtype(prior.mean, model.prior_mean, *model.parameters())
    prior = prior.to(model.prior_mean.device, dtype)
    return prior.map(lambda part: part.expand(batch_size, *part.shape[leading:]))


def checked_inputs(
    model: StateSpaceModel, inputs: Inputs | None, leading: tuple[int, ...], like: Tensor
) -> dict[str, Tensor]:
    """The inputs as (*leading, k), in the dtype of `like` unless they hold whole numbers."""
    inputs = {} if inputs is None else inputs
    if not isinstance(inputs, Mapping):
        raise TypeError(f"inputs is a {type(inputs).__name__}, but must be a dict of tensors")
    model.view.check_input_names(inputs)
    checked = {}
    for key, value in inputs.items():
        if not isinstance(value, Tensor):
            raise TypeError(f"inputs[{key!r}] is a {type(value).__name__}, but must be a tensor")
        if value.shape[:-1] not in (leading, (1, *leading[1:])):
            raise ValueError(
                f"inputs[{key!r}] has shape {tuple(value.shape)}, "
                f"but expected ({', '.join(map(str, leading))}, k)"
            )
        if value.device != like.device:
            raise ValueError(f"inputs[{key!r}] is on {value.device}, but expected {like.device}")
        value = value.to(like.dtype) if value.is_floating_point() else value
        checked[key] = value.expand(*leading, -1)
    return checked


def row(inputs: Inputs, index: int | slice) -> dict[str, Tensor]:
    """The inputs (batch, time, k) of one row, or of a slice of rows."""
    return {key: value[:, index] for key, value in inputs.items()}
