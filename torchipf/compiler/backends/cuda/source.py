"""A program as CUDA: a thread for each small sequence, or a block for each large one."""

import re
from typing import NamedTuple

import torch

from torchipf.compiler.backends.cuda.team import Team
from torchipf.compiler.codegen.arrays import Arrays
from torchipf.compiler.codegen.body import Body
from torchipf.compiler.codegen.rows import write_work
from torchipf.compiler.codegen.types import preamble
from torchipf.compiler.ir.graph import NotCompilable
from torchipf.compiler.ir.program import Program

# The most numbers in the state of a sequence that one thread takes: a bank's at n = 12.
_SMALL_STATE = 156
# The driver sets a thread's own memory aside for every thread that the card can hold at once.
_OWN_BYTES = 32 * 2**10
# What every card allows for a block's shared arrays, and for a kernel's parameters.
_SHARED_BYTES, _PARAMETER_BYTES = 48 * 2**10, 4096
_LOOP = re.compile(r"for \(int (\w)\d* = 0; \w+ < (\d+);")


class Source(NamedTuple):
    """The `text` for blocks of so many `threads`, which work as a `team` or each alone.

    Each worker needs a `workspace` of so many numbers in the card's main memory.
    """

    text: str
    threads: int
    team: bool
    workspace: int


def generate(program: Program, dtype: torch.dtype) -> Source:
    size = sum(node.size for node in program.state)
    if size <= _SMALL_STATE:
        write_work(body := Body(Arrays(program.graph)), program)
        if body.memory.size * dtype.itemsize <= _OWN_BYTES:
            opening = [
                "const Size worker = (Size)blockIdx.x * THREADS + threadIdx.x;",
                "if (worker >= job.workers) return;",
                f"T s[{body.memory.size}];",
            ]
            return Source(_text(program, dtype, body, 64, opening), 64, False, 0)

    write_work(team := Team(program.graph), program)
    if (own := team.own.size * dtype.itemsize) > _OWN_BYTES:
        raise NotCompilable(
            f"a particle or sigma point needs {own:,} bytes, too many for one thread"
        )
    threads, shared = 128 if size <= 4096 else 256, team.shared.size
    fits = shared * dtype.itemsize <= _SHARED_BYTES
    opening = [
        "const Size worker = blockIdx.x;",
        f"__shared__ T s[{shared}];" if fits else f"T* s = job.workspaces + worker * {shared};",
        f"T p[{max(team.own.size, 1)}];",
    ]
    text = _text(program, dtype, team, threads, opening)
    return Source(text, threads, True, 0 if fits else shared)


def _rolled(head: re.Match[str]) -> str:
    """NVRTC would write out most loops, which takes it minutes and the kernel its registers."""
    return f"ROLLED {head[0]}" if head[1] == "i" or int(head[2]) > 16 else head[0]


def _text(
    program: Program, dtype: torch.dtype, body: Body, threads: int, opening: list[str]
) -> str:
    streams = 2 * len(program.state) + len(program.reads) + len(program.writes)
    if 32 * (streams + 3) > _PARAMETER_BYTES:
        raise NotCompilable(f"its kernel would take {streams} tensors, more than CUDA allows")
    lines = [
        preamble(dtype),
        f"#define THREADS {threads}\n#define STREAMS {streams}",
        '#include "rows.h"\nusing namespace alone;',
        *body.tables("static __device__ const"),
        'extern "C" __global__ void __launch_bounds__(THREADS, 1) run(const Job job) {',
        *opening,
        *[_LOOP.sub(_rolled, line) for line in body.arrays.lines],
        "}\n",
    ]
    return "\n".join(lines)
