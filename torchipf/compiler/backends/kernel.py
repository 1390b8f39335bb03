"""What a loop asks of a device's compiled code."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import torch
from torch import Tensor

from torchipf.compiler.ir.program import Program

INCLUDE = Path(__file__).parent / "include"


@functools.cache
def header(name: str) -> bytes:
    return (INCLUDE / name).read_bytes()


class Kernel(ABC):
    """A program as a device's code, for tensors (batch, time, ...). It fails by NotCompilable."""

    text: str

    def __init__(
        self, program: Program, dtype: torch.dtype, device: torch.device, purpose: str
    ) -> None:
        self.device, self.purpose = device, purpose
        self.write_shapes = [value.shape for value in program.writes]
        self.history_size = sum(node.size for node in program.remembered)
        self.result_size = sum(value.ids.size for value in program.results)
        self.write_source(program, dtype)

    @staticmethod
    @abstractmethod
    def missing() -> str | None:
        """What this machine lacks for compiling."""

    @staticmethod
    @abstractmethod
    def layout(state: Sequence[Tensor]) -> tuple[int, bool]:
        """How many lanes a vector has, and whether they hold sequences."""

    @abstractmethod
    def write_source(self, program: Program, dtype: torch.dtype) -> None:
        """Generate the `text` that `loaded` will compile."""

    @abstractmethod
    def loaded(self) -> Self:
        """Itself, after the compiler or the cache has given it its code. Any thread may ask."""

    @abstractmethod
    def history(self, state: Sequence[Tensor], steps: int) -> Tensor:
        """Room for what is remembered of each time step."""

    @abstractmethod
    def __call__(
        self,
        arguments: Tensor,
        state: Sequence[Tensor],
        reads: Sequence[Tensor],
        backwards: bool,
        history: Tensor | None,
    ) -> tuple[list[Tensor], list[Tensor], Tensor]:
        """The last state, the writes and the results."""
