"""A pump fills an upper tank, which drains and overflows into a lower one."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchipf.model import DiagonalNoise, Gaussian, StateSpaceModel
from torchipf.nn import Corrected

# The level sensor reads 10 V at the brim. The unobserved upper level takes the same scale.
_BRIM = 10.0
# The square root has no finite slope in an empty tank.
_LOWEST_LEVEL = 1e-3


def cascaded_tanks(correction: Callable[..., Tensor] | None = None) -> StateSpaceModel:
    """The two tanks of the Cascaded Tanks benchmark, with every rate and variance to be learned.

    The state is the upper and the lower level, y is the lower, and the input `u` is the pump's
    voltage. All are in volts, and a time step is 4 s.

    Args:
        correction: added to each step, (..., 2) -> (..., 2). It may take `u`.
    """
    return StateSpaceModel(
        dynamics=Tanks() if correction is None else Corrected(Tanks(), correction),
        observation=_lower_level,
        process_noise=DiagonalNoise([0.003, 0.003]),
        observation_noise=DiagonalNoise([0.003]),
        prior=Gaussian([5.0, 5.0], [4.0, 4.0]),
    )


class Tanks(nn.Module):
    """One time step of Torricelli's law: each tank drains as the square root of its level."""

    def __init__(self) -> None:
        super().__init__()
        self.log_pump = nn.Parameter(torch.tensor(0.2).log())
        self.log_drain = nn.Parameter(torch.tensor([0.2, 0.2]).log())
        self.log_inflow = nn.Parameter(torch.tensor(0.2).log())
        self.log_spill = nn.Parameter(torch.tensor(0.5).log())

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        x = x.clamp_max(_BRIM)
        speed = x.clamp_min(_LOWEST_LEVEL).sqrt()
        upper, lower = (x - self.log_drain.exp() * speed).split(1, -1)
        upper = upper + self.log_pump.exp() * u
        spilled = self.log_spill.exp() * (upper - _BRIM).relu()
        lower = lower + self.log_inflow.exp() * speed[..., :1] + spilled
        return torch.cat([upper, lower], -1).clamp_max(_BRIM)


def _lower_level(x: Tensor) -> Tensor:
    return x[..., 1:]
