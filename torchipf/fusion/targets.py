"""The kinds of device for which a loop is compiled."""

from collections.abc import Sequence
from typing import Protocol, Self

import torch
from torch import Tensor

from torchipf.fusion.cuda import launch as cuda
from torchipf.fusion.ir.program import Program
from torchipf.fusion.native import launch as native


class Kernel(Protocol):
    """A program as a device's code, for tensors (sequence, row, ...). It fails by Unfusable."""

    @staticmethod
    def missing() -> str | None:
        """What this machine lacks for compiling."""

    @staticmethod
    def layout(state: Sequence[Tensor]) -> tuple[int, bool]:
        """How many lanes a vector has, and whether they hold sequences."""

    def __init__(
        self, program: Program, dtype: torch.dtype, device: torch.device, purpose: str
    ) -> None: ...

    def loaded(self) -> Self:
        """Itself, after the compiler or the cache has given it its code. Any thread may ask."""

    def history(self, state: Sequence[Tensor], rows: int) -> Tensor:
        """Room for what is remembered of each row."""

    def __call__(
        self,
        arguments: Tensor,
        state: Sequence[Tensor],
        reads: Sequence[Tensor],
        backwards: bool,
        history: Tensor | None,
    ) -> tuple[list[Tensor], list[Tensor], Tensor]:
        """The last state, the writes and the results."""


KERNELS: dict[str, type[Kernel]] = {"cpu": native.Kernel, "cuda": cuda.Kernel}
