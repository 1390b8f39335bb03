"""dynamax and filterpy, given the same model and the same sigma points as torchipf."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torchipf.benchmark.cells import Cell, Contender
from torchipf.linalg.integration import rk4
from torchipf.model import Gaussian

_FORCING, _DT, _VARIANCE = 5.0, 0.01, 1 / 12


def _rolled(xp: Any, forcing: Any, x: Any) -> Any:
    return (xp.roll(x, -1, 0) - xp.roll(x, 2, 0)) * xp.roll(x, 1, 0) - x + forcing


def _padded(xp: Any, forcing: Any, x: Any) -> Any:
    ring = xp.concatenate([x[-2:], x, x[:1]])
    return (ring[3:] - ring[:-3]) * ring[1:-2] - x + forcing


def _step(field: Callable[..., Any], xp: Any, forcing: Any, x: Any) -> Any:
    return rk4(partial(field, xp, forcing), x, _DT)


def _observe(xp: Any, x: Any) -> Any:
    return x[::2] + xp.sin(x[::2])


def dynamax(cell: Cell, y: Tensor, predicted: Gaussian) -> Iterator[Contender]:
    """Under jit and vmap, storing only the means, for each of two ways to write the dynamics.

    dynamax updates before it predicts, so it starts from the first row's prediction.
    """
    import jax
    import jax.numpy as jnp
    from dynamax import nonlinear_gaussian_ssm as ssm

    jax.config.update("jax_platforms", cell.device.partition(":")[0])
    jax.config.update("jax_enable_x64", cell.dtype == "float64")
    jax.config.update("jax_default_matmul_precision", "highest")
    data, mean, covariance = (
        jnp.asarray(part.numpy(), cell.dtype) for part in (y, predicted.mean, predicted.covariance)
    )
    theta = jnp.asarray([_FORCING, _VARIANCE, _VARIANCE], cell.dtype)
    run = ssm.extended_kalman_filter
    if cell.filter == "ukf":
        points = ssm.UKFHyperParams(math.sqrt(3 / cell.size), 2, 0)
        run = partial(ssm.unscented_kalman_filter, hyperparams=points)

    def contender(field: Callable[..., Any]) -> Contender:
        def one(theta: Any, y: Any) -> Any:
            Q, R = theta[1] * jnp.eye(cell.size), theta[2] * jnp.eye(y.shape[-1])
            f, h = partial(_step, field, jnp, theta[0]), partial(_observe, jnp)
            parts = ssm.ParamsNLGSSM(mean, covariance, f, Q, h, R)
            result = run(parts, y, output_fields=["filtered_means"])
            return result.filtered_means, result.marginal_loglik

        batched = jax.vmap(one, (None, 0))
        forward = jax.jit(batched)
        gradient = jax.jit(jax.grad(lambda theta, y: batched(theta, y)[1].sum()))
        return Contender(
            lambda: jax.block_until_ready(forward(theta, data))[0],
            (lambda: jax.block_until_ready(gradient(theta, data))) if cell.backward else None,
        )

    return map(contender, (_rolled, _padded))


def filterpy(cell: Cell, y: Tensor, predicted: Gaussian) -> Iterator[Contender]:
    """One filter for each sequence, in float64, with exact Jacobians for the EKF."""
    from filterpy import kalman

    n, m = cell.size, y.shape[-1]
    f, h = partial(_step, _padded, np, _FORCING), partial(_observe, np)
    points = kalman.MerweScaledSigmaPoints(n, math.sqrt(3 / n), 2, 0)

    def unscented(peer: Any, row: Any) -> None:
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)
        peer.update(row)
        means.append(peer.x)
        peer.predict()

    def extended(peer: Any, row: Any) -> None:
        peer.update(row, lambda x: np.diag(1 + np.cos(x))[::2], h)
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
            for row in sequence:
                (unscented if cell.filter == "ukf" else extended)(peer, row)
        return np.reshape(means, (cell.batch, cell.steps, n))

    means: list[Any] = []
    yield Contender(forward)
