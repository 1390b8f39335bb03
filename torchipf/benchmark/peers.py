"""dynamax and filterpy, given the same model and sigma points as torchipf; the GRU; and VQF."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from torch import nn

from torchipf.benchmark import ours
from torchipf.benchmark.cells import Cell, Contender, Data
from torchipf.benchmark.models import ANCHORS, FIELD, IMU_STEP
from torchipf.linalg.integration import rk4
from torchipf.model import Gaussian, StateSpaceModel

_FORCING, _DT, _VARIANCE = 5.0, 0.01, 1 / 12


def _rolled(xp: Any, forcing: Any, x: Any) -> Any:
    return (xp.roll(x, -1, 0) - xp.roll(x, 2, 0)) * xp.roll(x, 1, 0) - x + forcing


def _padded(xp: Any, forcing: Any, x: Any) -> Any:
    wrapped = xp.concatenate([x[-2:], x, x[:1]])
    return (wrapped[3:] - wrapped[:-3]) * wrapped[1:-2] - x + forcing


def _step(field: Callable[..., Any], xp: Any, forcing: Any, x: Any, _: Any = None) -> Any:
    return rk4(partial(field, xp, forcing), x, _DT)


def _observe(xp: Any, x: Any, _: Any = None) -> Any:
    return x[::2] + xp.sin(x[::2])


def _drive(xp: Any, gain: Any, x: Any, u: Any) -> Any:
    return x + 0.1 * xp.stack([gain * u[0] * xp.cos(x[2]), gain * u[0] * xp.sin(x[2]), u[1]])


def _ranges(xp: Any, x: Any, _: Any) -> Any:
    return xp.linalg.norm(x[:2] - xp.asarray(ANCHORS, x.dtype), axis=-1)


def _fly(xp: Any, drag: Any, x: Any, u: Any) -> Any:
    (sr, sp, sy), (cr, cp, cy), (p, q, r) = xp.sin(x[6:9]), xp.cos(x[6:9]), x[9:]
    up = xp.stack([cr * sp * cy + sr * sy, cr * sp * sy - sr * cy, cr * cp])
    push = (9.81 + u[0]) * up - xp.asarray([0, 0, 9.81], x.dtype) - drag * x[3:6] - 0.2 * x[:3]
    across = q * sr + r * cr
    turn = xp.stack([p + across * sp / cp, q * cr - r * sr, across / cp])
    spin = u[1:] + xp.stack([-q * r, p * r, 0 * r]) - 4 * x[6:9] - 2 * x[9:]
    return x + 0.02 * xp.concatenate([x[3:6], push, turn, spin])


def _instruments(xp: Any, x: Any, _: Any) -> Any:
    (sr, sp, sy), (cr, cp, cy) = xp.sin(x[6:9]), xp.cos(x[6:9])
    north = xp.stack([cp * cy, sr * sp * cy - cr * sy, cr * sp * cy + sr * sy])
    up = xp.stack([-sp, sr * cp, cr * cp])
    return xp.concatenate([x[:3], FIELD[0] * north + FIELD[1] * up, x[9:]])


# For each problem, its ways to write the dynamics, and its observation.
_FORMS: dict[str, tuple[list[Callable[..., Any]], Callable[..., Any]]] = {
    "lorenz96": ([partial(_step, _rolled), partial(_step, _padded)], _observe),
    "robot": ([_drive], _ranges),
    "drone": ([_fly], _instruments),
}


def dynamax(
    cell: Cell, data: Data, model: StateSpaceModel, predicted: Gaussian
) -> Iterator[Contender]:
    """Under jit, and vmap for a batch, storing only the means, for each way to write the dynamics.

    dynamax updates before it predicts. So it starts from the first prediction, and gets
    the inputs one time step early. Its parameters are the model's three.
    """
    import jax

    platform, _, index = cell.device.partition(":")
    jax.config.update("jax_platforms", platform)  # Before anything starts it.
    jax.config.update("jax_default_device", jax.devices()[int(index or 0)])
    jax.config.update("jax_enable_x64", cell.dtype == "float64")
    jax.config.update("jax_default_matmul_precision", "highest")
    import jax.numpy as jnp
    from dynamax import nonlinear_gaussian_ssm as ssm

    u = data.inputs["u"].roll(-1, 1) if data.inputs else data.y[..., :1]
    y, u, mean, covariance, *theta = (
        jnp.asarray(part.detach().numpy(), cell.dtype)
        for part in (data.y, u, predicted.mean, predicted.covariance, *model.parameters())
    )
    run = ssm.extended_kalman_filter
    if cell.filter == "ukf":
        points = ssm.UKFHyperParams(math.sqrt(3 / cell.size), 2, 0)
        run = partial(ssm.unscented_kalman_filter, hyperparams=points)
    forms, observation = _FORMS[cell.problem]

    def contender(dynamics: Callable[..., Any]) -> Contender:
        def one(theta: Any, y: Any, u: Any) -> Any:
            Q, R = jnp.exp(theta[1]) * jnp.eye(cell.size), jnp.exp(theta[2]) * jnp.eye(y.shape[-1])
            f, h = partial(dynamics, jnp, theta[0]), partial(observation, jnp)
            parts = ssm.ParamsNLGSSM(mean, covariance, f, Q, h, R)
            result = run(parts, y, inputs=u, output_fields=["filtered_means"])
            return result.filtered_means, result.marginal_loglik

        def alone(theta: Any, y: Any, u: Any) -> Any:
            return [part[None] for part in one(theta, y[0], u[0])]

        batched = jax.vmap(one, (None, 0, 0)) if cell.batch > 1 else alone
        forward = jax.jit(batched)
        gradient = jax.jit(jax.grad(lambda *arguments: batched(*arguments)[1].sum()))
        return Contender(
            lambda: jax.block_until_ready(forward(theta, y, u))[0],
            (lambda: jax.block_until_ready(gradient(theta, y, u))) if cell.backward else None,
        )

    return map(contender, forms)


def gru(cell: Cell, data: Data) -> Iterator[Contender]:
    """The GRU whose count of parameters is nearest to the layer's."""

    def count(module: nn.Module) -> int:
        return sum(parameter.numel() for parameter in module.parameters())

    wanted = count(ours.layer(cell))
    choices = (nn.GRU(ours.LAYER_FEATURES, width, batch_first=True) for width in range(1, 32))
    yield ours.recurrent(min(choices, key=lambda each: abs(count(each) - wanted)), cell, data.y)


def vqf(cell: Cell, data: Data) -> Iterator[Contender]:
    """Another filter for the same three sensors, written in C++, with no covariance to carry."""
    from vqf import VQF

    sensors = data.inputs["gyro"], data.inputs["force"], data.y[..., :3]
    logs = list(zip(*(each.contiguous().numpy() for each in sensors), strict=True))
    yield Contender(lambda: [VQF(IMU_STEP).updateBatch(*log)["quat9D"] for log in logs])


def filterpy(
    cell: Cell, data: Data, _: StateSpaceModel, predicted: Gaussian
) -> Iterator[Contender]:
    """One filter for each sequence, in float64, with exact Jacobians for the EKF."""
    from filterpy import kalman

    y, n, m = data.y, cell.size, data.y.shape[-1]
    f, h = partial(_step, _padded, np, _FORCING), partial(_observe, np)
    points = kalman.MerweScaledSigmaPoints(n, math.sqrt(3 / n), 2, 0)

    def unscented(peer: Any, y_t: Any) -> None:
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)
        peer.update(y_t)
        means.append(peer.x)
        peer.predict()

    def extended(peer: Any, y_t: Any) -> None:
        peer.update(y_t, lambda x: np.diag(1 + np.cos(x))[::2], h)
        means.append(peer.x)
        # The complex step gives the value and the whole Jacobian from one call.
        images = f(peer.x[:, None] + 1e-30j * np.eye(n))
        peer.F = images.imag * 1e30
        peer.predict()
        peer.x = images[:, 0].real

    def forward() -> Any:
        means.clear()
        for sequence in y.numpy():
            if cell.filter == "ukf":
                peer = kalman.UnscentedKalmanFilter(n, m, _DT, h, lambda x, dt: f(x), points)
            else:
                peer = kalman.ExtendedKalmanFilter(n, m)
            peer.x, peer.P = predicted.mean.numpy().copy(), predicted.covariance.numpy().copy()
            peer.Q, peer.R = _VARIANCE * np.eye(n), _VARIANCE * np.eye(m)
            for y_t in sequence:
                (unscented if cell.filter == "ukf" else extended)(peer, y_t)
        return np.reshape(means, (cell.batch, cell.steps, n))

    means: list[Any] = []
    yield Contender(forward)
