"""Networks to learn: a multilayer perceptron, and vector fields on a periodic grid."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from torchipf.model.derivatives import value_and_gradient
from torchipf.model.tensors import check_count
from torchipf.nn.wrappers import signature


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
        check_sizes(hidden, self.input_sizes)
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
        features = [of_width("the state", x, self.state_size, "the MLP")] if self.state_size else []
        for name, width in self.input_sizes.items():
            features.append(
                of_width(f"inputs[{name!r}]", inputs[name], width, "the MLP").to(x.dtype)
            )
        return self.output_scale * self.layers(torch.cat(features, -1) / self.input_scale)


def check_sizes(hidden: Sequence[int], inputs: Mapping[str, int]) -> None:
    if not isinstance(hidden, Sequence):
        raise TypeError(f"hidden is {hidden!r}, but must list the widths, as in [{hidden}]")
    if not isinstance(inputs, Mapping):
        raise TypeError(f'inputs is {inputs!r}, but must give the width of each, as in {{"u": 1}}')
    for width in hidden:
        check_count("a width in hidden", width)
    for name, width in inputs.items():
        check_count(f"inputs[{name!r}]", width)


def of_width(name: str, value: Tensor, width: int, owner: str) -> Tensor:
    if value.shape[-1] != width:
        raise ValueError(f"{name} has {value.shape[-1]} components, but {owner} takes {width}")
    return value


class StencilField(nn.Module, ABC):
    """dxⱼ/dt = rule(xⱼ₋ᵣ, ..., xⱼ₊ᵣ): one rule for each component of a periodic grid."""

    def __init__(self, radius: int) -> None:
        super().__init__()
        check_count("radius", radius, least=0)
        self.radius = radius

    @abstractmethod
    def _rule(self, patches: Tensor) -> Tensor:
        """(..., 2r + 1) -> (...)."""

    def _neighbours(self, x: Tensor) -> Tensor:
        """The indices j − r, ..., j + r for each j, as (n, 2r + 1)."""
        offsets = torch.arange(-self.radius, self.radius + 1, device=x.device)
        return (torch.arange(x.shape[-1], device=x.device).unsqueeze(-1) + offsets) % x.shape[-1]

    def _patches(self, x: Tensor) -> Tensor:
        indices = self._neighbours(x).flatten().expand(*x.shape[:-1], -1)
        return x.gather(-1, indices).unflatten(-1, (x.shape[-1], -1))

    def forward(self, x: Tensor) -> Tensor:
        return self._rule(self._patches(x))

    def jacobian(self, x: Tensor) -> Tensor:
        """(..., n, n). It is banded, so one reverse pass gives it where autograd would need n."""
        _, slopes = value_and_gradient(self._rule, self._patches(x))
        columns = self._neighbours(x).expand_as(slopes)
        return slopes.new_zeros(*x.shape, x.shape[-1]).scatter_add(-1, columns, slopes)


class QuadraticField(StencilField):
    """dxⱼ/dt = constant + Σₐ linear[a] pₐ + Σₐ≤ᵦ quadratic[a, b] pₐpᵦ, started at zero.

    p = (xⱼ₋ᵣ, ..., xⱼ₊ᵣ) on a periodic grid. `quadratic` stays zero below its diagonal.

    Args:
        radius: r.
    """

    def __init__(self, radius: int = 2) -> None:
        super().__init__(radius)
        width = 2 * radius + 1
        self.constant = nn.Parameter(torch.zeros(()))
        self.linear = nn.Parameter(torch.zeros(width))
        self.quadratic = nn.Parameter(torch.zeros(width, width))

    def _rule(self, patches: Tensor) -> Tensor:
        slopes = patches @ self.quadratic.triu() + self.linear
        return self.constant + (slopes * patches).sum(-1)


class ConvolutionField(StencilField):
    """A circular convolution of width 2r + 1, then pointwise SiLU layers. It starts at zero.

    Args:
        radius: r.
        hidden: the number of channels in each hidden layer.
        input_scale: the usual size of a component.
        output_scale: the usual size of its rate of change.
    """

    def __init__(
        self,
        radius: int = 2,
        hidden: Sequence[int] = (32,),
        *,
        input_scale: float = 1.0,
        output_scale: float = 1.0,
    ) -> None:
        super().__init__(radius)
        self.network = MLP(
            2 * radius + 1,
            1,
            hidden,
            input_scale=input_scale,
            output_scale=output_scale,
            start_at_zero=True,
        )

    def _rule(self, patches: Tensor) -> Tensor:
        return self.network(patches).squeeze(-1)
