"""Running a compiled program on tensors, with torch's threads."""

import ctypes
import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchipf.compiler.backends import kernel
from torchipf.compiler.backends.cpu import compiler
from torchipf.compiler.backends.cpu.source import generate
from torchipf.compiler.codegen.types import NUMBERS
from torchipf.compiler.ir.graph import NotCompilable
from torchipf.compiler.ir.program import Program

_LARGEST_GROUP = 2**21


class Kernel(kernel.Kernel):
    """A program as the processor's own code."""

    @staticmethod
    def missing() -> str | None:
        if compiler.find() is None:
            return "there is no C++ compiler: install g++, clang or the extra [compiler]"
        return None

    @staticmethod
    def layout(state: Sequence[Tensor]) -> tuple[int, bool]:
        sequences, size = len(state[0]), sum(math.prod(x.shape[1:]) for x in state)
        vector = {"AVX512": 64, "AVX2": 32}.get(torch.backends.cpu.get_cpu_capability(), 16)
        widest, narrow = vector // state[0].itemsize, min(vector, 32) // state[0].itemsize
        members, least = state[0].shape[1:-1].numel(), 3 if size <= 32 else 6
        if members >= narrow:  # They can fill the lanes, which leaves a few sequences to threads.
            least = narrow + (torch.get_num_threads() > 1)
        if sequences >= least and size * narrow <= _LARGEST_GROUP:
            return widest if sequences >= 2 * widest else narrow, True
        # Large matrices of many members would crowd the cache in wide vectors.
        return narrow if size <= 32 or (members > 1 and size > 256 * members) else widest, False

    def write_source(self, program: Program, dtype: torch.dtype) -> None:
        self._text, workspace = generate(program, NUMBERS[dtype])
        graph = program.graph
        self._workspace = workspace * graph.lanes
        self._side_by_side = graph.lanes if graph.time.wide else 1

    def loaded(self) -> "Kernel":
        try:
            self._run = compiler.library(self._text, self.purpose).run
        except OSError as error:
            raise NotCompilable(f"it could not be compiled: {error}") from None
        self._run.argtypes, self._run.restype = [ctypes.c_void_p], None
        return self

    def history(self, state: Sequence[Tensor], rows: int) -> Tensor:
        sequences = math.ceil(len(state[0]) / self._side_by_side) * self._side_by_side
        return state[0].new_empty(sequences * rows * self.history_size)

    def __call__(
        self,
        arguments: Tensor,
        state: Sequence[Tensor],
        reads: Sequence[Tensor],
        backwards: bool,
        history: Tensor | None,
    ) -> tuple[list[Tensor], list[Tensor], Tensor]:
        like, (sequences, rows) = state[0], reads[0].shape[:2]
        last = [like.new_empty(part.shape) for part in state]
        writes = [like.new_empty(sequences, rows, *shape) for shape in self.write_shapes]
        tensors = [*(part.unsqueeze(1) for part in (*state, *last)), *reads, *writes]
        tensors = [
            t if t.is_contiguous() or t[0, 0].is_contiguous() else t.contiguous() for t in tensors
        ]
        streams = [word for t in tensors for word in (t.data_ptr(), *t.stride()[:2])]
        results = like.new_empty(self._workers(sequences), self.result_size)
        self._start((sequences, rows, backwards), arguments, history, results, streams)
        return last, writes, results.sum(0)

    def for_each(self, leading: torch.Size, reads: Sequence[tuple[Tensor, int]]) -> list[Tensor]:
        """The writes (*leading, ...) of a single row, with as little Python as can be.

        It is for a program whose state is one idle number. Each read is contiguous, and comes with
        its step from one sequence to the next.
        """
        count, like = leading.numel(), reads[0][0]
        idle, writes = (
            like.new_empty(count),
            [like.new_empty(leading + s) for s in self.write_shapes],
        )
        pairs = [(idle, 1), (idle, 1), *reads, *[(x, x.numel() // count) for x in writes]]
        streams = [word for x, step in pairs for word in (x.data_ptr(), step, 0)]
        self._start((count, 1, False), idle, None, idle, streams)
        return writes

    def _workers(self, sequences: int) -> int:
        return min(torch.get_num_threads(), math.ceil(sequences / self._side_by_side))

    def _start(
        self,
        extent: tuple[int, int, bool],
        arguments: Tensor,
        history: Tensor | None,
        results: Tensor,
        streams: Sequence[int],
    ) -> None:
        """Fill in the `Job` of rows.h, and run it."""
        workers, words = self._workers(extent[0]), _words(streams)
        workspaces = results.new_zeros(workers * self._workspace)
        held = [0 if t is None else t.data_ptr() for t in (arguments, history, workspaces, results)]
        job = _words([*extent, workers, 0, *held, ctypes.addressof(words)])
        _in_parallel(self._run, ctypes.addressof(job), workers)


def _words(values: Sequence[int]) -> Any:
    return (ctypes.c_int64 * len(values))(*values)


def _in_parallel(run: Any, job: int, workers: int) -> None:
    if workers == 1:
        run(job)
    elif start := _torch_threads():
        start(ctypes.cast(run, ctypes.c_void_p), ctypes.c_void_p(job), torch.get_num_threads(), 0)
    else:
        with ThreadPoolExecutor(workers) as pool:
            list(pool.map(run, [job] * workers))


@functools.cache
def _torch_threads() -> Callable[..., Any] | None:
    """The way into torch's own OpenMP pool, whose idle threads would spin beside any others."""
    try:
        return ctypes.CDLL(
            str(Path(torch.__file__).parent / "lib" / "libtorch_cpu.so")
        ).GOMP_parallel
    except (OSError, AttributeError):
        return None
