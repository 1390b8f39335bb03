"""One row of a program as C99, for a processor that has never heard of Python."""

import re
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch

from torchipf.compiler.codegen.arrays import Arrays, Place
from torchipf.compiler.codegen.body import Body
from torchipf.compiler.codegen.types import NUMBERS, preamble
from torchipf.compiler.ir.program import Program

_SETTING = """\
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
#define MEET (void)0
"""
_DEFINITION = re.compile(r"(?:static )?const (?:T|int|T\* const) (v\d+|table\d+)\b")
_NAME = re.compile(r"\b(?:v|table)\d+\b")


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

    The arrays to read are the state's and then the row's. Those to write are the following
    state's and then the outputs'.
    """
    body, values = Body(Arrays(program.graph)), [*program.following, *program.writes]
    for node, array in zip([*program.state, *program.reads], reads, strict=True):
        body.lay_out([node], Place(array, 0, False))

    def finish() -> None:
        for value, array in zip(values, writes, strict=True):
            body.arrays.fill(Place(array, 0, False), value.ids)

    outputs = [value.ids for value in values]
    body.scope(program.graph.top, outputs, lambda: None)
    body.scope(program.graph.time, outputs, finish)
    lines = _without_unused([*body.tables("static const"), *body.arrays.lines])
    tables = [_wrapped(line) for line in lines if line.startswith("static")]
    size = max(body.memory.size, 1)
    statements = [f"T s[{size}] = {{0}};", "(void)s;", *lines[len(tables) :]]

    headers = [Path(__file__).parents[1] / "codegen" / name for name in ("numbers.h", "kernels.h")]
    header = [_SETTING.format(preamble=preamble(dtype)), *(p.read_text("utf-8") for p in headers)]
    return Step(
        "\n".join(header),
        "".join(f"\n{table}\n" for table in tables),
        _indented(statements),
        NUMBERS[dtype],
        size * dtype.itemsize,
    )


def _without_unused(lines: Sequence[str]) -> list[str]:
    """A product with zero can leave a definition unread, of which compilers warn."""
    kept, read = [], set[str]()
    for line in reversed(lines):
        defined = _DEFINITION.match(line)
        if defined is None or defined[1] in read:
            kept.append(line)
            read.update(_NAME.findall(line))
            read.discard(defined[1] if defined else "")
    return kept[::-1]


def _wrapped(table: str) -> str:
    return textwrap.fill(
        table.replace(",", ", "), 100, subsequent_indent="  ", break_on_hyphens=False
    )


def _indented(lines: Sequence[str]) -> str:
    depth, found = 1, []
    for line in lines:
        depth -= line == "}"
        found.append("  " * depth + line)
        depth += line.endswith("{")
    return "\n".join(found)
