"""A multilayer perceptron of the state and named inputs."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from torchipf.model.tensors import check_count
from torchipf.nn.signatures import signature


class MLP(nn.Module):
    """A smooth network (..., n) -> (..., output_size): a field, a step, an observation or more.

    Args:
        state_size: n, or 0 for a function of the inputs alone.
        output_size: the width of the result.
        hidden: the widths of the SiLU layers. With none, the network is affine.
        inputs: the name and width of each input that it takes, such as `{"u": 1}`.
        input_scale: the usual size of the state and the inputs, which are divided by it.
        output_scale: the usual size of the result, which is multiplied by it.
        start_at_zero: return 0 until trained, as suits a correction.
    """

    def __init__(
        self,
        state_size: int,
        output_size: int,
        hidden: Sequence[int] = (64,),
        *,
        inputs: Mapping[str, int] | None = None,
        input_scale: float = 1.0,
        output_scale: float = 1.0,
        start_at_zero: bool = False,
    ) -> None:
        super().__init__()
        self.state_size, self.input_sizes = state_size, dict(inputs or {})
        self.input_scale, self.output_scale = input_scale, output_scale
        check_count("state_size", state_size, least=0 if self.input_sizes else 1)
        check_count("output_size", output_size)
        if not isinstance(hidden, Sequence):
            raise TypeError(f"hidden is {hidden!r}, but must list the widths, as in [{hidden}]")
        for width in hidden:
            check_count("a width in hidden", width)
        for name, width in self.input_sizes.items():
            check_count(f"inputs[{name!r}]", width)
        for name, scale in (("input_scale", input_scale), ("output_scale", output_scale)):
            if not 0 < scale < math.inf:
                raise ValueError(f"{name} is {scale}, but must be a positive number")

        widths = [state_size + sum(self.input_sizes.values()), *hidden, output_size]
        linear = [nn.Linear(before, after) for before, after in pairwise(widths)]
        if start_at_zero:
            nn.init.zeros_(linear[-1].weight)
            nn.init.zeros_(linear[-1].bias)
        activated = [each for layer in linear[:-1] for each in (layer, nn.SiLU())]
        self.layers = nn.Sequential(*activated, linear[-1])
        self.__signature__ = signature(self.input_sizes)

    def forward(self, x: Tensor, /, **inputs: Tensor) -> Tensor:
        features = [_of_width("the state", x, self.state_size)] if self.state_size else []
        for name, width in self.input_sizes.items():
            features.append(_of_width(f"inputs[{name!r}]", inputs[name], width).to(x.dtype))
        return self.output_scale * self.layers(torch.cat(features, -1) / self.input_scale)


def _of_width(name: str, value: Tensor, width: int) -> Tensor:
    if value.shape[-1] != width:
        raise ValueError(f"{name} has {value.shape[-1]} components, but the MLP takes {width}")
    return value
