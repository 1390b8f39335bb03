"""Vector fields on a ring, where one rule gives each component's rate from its neighbours."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchipf.model.derivatives import value_and_gradient
from torchipf.model.tensors import check_count
from torchipf.nn.mlp import MLP


class StencilField(nn.Module, ABC):
    """dxⱼ/dt = rule(xⱼ₋ᵣ, ..., xⱼ₊ᵣ), with indices that wrap, on a ring of any size."""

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

    p = (xⱼ₋ᵣ, ..., xⱼ₊ᵣ) on a ring. The part of `quadratic` below the diagonal stays zero.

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
