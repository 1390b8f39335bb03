"""One time step of a program as C99, for a processor that has never heard of Python."""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from torchipf.compiler.backends.kernel import INCLUDE
from torchipf.compiler.codegen.renderer import Renderer
from torchipf.compiler.codegen.statements import C_TYPES, Place, Statement, preamble
from torchipf.compiler.ir.program import Program

_DEFINITIONS = """\
#include <math.h>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "A gap is a NaN, so build without -ffast-math and -ffinite-math-only."
#endif

{preamble}
#define INF ((T)INFINITY)
#define NOT_A_NUMBER ((T)NAN)
#define INLINE static inline
#define KERNEL static inline
#define EACH(i, count) for (int i = 0; i < (count); ++i)
#define BARRIER (void)0
"""


class Step(NamedTuple):
    """A function's `body`, the `tables` that it reads, and the `header` that both need.

    The body keeps so many bytes of `workspace` on the stack.
    """

    header: str
    tables: str
    body: str
    number: str
    workspace: int


def generate(
    program: Program, dtype: torch.dtype, reads: Sequence[str], writes: Sequence[str]
) -> Step:
    """For a program without arguments, given C expressions for arrays that do not overlap.

    The arrays to read are the state's and then the step's. Those to write are the following
    state's and then the outputs'.
    """
    out, values = Renderer(program.graph), [*program.following, *program.writes]
    for node, array in zip([*program.state, *program.reads], reads, strict=True):
        out.lay_out([node], Place(array, 0, False))

    def finish() -> None:
        for value, array in zip(values, writes, strict=True):
            out.fill(Place(array, 0, False), value.ids)

    outputs = [value.ids for value in values]
    out.scope(program.graph.top, outputs)
    out.scope(program.graph.time, outputs, finish)
    lines, read = _without_unused(out.statements)
    tables = [table for name, table in out.tables("static const").items() if name in read]
    size = max(out.memory.size, 1)

    headers = [(INCLUDE / f"scalar_{part}.h").read_text("utf-8") for part in ("math", "matrices")]
    return Step(
        "\n".join([_DEFINITIONS.format(preamble=preamble(dtype)), *headers]),
        "".join(f"\n{table}\n" for table in tables),
        "\n".join([f"  T s[{size}] = {{0}};", "  (void)s;", *lines]),
        C_TYPES[dtype],
        size * dtype.itemsize,
    )


def _without_unused(statements: Sequence[Statement]) -> tuple[list[str], set[str]]:
    """The lines to keep, and the names from outside that they read.

    A product with zero can leave a definition unread, of which compilers warn.
    """
    kept, read = [], set[str]()
    for text, reads, defines in reversed(statements):
        if defines is None or defines in read:
            kept.append(text)
            read.discard(defines or "")
            read |= reads
    return kept[::-1], read
