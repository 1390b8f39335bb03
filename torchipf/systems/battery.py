"""A lithium-ion cell as an equivalent circuit, whose state of charge is estimated."""

import math

import torch
from torch import Tensor, nn

from torchipf.model import DiagonalNoise, Gaussian, StateSpaceModel
from torchipf.spaces import Interval, Product, Real

# The open-circuit voltage is linear within each tenth of the charge.
_PIECES = 10


def battery(
    capacity: float = 2.9,
    charge: float = 0.999,
    charge_deviation: float = 0.001,
    charge_drift: float = 1e-10,
) -> StateSpaceModel:
    """The state is the charge, as a fraction of the capacity, and two RC branches' voltages.

    It takes the inputs `current` (A, positive when charging) and `dt` (s), and observes the
    voltage. The open-circuit curve, the resistances, the time constants and the noise are
    learnable. The arguments are not: a learned curve fits any scale and origin of the charge.

    Args:
        capacity: in Ah.
        charge: at the start. By default the cell is full.
        charge_deviation: the standard deviation of that.
        charge_drift: the variance that counting the current adds to the charge in a second.
    """
    if not 0 < capacity < math.inf:
        raise ValueError(f"capacity is {capacity}, but must be positive")
    if not 0 < charge < 1:
        raise ValueError(f"charge is {charge}, but must lie between 0 and 1")
    return StateSpaceModel(
        dynamics=Circuit(capacity),
        observation=TerminalVoltage(),
        process_noise=RandomWalkNoise(charge_drift),
        observation_noise=DiagonalNoise([1e-4]),
        prior=Gaussian([charge, 0.0, 0.0], [charge_deviation**2, 1e-6, 1e-6]),
        state_space=Product(Interval(0, 1), Real(2)),
    )


class Circuit(nn.Module):
    """The current is counted, and each branch relaxes towards its resistance times the current."""

    def __init__(self, capacity: float) -> None:
        super().__init__()
        self.coulombs = 3600 * capacity
        self.log_resistance = nn.Parameter(torch.tensor([0.01, 0.01]).log())
        self.log_time_constant = nn.Parameter(torch.tensor([1.0, 30.0]).log())

    def forward(self, x: Tensor, current: Tensor, dt: Tensor) -> Tensor:
        charge, branches = x[..., :1], x[..., 1:]
        fraction = -(-dt / self.log_time_constant.exp()).expm1()
        branches = branches.lerp(self.log_resistance.exp() * current, fraction)
        return torch.cat([charge + current * dt / self.coulombs, branches], -1)


class TerminalVoltage(nn.Module):
    """From the voltage of a full cell, the curve drops by a positive amount in each piece."""

    def __init__(self) -> None:
        super().__init__()
        self.full_voltage = nn.Parameter(torch.tensor(4.2))
        self.log_drop = nn.Parameter(torch.full((_PIECES,), 0.1).log())
        self.log_resistance = nn.Parameter(torch.tensor(0.02).log())

    def forward(self, x: Tensor, current: Tensor) -> Tensor:
        spent = (_PIECES * (1 - x[..., :1]) - torch.arange(_PIECES, device=x.device)).clamp(0, 1)
        at_rest = self.full_voltage - (spent * self.log_drop.exp()).sum(-1, keepdim=True)
        return at_rest + self.log_resistance.exp() * current + x[..., 1:].sum(-1, keepdim=True)


class RandomWalkNoise(nn.Module):
    """Variances that grow in proportion to `dt`."""

    def __init__(self, charge_drift: float) -> None:
        super().__init__()
        self.charge_drift = charge_drift
        self.log_branch_variance = nn.Parameter(torch.tensor([1e-5, 1e-6]).log())

    def forward(self, x: Tensor, dt: Tensor) -> Tensor:
        rates = [self.charge_drift * dt, self.log_branch_variance.exp() * dt]
        return torch.cat(rates, -1).unsqueeze(-2)
