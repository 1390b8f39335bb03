"""Noise for the reference systems."""

import math
from typing import Any

import torch

from torchipf.model import DiagonalNoise
from torchipf.model.tensors import check_choice


def isotropic(
    variance: float, size: int, shape: str = "gaussian", *, learnable: bool = False
) -> Any:
    """Independent noise of one variance. Learnable noise is Gaussian, with that one parameter."""
    check_choice("noise", shape, ("gaussian", "uniform"))
    variances = torch.full((size,), float(variance))
    if learnable:
        return DiagonalNoise(variances, tied=True)
    if shape == "uniform" and variance > 0:
        half_width = torch.full((size,), math.sqrt(3 * variance))
        return torch.distributions.Uniform(-half_width, half_width)
    return variances
