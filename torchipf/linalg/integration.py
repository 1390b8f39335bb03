"""Turning a vector field into a step."""

from collections.abc import Callable

from torch import Tensor

Field = Callable[[Tensor], Tensor]


def rk4(field: Field, x: Tensor, dt: float | Tensor) -> Tensor:
    """One classical Runge–Kutta step of dx/dt = field(x)."""
    return changing_rk4(field, field, field, x, dt)


def changing_rk4(start: Field, middle: Field, end: Field, x: Tensor, dt: float | Tensor) -> Tensor:
    """The same for a field that changes, given as it is at three moments of the step."""
    k1 = start(x)
    k2 = middle(x + dt / 2 * k1)
    k3 = middle(x + dt / 2 * k2)
    k4 = end(x + dt * k3)
    return x + dt / 6 * (k1 + 2 * (k2 + k3) + k4)
