"""Where the CUDA source has its barriers, and which of its loops NVRTC may not unroll."""

import re

import pytest

from scripts.cuda_kernels import sources
from torchipf.compiler.backends.cuda import BlockRenderer
from torchipf.compiler.codegen.statements import Place
from torchipf.compiler.ir.graph import Graph

ACCESSES = ["read", "write by one", "write by all", "call"]


def barriers_between(first, second):
    """In a block that accesses its shared array in one way and then in another."""
    graph = Graph(1, False)
    out = BlockRenderer(graph)
    shared, argument = (graph.array("input", [], (40,), scope=graph.top) for _ in range(2))
    place, _ = out.allot([shared], False)
    out.lay_out([argument], Place("job.arguments", 0, False))
    access = {
        "read": lambda: out.write(f"{out.read(int(shared.ids[0]), False)};"),
        "read an argument": lambda: out.write(f"{out.read(int(argument.ids[0]), False)};"),
        "write by one": lambda: out.fill(place, argument.ids[:1]),
        "write by all": lambda: out.fill(place, argument.ids),
        "call": lambda: out.call("copy", place.pointer(), "job.arguments", 40),
    }
    access[first](), access[second]()
    barriers = [statement.text.strip() == "BARRIER;" for statement in out.statements]
    one, other = (i for i, barrier in enumerate(barriers) if not barrier)
    return other - one - 1


@pytest.mark.parametrize("second", ACCESSES)
@pytest.mark.parametrize("first", ACCESSES)
def test_one_barrier_parts_any_two_accesses_that_could_race(first, second):
    safe = first == second and first in ("read", "write by one")
    assert barriers_between(first, second) == (0 if safe else 1)


def test_the_arguments_are_not_shared_memory():
    assert barriers_between("write by one", "read an argument") == 0
    assert barriers_between("read an argument", "write by all") == 0


@pytest.mark.parametrize(("system", "kind"), [("lorenz63", "ukf"), ("lorenz96", "ukf")])
def test_only_short_loops_over_entries_may_be_unrolled(system, kind):
    text = "".join(kernel.text for kernel in sources(system, kind))
    loops = re.findall(r"(NO_UNROLL )?for \(int ([ij])\d* = 0; \w+ < (\d+);", text)
    assert len(loops) == text.count("for (int")
    assert {bool(marker) for marker, _, _ in loops} == {True, False}
    for marker, index, count in loops:
        assert bool(marker) == (index == "i" or int(count) > 16)
