"""Torch's types of number, in C."""

import torch

NUMBERS = {torch.float32: "float", torch.float64: "double"}


def preamble(dtype: torch.dtype) -> str:
    """What numbers.h must be told of the type."""
    suffix = "##f" if dtype == torch.float32 else ""
    return f"typedef {NUMBERS[dtype]} T;\n#define MATH(name) name{suffix}"
