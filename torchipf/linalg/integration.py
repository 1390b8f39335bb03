"""Turning a vector field into a step."""

from collections.abc import Callable

from torch import Tensor


def rk4(field: Callable[[Tensor], Tensor], x: Tensor, dt: float | Tensor) -> Tensor:
    """One classical Runge–Kutta step of dx/dt = field(x)."""
    k1 = field(x)
    k2 = field(x + dt / 2 * k1)
    k3 = field(x + dt / 2 * k2)
    k4 = field(x + dt * k3)
    return x + dt / 6 * (k1 + 2 * (k2 + k3) + k4)
