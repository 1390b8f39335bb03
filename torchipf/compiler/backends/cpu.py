"""The CPU's backend: a program as C++, its compilation, and its call on torch's threads."""

import ctypes
import functools
import importlib.util
import math
import os
import platform
import shlex
import shutil
import subprocess
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchipf.compiler.backends import cache, kernel
from torchipf.compiler.codegen.renderer import Renderer, render_worker
from torchipf.compiler.codegen.statements import C_TYPES, LoopBody, listed
from torchipf.compiler.ir.graph import NotCompilable
from torchipf.compiler.ir.program import Program

HEADERS = "cpu_job.h", "simd.h", "simd_math.h", "simd_matrices.h"
FLAGS = (
    "-std=c++17",
    "-O1",
    "-ffp-contract=fast",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-fno-exceptions",
    "-w",
    "-shared",
    "-fPIC",
)
# GCC's alone: the four passes of -O2 that pay here, and then some of -O1 that only take time.
_GCC = (
    "-fexpensive-optimizations",
    "-fipa-ra",
    "-ftree-pre",
    "-ftree-vrp",
    "-fira-region=one",
    "-fno-dse",
    "-fno-tree-pta",
    "-fno-tree-bit-ccp",
    "--param=ggc-min-heapsize=1000000",
)
_LARGEST_GROUP = 2**21


class CppRenderer(Renderer):
    def loop_head(self, index: str, count: int, body: LoopBody, by_lanes: bool = False) -> str:
        """In a long loop with a cheap body, counting would be half of the work."""
        head = super().loop_head(index, count, body, by_lanes)
        return f"UNROLL_4 {head}" if body == "cheap" and count >= 16 else head


def generate(program: Program, dtype: torch.dtype) -> tuple[str, int]:
    """The source, and how many vectors of workspace each thread needs.

    It includes no header but ours, so it compiles in a moment.
    """
    body = render_worker(out := CppRenderer(program.graph), program)
    # A strided read may run a vector's worth of strides past either end.
    lanes, longest = program.graph.lanes, out.longest_stride
    size, half = out.memory.size + 2 * (longest + lanes), lanes // 2
    pairs = [place for lane in range(half) for place in (lane, lane + lanes)]
    lines = [
        f"using T = {C_TYPES[dtype]};\nconstexpr int W = {lanes};",
        f"#define LANE_NUMBERS {listed(range(lanes))}",
        f"#define LOW_HALVES {listed(pairs)}",
        f"#define HIGH_HALVES {listed([place + half for place in pairs])}",
        '#include "cpu_job.h"\n',
        *out.tables("static const").values(),
        "static void work(const Job& job, Size worker) {",
        f"  V* const w = (V*)job.workspaces + worker * {size} + {longest};",
        "  T* const s = (T*)w;",
        *body,
        "}\n",
    ]
    return "\n".join(lines), size


class Kernel(kernel.Kernel):
    """A program as the processor's own code."""

    suffix, headers = ".cpp", HEADERS
    how_to_compile = "To compile it here: c++ -std=c++17 -O1 -march=native -shared -fPIC {}"

    @staticmethod
    def missing() -> str | None:
        if find_compiler() is None:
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
        # Large matrices of many members would overflow the cache in wide vectors.
        return narrow if size <= 32 or (members > 1 and size > 256 * members) else widest, False

    def write_source(self, program: Program, dtype: torch.dtype) -> None:
        self.text, workspace = generate(program, dtype)
        graph = program.graph
        self._workspace = workspace * graph.lanes
        self._group_size = graph.lanes if graph.time.wide else 1

    def loaded(self) -> "Kernel":
        self.keep_source()
        try:
            self._run = library(self.text, self.purpose).run
        except OSError as error:
            raise NotCompilable(f"it could not be compiled: {error}") from None
        self._run.argtypes, self._run.restype = [ctypes.c_void_p], None
        return self

    def history(self, state: Sequence[Tensor], steps: int) -> Tensor:
        sequences = math.ceil(len(state[0]) / self._group_size) * self._group_size
        return state[0].new_empty(sequences * steps * self.history_size)

    def __call__(
        self,
        arguments: Tensor,
        state: Sequence[Tensor],
        reads: Sequence[Tensor],
        backwards: bool,
        history: Tensor | None,
    ) -> tuple[list[Tensor], list[Tensor], Tensor]:
        like, (sequences, steps) = state[0], reads[0].shape[:2]
        last = [like.new_empty(part.shape) for part in state]
        writes = [like.new_empty(sequences, steps, *shape) for shape in self.write_shapes]
        tensors = [*(part.unsqueeze(1) for part in (*state, *last)), *reads, *writes]
        tensors = [
            t if t.is_contiguous() or t[0, 0].is_contiguous() else t.contiguous() for t in tensors
        ]
        descriptors = [word for t in tensors for word in (t.data_ptr(), *t.stride()[:2])]
        results = like.new_empty(self._workers(sequences), self.result_size)
        self._start((sequences, steps, backwards), arguments, history, results, descriptors)
        return last, writes, results.sum(0)

    def for_each(self, leading: torch.Size, reads: Sequence[tuple[Tensor, int]]) -> list[Tensor]:
        """The writes (*leading, ...) of a single time step, with as little Python as can be.

        It is for a program whose state is one unused number. Each read is contiguous, and comes
        with its stride from one sequence to the next.
        """
        count, like = leading.numel(), reads[0][0]
        unused, writes = (
            like.new_empty(count),
            [like.new_empty(leading + s) for s in self.write_shapes],
        )
        pairs = [(unused, 1), (unused, 1), *reads, *[(x, x.numel() // count) for x in writes]]
        descriptors = [word for x, stride in pairs for word in (x.data_ptr(), stride, 0)]
        self._start((count, 1, False), unused, None, unused, descriptors)
        return writes

    def _workers(self, sequences: int) -> int:
        return min(torch.get_num_threads(), math.ceil(sequences / self._group_size))

    def _start(
        self,
        extent: tuple[int, int, bool],
        arguments: Tensor,
        history: Tensor | None,
        results: Tensor,
        descriptors: Sequence[int],
    ) -> None:
        """Fill in the `Job` of cpu_job.h, and run it."""
        self.keep_source()
        workers, words = self._workers(extent[0]), _words(descriptors)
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


def find_compiler() -> list[str] | None:
    """$CXX, or else a compiler on the path, or else the one that the extra [compiler] installs."""
    if named := os.environ.get("CXX"):
        command = [word.strip('"') for word in shlex.split(named, posix=os.name != "nt")]
        return command if shutil.which(command[0]) else None
    for name in ("c++", "g++", "clang++"):
        if shutil.which(name):
            return [name]
    # As C++ by its suffix. `zig c++` would first build a standard library, which we do not use.
    return [sys.executable, "-m", "ziglang", "cc"] if importlib.util.find_spec("ziglang") else None


def library(text: str, purpose: str) -> ctypes.CDLL:
    """The loaded library of a source. Raises OSError if it cannot be built."""
    command = find_compiler()
    if command is None:
        raise OSError("there is no C++ compiler")
    key, build = (text, command, _environment()), functools.partial(_build, command, text)
    return cache.fetched(key, ".so", purpose, build, lambda path: ctypes.CDLL(str(path)))


def _build(command: list[str], text: str, target: Path) -> None:
    """Compile for this processor, or failing that for any of its kind."""
    source = target.with_suffix(".cpp")
    source.write_text(text, "utf-8")
    files = ("-I", str(kernel.INCLUDE), str(source), "-o", str(target), "-lm")
    for tuning in (["-march=native", *_GCC], ["-march=native"], _GCC, []):
        run = subprocess.run([*command, *FLAGS, *tuning, *files], capture_output=True)
        if run.returncode == 0:
            return
    raise OSError(run.stderr.decode(errors="replace").strip()[:1000])


@functools.cache
def _environment() -> object:
    return [kernel.header(name) for name in HEADERS], FLAGS, _processor()


def _processor() -> list[str]:
    """What -march=native depends on, so that unlike machines can share a home folder."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().split("\n\n")[0].splitlines() if info.exists() else []
    features = [line for line in lines if line.startswith(("flags", "Features"))]
    return [platform.system(), platform.machine(), *platform.libc_ver(), *features]
