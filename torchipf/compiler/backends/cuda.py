"""The CUDA backend: a program as one kernel, and its launch.

A worker is a thread for each small sequence, or a thread block for each large one.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchipf.compiler.backends import kernel, nvidia
from torchipf.compiler.codegen.loop_nests import Nest, Tree
from torchipf.compiler.codegen.renderer import Renderer, render_worker
from torchipf.compiler.codegen.statements import (
    LoopBody,
    Place,
    Workspace,
    listed,
    nested,
    preamble,
)
from torchipf.compiler.ir.graph import Graph, Node, NotCompilable
from torchipf.compiler.ir.ids import Ids, strides_of
from torchipf.compiler.ir.program import Program

# The most numbers in the state of a sequence that one thread takes: a bank's at n = 12.
_SMALL_STATE = 156
# The driver sets a thread's local memory aside for every thread that the GPU can hold at once.
_LOCAL_BYTES = 32 * 2**10
# What every GPU allows for a block's shared arrays, and for a kernel's parameters.
_SHARED_BYTES, _PARAMETER_BYTES = 48 * 2**10, 4096
# Past this many numbers of workspaces and partial gradients, a worker takes several sequences.
_WORKERS_MEMORY = 2**26

Access = Literal["all read", "one writes"]


class ThreadRenderer(Renderer):
    """For a thread that has a sequence to itself."""

    def loop_head(self, index: str, count: int, body: LoopBody, by_lanes: bool = False) -> str:
        """NVRTC would unroll most loops, which takes it minutes and the kernel its registers."""
        head = super().loop_head(index, count, body, by_lanes)
        return f"NO_UNROLL {head}" if body == "scope" or count > 16 else head


class BlockRenderer(ThreadRenderer):
    """For a thread block that shares one sequence, whose arrays lie in the shared memory `s`.

    Every thread computes the sequence's scalars. In a parallel region the threads divide the work:
    an array's entries, or an outermost loop's sigma points or particles, whose arrays lie in each
    thread's private `p`. A barrier stands wherever two threads could race for an address of `s`.
    """

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph)
        self.shared, self.private = self.memory, Workspace(1, "p")
        self._in_parallel = False
        self._since_barrier: Access | None = None

    def _barrier_before(self, access: Access | None) -> None:
        """Accesses of one kind can follow each other without a race. Any other must wait."""
        if self._since_barrier not in (None, access):
            self.write_aside("BARRIER;")
        self._since_barrier = access

    def write(self, text: str, defines: str | None = None) -> None:
        if not self._in_parallel and self.shared.name in self.reads:
            self._barrier_before("all read")
        super().write(text, defines)

    def write_for_one_thread(self, heads: Sequence[str], *body: str) -> None:
        self._barrier_before("one writes")
        super().write(nested(["if (threadIdx.x == 0)", *heads], *body))

    @contextmanager
    def parallel_region(self) -> Iterator[None]:
        self._barrier_before(None)
        self._in_parallel = True
        yield
        self._in_parallel = False
        self.write_aside("BARRIER;")

    def nest(self, to: Place, op: str, places: Ids, tree: Tree, mask: str) -> Nest:
        return (Nest if self._in_parallel else _ParallelNest)(self, to, op, places, tree, mask)

    def call(self, name: str, *operands: object, condition: str = "") -> None:
        if self._in_parallel:
            return super().call(name, *operands, condition=condition)
        with self.parallel_region():
            super().call(f"per_block::{name}", *operands, condition=condition)

    def loop(self, results: Sequence[Node]) -> None:
        if self._in_parallel:
            return super().loop(results)
        scope, totals = results[0].data.scope, [n for n in results if n.kind == "total"]
        self.places |= {node.index: self.shared.take(node.size, False) for node in results}
        for node in totals:
            self.start_reduction(self.places[node.index], node.size, "add")
        with self.parallel_region():
            self.memory = self.private
            sums = {node: self.private.take(node.size, False) for node in totals}
            for node, place in sums.items():
                self.start_reduction(place, node.size, "add")
            self.iterate(f"EACH(i{scope.depth}, {scope.count})", results, sums)
            for node, place in sums.items():
                total = self.places[node.index].pointer()
                self.call("per_block::reduce", total, place.pointer(), node.size)
                self.private.release(place)
            self.memory = self.shared


class _ParallelNest(Nest):
    """Each thread takes whole entries of the target, so no two add to the same."""

    writer: BlockRenderer
    parallel: tuple[int, ...] = ()  # The lengths of the outer axes, which the threads divide.

    def arrange(self) -> None:
        super().arrange()
        steps = strides_of(self.places) or (1,) * self.places.ndim
        order = np.argsort([step == 0 for step in steps], kind="stable")
        self.reshape(lambda array: array.transpose(order))
        outer = self.places.shape[: np.count_nonzero(steps)]
        self.parallel = outer if np.unique(self.places).size == math.prod(outer) else ()

    def emit(self, heads: list[str], *body: str) -> None:
        if not (outer := self.parallel):
            return self.writer.write_for_one_thread(heads, *body)
        indices = [f"j{i} = k / {math.prod(outer[i + 1 :])} % {n}" for i, n in enumerate(outer)]
        statements = f"const int {listed(indices)};", nested(heads[len(outer) :], *body)
        with self.writer.parallel_region():
            self.writer.write(nested([f"EACH(k, {math.prod(outer)})"], *statements))


class Source(NamedTuple):
    """The `text` for blocks of so many `threads`. A worker is a whole block if `per_block`.

    Each worker needs a `workspace` of so many numbers in the GPU's global memory.
    """

    text: str
    threads: int
    per_block: bool
    workspace: int


def generate(program: Program, dtype: torch.dtype) -> Source:
    size = sum(node.size for node in program.state)
    if size <= _SMALL_STATE:
        body = render_worker(thread := ThreadRenderer(program.graph), program)
        if thread.memory.size * dtype.itemsize <= _LOCAL_BYTES:
            opening = [
                "  const Size worker = (Size)blockIdx.x * THREADS + threadIdx.x;",
                "  if (worker >= job.workers) return;",
                f"  T s[{thread.memory.size}];",
            ]
            return Source(_text(program, dtype, thread, 64, opening + body), 64, False, 0)

    body = render_worker(block := BlockRenderer(program.graph), program)
    if (private := block.private.size * dtype.itemsize) > _LOCAL_BYTES:
        raise NotCompilable(
            f"a particle or sigma point needs {private:,} bytes, too many for one thread"
        )
    threads, shared = 128 if size <= 4096 else 256, block.shared.size
    fits = shared * dtype.itemsize <= _SHARED_BYTES
    opening = [
        "  const Size worker = blockIdx.x;",
        f"  __shared__ T s[{shared}];" if fits else f"  T* s = job.workspaces + worker * {shared};",
        f"  T p[{max(block.private.size, 1)}];",
    ]
    text = _text(program, dtype, block, threads, opening + body)
    return Source(text, threads, True, 0 if fits else shared)


def _text(
    program: Program, dtype: torch.dtype, out: Renderer, threads: int, body: list[str]
) -> str:
    tensors = 2 * len(program.state) + len(program.reads) + len(program.writes)
    if 32 * (tensors + 3) > _PARAMETER_BYTES:
        raise NotCompilable(f"its kernel would take {tensors} tensors, more than CUDA allows")
    lines = [
        preamble(dtype),
        f"#define THREADS {threads}\n#define TENSORS {tensors}",
        '#include "cuda_job.h"\nusing namespace per_thread;\n',
        *out.tables("static __device__ const").values(),
        'extern "C" __global__ void __launch_bounds__(THREADS, 1) run(const Job job) {',
        *body,
        "}\n",
    ]
    return "\n".join(lines)


class Kernel(kernel.Kernel):
    """A program as CUDA code, which runs in one launch.

    Every tensor here is made on the stream of the launch, or was handed over on it. So torch's
    allocator cannot give a temporary's memory to work that runs before the kernel has ended.
    """

    suffix, headers = ".cu", nvidia.HEADERS
    how_to_compile = "NVRTC compiles it as C++17, with the headers in this folder."

    @staticmethod
    def missing() -> str | None:
        if torch.version.hip:
            return "loops are compiled for NVIDIA's GPUs, and not for ROCm"
        return None if nvidia.nvrtc() else "NVIDIA's compiler NVRTC was not found"

    @staticmethod
    def layout(state: Sequence[Tensor]) -> tuple[int, bool]:
        return 1, False

    def write_source(self, program: Program, dtype: torch.dtype) -> None:
        self._source = generate(program, dtype)
        self.text = self._source.text

    def loaded(self) -> "Kernel":
        self.keep_source()
        architecture = "sm_{}{}".format(*torch.cuda.get_device_capability(self.device))
        try:
            cubin = nvidia.cubin(self.text, architecture, self.purpose)
            self._function = nvidia.Function(cubin, self.device)
        except OSError as error:
            raise NotCompilable(f"it could not be compiled for {self.device}: {error}") from None
        return self

    def history(self, state: Sequence[Tensor], steps: int) -> Tensor:
        return self._empty(state[0], steps, self.history_size)

    def _empty(self, like: Tensor, steps: int, entries: int) -> Tensor:
        """(batch, time, entry), laid out so that a warp's threads touch adjacent numbers."""
        if self._source.per_block:
            return like.new_empty(len(like), steps, entries)
        return like.new_empty(steps, entries, len(like)).permute(2, 0, 1)

    def _coalesced(self, x: Tensor) -> Tensor:
        x = x.reshape(*x.shape[:2], math.prod(x.shape[2:]))
        if self._source.per_block or x.stride(0) <= 1:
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
        self.keep_source()
        like, (sequences, steps), source = state[0], reads[0].shape[:2], self._source
        workers = min(sequences, 1 + _WORKERS_MEMORY // (1 + source.workspace + self.result_size))
        last = [self._empty(like, 1, part[0].numel()) for part in state]
        writes = [self._empty(like, steps, math.prod(shape)) for shape in self.write_shapes]
        results = like.new_empty(workers, self.result_size)
        workspaces = like.new_empty(workers, source.workspace)
        tensors = [self._coalesced(part.unsqueeze(1)) for part in state]
        tensors += [*last, *map(self._coalesced, reads), *writes]

        job = [sequences, steps, backwards, workers]
        job += [x.data_ptr() for x in (arguments, workspaces, results)]
        for x in (history, *tensors):
            job += [0] * 4 if x is None else [x.data_ptr(), *x.stride()]
        blocks = workers if source.per_block else math.ceil(workers / source.threads)
        try:
            self._function.launch(blocks, source.threads, job)
        except OSError as error:
            raise NotCompilable(f"it could not be launched on {self.device}: {error}") from None

        def plain(x: Tensor, *shape: int) -> Tensor:
            """Contiguous, and no view, which autograd would not let a user change in place."""
            return x.contiguous().view(shape).detach()

        return (
            [plain(x, *part.shape) for x, part in zip(last, state, strict=True)],
            [
                plain(x, sequences, steps, *s)
                for x, s in zip(writes, self.write_shapes, strict=True)
            ],
            results.sum(0),
        )
