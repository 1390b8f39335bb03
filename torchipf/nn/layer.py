"""A filter with the call of `torch.nn.GRU`."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence

from torchipf.filters import Filter, UKFBank
from torchipf.model import DiagonalNoise, Gaussian, StateSpaceModel
from torchipf.model.randomness import Generators
from torchipf.model.tensors import Inputs, check_count, select
from torchipf.nn.networks import MLP
from torchipf.nn.wrappers import VaryingNoise

# The input under which the model's parts can read the features of the current time step.
_FEATURES = "features"
_STEP = 0.2


class FilterLayer(nn.Module):
    """A recurrent layer that takes its features as noisy observations of a latent state.

    By default every part is learned. The dynamics are a slow, damped rotation plus an MLP, the
    observation is affine, and each time step's features set their own noise, so that an encoder
    can say how far to trust them. Any part may read those features, as the input `features`.

    Args:
        input_size: the number of features.
        state_size: n, the width of the state and of the output.
        batch_first: take (batch, time, features), and not (time, batch, features).
        filter: makes the filter from the model: a bank's class, or any function.
        return_variance: append the state's n variances to its mean, for 2n outputs.
        **parts: any arguments of `StateSpaceModel`, in place of the defaults.

    Attributes:
        filter: the filter, whose `model` has the parts.
    """

    def __init__(
        self,
        input_size: int,
        state_size: int,
        *,
        batch_first: bool = True,
        filter: Callable[[StateSpaceModel], Filter] = UKFBank,
        return_variance: bool = False,
        **parts: Any,
    ) -> None:
        super().__init__()
        check_count("input_size", input_size)
        check_count("state_size", state_size)
        model = StateSpaceModel(**_default_parts(input_size, state_size) | parts)
        if model.state_size != state_size:
            raise ValueError(
                f"prior has {model.state_size} components, but state_size is {state_size}"
            )
        if isinstance(filter, Filter) or not callable(filter):
            raise TypeError(
                f"filter is a {type(filter).__name__}, but must make a filter from a model, "
                "as torchipf.EKFBank does"
            )
        self.filter = filter(model)
        self.input_size, self.state_size = input_size, state_size
        self.batch_first, self.return_variance = batch_first, return_variance

    def forward(
        self,
        features: Tensor | PackedSequence,
        state: Any = None,
        *,
        lengths: Tensor | Sequence[int] | None = None,
        inputs: Inputs | None = None,
        generator: Generators = None,
    ) -> tuple[Tensor | PackedSequence, Any]:
        """The filtered means, laid out like the features, and each sequence's final state.

        Args:
            features: (batch, time, input_size), or packed, or one sequence as (time, input_size).
                NaN marks a missing feature.
            state: an earlier call's state, to go on from there.
            lengths: (batch,), for padded features. The output is zero in the padding.
            inputs: named tensors for parts of your own, each laid out like the features.
            generator: the source of a particle filter's draws.
        """
        packed = isinstance(features, PackedSequence)
        if packed and lengths is not None:
            raise ValueError("lengths was given, but packed features have their own")
        y, packed_lengths = self._batched("features", features)
        lengths = packed_lengths if packed else lengths
        if y.shape[-1] != self.input_size:
            raise ValueError(
                f"features has {y.shape[-1]} components, but input_size is {self.input_size}"
            )
        named = {key: self._batched(f"inputs[{key!r}]", x)[0] for key, x in (inputs or {}).items()}
        if self.filter.model.view.takes(_FEATURES):
            named.setdefault(_FEATURES, torch.where(y.isnan(), 0, y))

        result = self.filter(y, named, lengths, state=state, generator=generator)
        output = result.mean
        if self.return_variance:
            output = torch.cat([output, result.variance], -1)
        if lengths is not None:
            steps = torch.arange(y.shape[1], device=y.device)
            active = steps < torch.as_tensor(lengths, device=y.device).unsqueeze(-1)
            output = select(active, output, output.new_zeros(()))
        return self._laid_out(output, features), result.state

    def _batched(self, name: str, value: Tensor | PackedSequence) -> tuple[Tensor, Tensor | None]:
        """Any accepted layout as (batch, time, k), with its lengths if it was packed."""
        if isinstance(value, PackedSequence):
            return pad_packed_sequence(value, batch_first=True)
        if not isinstance(value, Tensor):
            raise TypeError(f"{name} is a {type(value).__name__}, but must be a tensor or packed")
        if value.ndim not in (2, 3):
            layout = "batch, time" if self.batch_first else "time, batch"
            raise ValueError(f"{name} has shape {tuple(value.shape)}, but expected ({layout}, k)")
        if value.ndim == 2:
            return value.unsqueeze(0), None
        return (value if self.batch_first else value.transpose(0, 1)), None

    def _laid_out(self, output: Tensor, like: Tensor | PackedSequence) -> Tensor | PackedSequence:
        """(batch, time, k) in the layout of `like`."""
        if isinstance(like, PackedSequence):
            # Keep the caller's own order of equally long sequences, so that the outputs line up.
            ordered = output if like.sorted_indices is None else output[like.sorted_indices]
            present = torch.arange(len(output)) < like.batch_sizes.unsqueeze(-1)
            data = ordered.transpose(0, 1)[present]
            return PackedSequence(
                data, like.batch_sizes, like.sorted_indices, like.unsorted_indices
            )
        if like.ndim == 2:
            return output.squeeze(0)
        return output if self.batch_first else output.transpose(0, 1)


class LatentDynamics(nn.Module):
    """x plus a small linear and a smaller neural change, which an optimiser step cannot upset."""

    def __init__(self, size: int) -> None:
        super().__init__()
        # A rotation brings every direction of the state into view, even from a single feature.
        turn = torch.randn(size, size) / (2 * size**0.5)
        rotation = 0.98 * torch.linalg.matrix_exp((turn - turn.T) * _STEP)
        self.linear = nn.Linear(size, size, bias=False)
        self.linear.weight = nn.Parameter((rotation - torch.eye(size)) / _STEP)
        self.network = MLP(size, size, (32,), output_scale=_STEP, start_at_zero=True)

    def forward(self, x: Tensor) -> Tensor:
        return x + _STEP * (self.linear(x) + self.network(x))


def _default_parts(input_size: int, state_size: int) -> dict[str, Any]:
    observation = nn.Linear(state_size, input_size)
    nn.init.orthogonal_(observation.weight)
    widths = {_FEATURES: input_size}
    trust = MLP(0, input_size, (), inputs=widths, output_scale=3.0, start_at_zero=True)
    return {
        "dynamics": LatentDynamics(state_size),
        "observation": observation,
        "process_noise": DiagonalNoise(torch.full((state_size,), 0.04)),
        "observation_noise": VaryingNoise(torch.ones(input_size), trust),
        "prior": Gaussian(nn.Parameter(torch.zeros(state_size)), torch.ones(state_size)),
    }
