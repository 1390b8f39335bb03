"""Expressions, places in memory, and the statements that are written from them.

In the generated code `T` is the type of a number and `V` that of a SIMD vector of `W` numbers.
`v7` is the graph's node 7, and the arrays lie in a workspace, which is `s` as numbers and `w` as
vectors.
"""

import math
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch

from torchipf.compiler.ir.graph import Graph, Node

C_TYPES = {torch.float32: "float", torch.float64: "double"}
_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/"}

# What a loop repeats: a few vector instructions, any one expression, or all the nodes of a scope.
LoopBody = Literal["cheap", "expression", "scope"]


def preamble(dtype: torch.dtype) -> str:
    """What scalar_math.h must be told of the type."""
    suffix = "##f" if dtype == torch.float32 else ""
    return f"typedef {C_TYPES[dtype]} T;\n#define MATH(name) name{suffix}"


def literal(value: float) -> str:
    if math.isnan(value):
        return "NOT_A_NUMBER"
    return f"(T){value!r}".replace("inf", "INF")


def operation(op: str, operands: list[str]) -> str:
    if op in _INFIX:
        return f"({f' {_INFIX[op]} '.join(operands)})"
    return f"(-{operands[0]})" if op == "neg" else f"{op}_({listed(operands)})"


def listed(items: Iterable[object]) -> str:
    return ", ".join(map(str, items))


def nested(heads: Sequence[str], *body: str) -> str:
    """Statements under the heads of loops or conditions, the outermost first."""
    text = "\n".join(body)
    if len(body) > 1:
        *heads, innermost = heads or [""]
        text = f"{innermost} {{\n{textwrap.indent(text, '  ')}\n}}".lstrip()
    for head in reversed(heads):
        short = len(head) + len(text) < 80 and "\n" not in text
        text = f"{head} {text}" if short else f"{head}\n{textwrap.indent(text, '  ')}"
    return text


@dataclass(frozen=True)
class Place:
    """An array in memory: `base[offset + i]`, of vectors if it is `wide`."""

    base: str
    offset: int
    wide: bool

    def at(self, index: int | str) -> str:
        place = self.offset + index if isinstance(index, int) else f"{self.offset} + {index}"
        return f"{self.base}[{place}]"

    @property
    def kind(self) -> str:
        return "V" if self.wide else "T"

    def pointer(self, index: int = 0) -> str:
        return f"{self.base} + {self.offset + index}"


class Workspace:
    """Allots places in one block of memory, which is reused so that it stays in the cache.

    Its `size` is counted in vectors. The code sees vectors through `w`, and numbers by its `name`.
    """

    def __init__(self, lanes: int, name: str = "s") -> None:
        self.lanes, self.name = lanes, name
        self.size, self.taken = 0, dict[Place, tuple[int, int]]()

    def take(self, entries: int, wide: bool) -> Place:
        # An array of numbers is padded by one vector, into which its last store may overrun.
        length = max(entries, 1) if wide or self.lanes == 1 else -(-entries // self.lanes) + 1
        start = 0
        for low, high in sorted(self.taken.values()):
            if low - start >= length:
                break
            start = high
        place = Place("w", start, True) if wide else Place(self.name, start * self.lanes, False)
        self.taken[place] = start, start + length
        self.size = max(self.size, start + length)
        return place

    def release(self, place: Place) -> None:
        self.taken.pop(place, None)


class Statement(NamedTuple):
    """The indented `text`, the variables and arrays that it `reads`, and any that it `defines`."""

    text: str
    reads: frozenset[str] = frozenset()
    defines: str | None = None


class Writer:
    """Collects the `statements` of a function's body. `places` says where each stored node is.

    Operands come from `read`, `operand` and `index_table`, which note their names in `reads`. The
    next statement takes those as its own.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph, self.statements, self.reads = graph, list[Statement](), set[str]()
        self.places: dict[int, Place] = {}
        self.longest_stride = 1
        self._tables: dict[tuple[str, str], str] = {}
        self._indent = "  "

    def write(self, text: str, defines: str | None = None) -> None:
        text = self._indent + text.replace("\n", f"\n{self._indent}")
        self.statements.append(Statement(text, frozenset(self.reads), defines))
        self.reads.clear()

    def write_aside(self, text: str) -> None:
        """A line that reads nothing, and so may come between an operand and its statement."""
        self.statements.append(Statement(self._indent + text))

    @contextmanager
    def braces(self, head: str) -> Iterator[None]:
        self.write_aside(f"{head} {{")
        outer, self._indent = self._indent, f"{self._indent}  "
        yield
        self._indent = outer
        self.write_aside("}")

    def loop_head(self, index: str, count: int, body: LoopBody, by_lanes: bool = False) -> str:
        """Every loop of a known length opens here, so a dialect can say how to unroll it."""
        step = f"{index} += W" if by_lanes else f"++{index}"
        return f"for (int {index} = 0; {index} < {count}; {step})"

    def operand(self, node: Node) -> Place:
        """Where a stored array lies, for the next statement to read."""
        place = self.places[node.index]
        self.reads.add(place.base)
        return place

    def read(self, id: int, wide: bool) -> str:
        """One entry of a node, as a vector if `wide`."""
        node = self.graph.node_of(id)
        if node.shape is not None:
            place = self.operand(node)
            text, is_wide = place.at((id & 0xFFFFFFFF) >> 1), place.wide
        elif node.kind == "constant":
            text, is_wide = literal(node.data), node.scope.wide
        else:
            text, is_wide = f"v{node.index}", node.scope.wide
            self.reads.add(text)
        return text if is_wide == wide else f"splat({text})"

    def table(self, kind: str, entries: Iterable[object]) -> str:
        """The name of a constant array of the given C type."""
        return self._tables.setdefault((kind, listed(entries)), f"table{len(self._tables)}")

    def index_table(self, entries: Iterable[int]) -> str:
        """The name of a constant array of indices, for the next statement to read."""
        self.reads.add(name := self.table("int", entries))
        return name

    def tables(self, qualifiers: str) -> dict[str, str]:
        """The definition of each constant array, by its name."""
        wrapper = textwrap.TextWrapper(100, subsequent_indent="  ", break_on_hyphens=False)
        return {
            name: wrapper.fill(f"{qualifiers} {kind} {name}[] = {{{entries}}};")
            for (kind, entries), name in self._tables.items()
        }
