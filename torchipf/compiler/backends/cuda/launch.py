"""Running a program on CUDA tensors, in one launch.

Every tensor here is made on the stream of the launch, or was handed over on it. So torch's
allocator cannot give a temporary's memory to work that runs before the kernel has ended.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchipf.compiler.backends import kernel
from torchipf.compiler.backends.cuda import driver, nvrtc
from torchipf.compiler.backends.cuda.source import generate
from torchipf.compiler.ir.graph import NotCompilable
from torchipf.compiler.ir.program import Program

# Past this many numbers of workspaces and partial gradients, a worker takes several sequences.
_WORKERS_MEMORY = 2**26


class Kernel(kernel.Kernel):
    """A program as CUDA code."""

    @staticmethod
    def missing() -> str | None:
        if torch.version.hip:
            return "loops are compiled for NVIDIA's cards, and not for ROCm"
        return None if nvrtc.library() else "NVIDIA's compiler NVRTC was not found"

    @staticmethod
    def layout(state: Sequence[Tensor]) -> tuple[int, bool]:
        return 1, False

    def write_source(self, program: Program, dtype: torch.dtype) -> None:
        self._source = generate(program, dtype)

    def loaded(self) -> "Kernel":
        architecture = "sm_{}{}".format(*torch.cuda.get_device_capability(self.device))
        try:
            cubin = nvrtc.cubin(self._source.text, architecture, self.purpose)
            self._function = driver.Function(cubin, self.device)
        except OSError as error:
            raise NotCompilable(f"it could not be compiled for {self.device}: {error}") from None
        return self

    def history(self, state: Sequence[Tensor], rows: int) -> Tensor:
        return self._empty(state[0], rows, self.history_size)

    def _empty(self, like: Tensor, rows: int, entries: int) -> Tensor:
        """(sequence, row, entry), laid out so that a warp's threads touch adjacent numbers."""
        if self._source.team:
            return like.new_empty(len(like), rows, entries)
        return like.new_empty(rows, entries, len(like)).permute(2, 0, 1)

    def _coalesced(self, x: Tensor) -> Tensor:
        x = x.reshape(*x.shape[:2], math.prod(x.shape[2:]))
        if self._source.team or x.stride(0) <= 1:
            return x
        distinct = x[:, :1] if x.stride(1) == 0 else x
        return self._empty(x, *distinct.shape[1:]).copy_(distinct).expand_as(x)

    def __call__(
        self,
        arguments: Tensor,
        state: Sequence[Tensor],
        reads: Sequence[Tensor],
        backwards: bool,
        history: Tensor | None,
    ) -> tuple[list[Tensor], list[Tensor], Tensor]:
        like, (sequences, rows), source = state[0], reads[0].shape[:2], self._source
        workers = min(sequences, 1 + _WORKERS_MEMORY // (1 + source.workspace + self.result_size))
        last = [self._empty(like, 1, part[0].numel()) for part in state]
        writes = [self._empty(like, rows, math.prod(shape)) for shape in self.write_shapes]
        results = like.new_empty(workers, self.result_size)
        workspaces = like.new_empty(workers, source.workspace)
        streams = [self._coalesced(part.unsqueeze(1)) for part in state]
        streams += [*last, *map(self._coalesced, reads), *writes]

        job = [sequences, rows, backwards, workers]
        job += [x.data_ptr() for x in (arguments, workspaces, results)]
        for x in (history, *streams):
            job += [0] * 4 if x is None else [x.data_ptr(), *x.stride()]
        blocks = workers if source.team else math.ceil(workers / source.threads)
        try:
            self._function.launch(blocks, source.threads, job)
        except OSError as error:
            raise NotCompilable(f"it could not be launched on {self.device}: {error}") from None

        def plain(x: Tensor, *shape: int) -> Tensor:
            """Contiguous, and no view, which autograd would not let a user change in place."""
            return x.contiguous().view(shape).detach()

        return (
            [plain(x, *part.shape) for x, part in zip(last, state, strict=True)],
            [plain(x, sequences, rows, *s) for x, s in zip(writes, self.write_shapes, strict=True)],
            results.sum(0),
        )
