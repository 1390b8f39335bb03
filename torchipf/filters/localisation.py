"""Which observations each component of the state listens to, in an ensemble Kalman filter."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchipf.model.tensors import check_count

# The components whose distances are held at once.
_BLOCK = 128


class Localisation(nn.Module):
    """Weights that fall smoothly from 1 to 0 with distance (Gaspari and Cohn, 1999).

    Only each component's k nearby observations are stored, so memory grows as n·k.

    Args:
        state_positions: (n,) or (n, d), where each component of the state lies.
        observation_positions: (m,) or (m, d), where each component of y is measured.
        radius: the distance at which the weight reaches 0. It is 0.21 at half that distance.
        period: the circumference of a domain that wraps round, for all axes or for each. An
            axis that does not wrap has `math.inf`.
    """

    neighbours: Tensor
    weights: Tensor

    def __init__(
        self,
        state_positions: Any,
        observation_positions: Any,
        radius: float,
        period: float | Sequence[float] = math.inf,
    ) -> None:
        super().__init__()
        states = _positions("state_positions", state_positions)
        sensors = _positions("observation_positions", observation_positions)
        periods = torch.as_tensor(period, dtype=states.dtype, device=states.device)
        axes = states.shape[1]
        if sensors.shape[1] != axes:
            raise ValueError(
                f"state_positions has {axes} axes, but observation_positions has {sensors.shape[1]}"
            )
        if periods.shape not in ((), (axes,)) or not (periods > 0).all():
            raise ValueError(
                f"period is {period}, but must be positive, for all {axes} axes or each"
            )
        if not radius > 0:
            raise ValueError(f"radius is {radius}, but must be positive")

        def weigh(block: Tensor) -> Tensor:
            gaps = (block.unsqueeze(1) - sensors).abs().fmod(periods)
            return _gaspari_cohn(2 * torch.minimum(gaps, periods - gaps).norm(dim=-1) / radius)

        blocks = states.split(_BLOCK)
        count = max(1, *(int((weigh(block) > 0).sum(-1).max()) for block in blocks))
        nearest = [weigh(block).topk(count) for block in blocks]
        # In one order everywhere, so that neighbouring components are transformed alike.
        neighbours, order = torch.cat([each.indices for each in nearest]).sort()
        weights = torch.cat([each.values for each in nearest]).gather(-1, order)
        self.register_buffer("neighbours", neighbours)
        self.register_buffer("weights", weights.to(torch.get_default_dtype()))
        self.sizes = len(states), len(sensors)

    @classmethod
    def ring(cls, size: int, radius: float, observe_every: int = 1) -> "Localisation":
        """For `size` components round a ring, as in Lorenz'96, with 0, k, 2k, ... observed."""
        check_count("size", size)
        check_count("observe_every", observe_every)
        return cls(torch.arange(size), torch.arange(0, size, observe_every), radius, size)


def _positions(name: str, value: Any) -> Tensor:
    positions = torch.as_tensor(value, dtype=torch.float64, device="cpu").detach()
    if positions.ndim not in (1, 2) or positions.numel() == 0 or not positions.isfinite().all():
        raise ValueError(
            f"{name} has shape {tuple(positions.shape)}, but must be finite, (count,) or (count, d)"
        )
    return positions.reshape(len(positions), -1)


def _gaspari_cohn(z: Tensor) -> Tensor:
    near = 1 + z**2 * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    far = (2 - z).clamp_min(0) ** 4 * (z**2 + 2 * z - 1 / 2) / (12 * z)
    return torch.where(z < 1, near, far)
