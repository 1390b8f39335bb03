"""A program as C++. It includes no header but ours, so it compiles in a moment."""

from typing import NamedTuple

from torchipf.compiler.codegen.arrays import Arrays
from torchipf.compiler.codegen.body import Body, listed
from torchipf.compiler.codegen.rows import write_work
from torchipf.compiler.ir.program import Program


class Source(NamedTuple):
    """The `text`, and how many vectors of `workspace` each thread needs."""

    text: str
    workspace: int


def generate(program: Program, number: str) -> Source:
    """The source for numbers of the given C type."""
    write_work(body := Body(Arrays(program.graph)), program)
    # A strided read may run a vector's worth of rows past either end.
    lanes, longest = program.graph.lanes, body.arrays.longest_stride
    size, half = body.memory.size + 2 * (longest + lanes), lanes // 2
    pairs = [place for lane in range(half) for place in (lane, lane + lanes)]
    text = [
        f"using T = {number};\nconstexpr int W = {lanes};",
        f"#define LANE_NUMBERS {listed(range(lanes))}",
        f"#define LOW_HALVES {listed(pairs)}",
        f"#define HIGH_HALVES {listed([place + half for place in pairs])}",
        '#include "rows.h"',
        *body.tables("static const"),
        "static void work(const Job& job, Size worker) {",
        f"V* const w = (V*)job.workspaces + worker * {size} + {longest};\nT* const s = (T*)w;",
        *body.arrays.lines,
        "}\n",
    ]
    return Source("\n".join(text), size)
