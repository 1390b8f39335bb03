"""The arguments of a call, checked once: observations, inputs, lengths, a prior or a state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchipf.model.gaussian import Gaussian, check_prior, check_sizes
from torchipf.model.state_space import StateSpaceModel
from torchipf.model.tensors import Inputs, select
from torchipf.results import FilterResult
from torchipf.runtime.modes import known_finite, readable
from torchipf.runtime.trees import TensorGroup

State = TypeVar("State", bound=TensorGroup)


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


def checked_state(model: StateSpaceModel, state: State, y: Tensor) -> State:
    """A state that suits y (batch, ...), on its device and in the call's dtype."""
    x = state.tensors()[0]
    if (x.shape[0], x.shape[-1]) != (y.shape[0], model.state_size):
        raise ValueError(
            f"state holds {x.shape[0]} sequences of {x.shape[-1]} components, but expected "
            f"{y.shape[0]} of {model.state_size}"
        )
    return state.to(y.device, working_dtype(x, y, model.prior_mean))


def checked_inputs(
    models: Sequence[StateSpaceModel], inputs: Inputs | None, leading: tuple[int, ...], like: Tensor
) -> dict[str, Tensor]:
    """The inputs as (*leading, k), in the dtype of `like` unless they hold whole numbers.

    Some model must take each input, and the first must get all that it requires.
    """
    inputs = {} if inputs is None else inputs
    if not isinstance(inputs, Mapping):
        raise TypeError(f"inputs is a {type(inputs).__name__}, but must be a dict of tensors")
    others = [model.view for model in models[1:]]
    models[0].view.refuse_unknown([key for key in inputs if not any(v.takes(key) for v in others)])
    for part, key in models[0].view.missing_inputs(inputs):
        raise ValueError(f"{part} takes {key!r}, but inputs has no such entry")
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


def at_time(inputs: Inputs, index: int | slice) -> dict[str, Tensor]:
    """The inputs (batch, time, k) of one time step, or of a slice of them."""
    return {key: value[:, index] for key, value in inputs.items()}


@dataclass(slots=True)
class Series:
    """y (batch, time, m) and inputs (batch, time, k), with two optional masks (batch, time).

    Time steps that are not `active` are padding. In `unknowable` ones an input of the observation
    is missing, along with y.
    """

    y: Tensor
    inputs: Inputs
    active: Tensor | None
    unknowable: Tensor | None = None

    def __len__(self) -> int:
        return self.y.shape[1]

    def __getitem__(self, index: int | slice) -> "Series":
        active = None if self.active is None else self.active[:, index]
        return Series(self.y[:, index], at_time(self.inputs, index), active)

    @property
    def counted(self) -> Tensor | None:
        """The time steps whose inputs are the caller's own, unless all are."""
        if self.unknowable is None:
            return self.active
        return ~self.unknowable if self.active is None else self.active & ~self.unknowable

    def as_sequence(self) -> "Series":
        """A single time step (batch, m) as sequences of length 1."""
        inputs = {key: value.unsqueeze(1) for key, value in self.inputs.items()}
        return Series(self.y.unsqueeze(1), inputs, None)

    def result(self, fields: Mapping[str, Any], state: Any) -> FilterResult:
        """The result of these time steps, blank where there was nothing to predict or compare."""
        fields, zero = dict(fields), self.y.new_zeros(())
        if not known_finite(self.y):
            observed = ~self.y.isnan().all(-1)
            for name in ("log_likelihood", "nis"):
                fields[name] = select(observed, fields[name], zero)
        for name in ("predicted_observation", "predicted_observation_variance"):
            if self.unknowable is not None:
                fields[name] = select(~self.unknowable, fields[name], zero + torch.nan)
            if self.active is not None:
                fields[name] = select(self.active, fields[name], zero)
        return FilterResult.of(fields, state)


def check_y(model: StateSpaceModel, name: str, y: Any, layout: tuple[str, ...]) -> None:
    if not isinstance(y, Tensor):
        raise TypeError(f"{name} is a {type(y).__name__}, but must be a tensor")
    if y.is_complex():
        raise TypeError(
            f"{name} is {y.dtype}, but must be real. Give its real and imaginary parts as "
            f"components: torch.view_as_real({name}).flatten(-2)"
        )
    if y.ndim != len(layout) or y.numel() == 0:
        raise ValueError(
            f"{name} has shape {tuple(y.shape)}, but expected ({', '.join(layout)}), "
            "each at least 1"
        )
    if y.device != model.prior_mean.device:
        raise ValueError(f"{name} is on {y.device}, but the model is on {model.prior_mean.device}")


def checked_series(
    models: Sequence[StateSpaceModel], y: Tensor, inputs: Inputs | None, lengths: Any
) -> Series:
    """The call's data, with whatever lay in the padding replaced by harmless values."""
    inputs = checked_inputs(models, inputs, tuple(y.shape[:2]), y)
    active = None if lengths is None else _active(lengths, y)
    if active is not None:
        y = select(active, y, y.new_full((), torch.nan))
    if not known_finite(y):
        _refuse("y", y.isinf().any(-1), "is infinite", "Use NaN to mark a missing value")

    unknowable = None
    for key, value in inputs.items():
        if active is None and known_finite(value):
            continue
        finite = value.isfinite().all(-1)
        needed = torch.ones_like(finite) if active is None else active
        usable = finite & needed
        if not any(model.view.dynamics.takes(key) for model in models):
            # A log has no beacon position or stated accuracy where nothing was measured.
            needed = ~y.isnan().all(-1)
        _refuse(f"inputs[{key!r}]", needed & ~finite, "is not finite", "Only y may have gaps")
        if not (readable(usable) and usable.all()):
            # Borrow a real value, or else ones: zeros could make the model and its gradient NaN.
            spare = value.flatten(0, 1).index_select(0, usable.flatten().int().argmax(0, True))
            inputs[key] = select(usable, value, spare.detach().nan_to_num(1, 1, 1))
            unknowable = ~finite if unknowable is None else unknowable | ~finite
    return Series(y, inputs, active, unknowable)


def _active(lengths: Any, y: Tensor) -> Tensor:
    lengths = torch.as_tensor(lengths)
    batch_size, steps = y.shape[:2]
    if lengths.shape != (batch_size,) or lengths.is_floating_point():
        raise ValueError(
            f"lengths has shape {tuple(lengths.shape)} and dtype {lengths.dtype}, "
            f"but expected {batch_size} whole numbers"
        )
    if readable(lengths) and (lengths.min() < 0 or lengths.max() > steps):
        raise ValueError(
            f"lengths runs from {int(lengths.min())} to {int(lengths.max())}, "
            f"but must lie between 0 and the {steps} time steps of y"
        )
    return torch.arange(steps, device=y.device) < lengths.to(y.device).unsqueeze(-1)


def _refuse(name: str, faulty: Tensor, fault: str, advice: str) -> None:
    if readable(faulty) and faulty.any():
        sequence, step = faulty.nonzero()[0].tolist()
        raise ValueError(f"{name} {fault} at sequence {sequence}, step {step}. {advice}")
