"""Gaussian noise made from another: spread over the time of a step, or over several components."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchipf.linalg import dense
from torchipf.model.functions import NoiseSource, Part
from torchipf.model.noise import as_noise
from torchipf.model.tensors import Inputs, as_float, check_count, register
from torchipf.nn.signatures import signature


class Diffusion(nn.Module):
    """Process noise that grows with the input `dt`: the covariance is rate · dt.

    Args:
        rate: the covariance that k components gain in a unit of time, in any Gaussian form.
        order: with 2, the state is k positions and then their k velocities, and the noise drives
            the velocities: the covariance is [[dt³/3, dt²/2], [dt²/2, dt]] ⊗ rate. With 3, it
            drives k accelerations after those.
    """

    def __init__(self, rate: Any, order: int = 1) -> None:
        super().__init__()
        check_count("order", order)
        self.rate, self.order = as_noise("rate", rate), order
        self.__signature__ = signature(["dt"], [Part("rate", self.rate)])

    def forward(self, x: Tensor, /, **inputs: Tensor) -> Tensor:
        rate, dt = _covariance("rate", self.rate, x, inputs), inputs["dt"].unsqueeze(-1)
        if self.order == 1:
            return rate * dt

        def block(i: int, j: int) -> Tensor:
            """Between what lies i and j integrations from the noise."""
            power = i + j + 1
            return dense(rate) * dt**power / (math.factorial(i) * math.factorial(j) * power)

        depths = range(self.order)[::-1]
        return torch.cat([torch.cat([block(i, j) for j in depths], -1) for i in depths], -2)


class SharedNoise(nn.Module):
    """k sources of noise that d components share: the covariance is G · source · Gᵀ.

    Args:
        source: the sources' covariance, in any Gaussian form.
        gain: G, how much of each source each component gets: a (d, k) matrix, or a function of
            the state and inputs that returns (batch, d, k).
    """

    gain: Tensor | Callable[..., Tensor]

    def __init__(self, source: Any, gain: Any) -> None:
        super().__init__()
        self.source = as_noise("source", source)
        parts = [Part("source", self.source)]
        if callable(gain):
            self.gain = gain
            parts.append(Part("gain", gain))
        else:
            register(self, "gain", as_float(gain))
        self.__signature__ = signature([], parts)

    def forward(self, x: Tensor, /, **inputs: Tensor) -> Tensor:
        source, gain = dense(_covariance("source", self.source, x, inputs)), self.gain
        gain = (gain if isinstance(gain, Tensor) else Part("gain", gain).call(x, inputs)).to(x)
        if gain.ndim < 2 or gain.shape[-1] != source.shape[-1]:
            raise ValueError(
                f"the gain of SharedNoise has shape {tuple(gain.shape)}, but expected "
                f"(d, {source.shape[-1]}): a column for each source"
            )
        return dense(gain @ source @ gain.mT)


def _covariance(name: str, noise: Callable[..., Any], x: Tensor, inputs: Inputs) -> Tensor:
    covariance = NoiseSource(name, noise).evaluate(x, inputs)
    if not isinstance(covariance, Tensor):
        raise TypeError(f"{name} is a {type(covariance).__name__}, but must give a covariance")
    return covariance.to(x)
