"""How a step is made fast: traced once, and compiled with the loop over its rows. Internal.

A filter is written in torch alone. It hands its step to a `Route` as a `Scan`, and marks with
`mapped` what it does to each of many members. Nothing here knows what a filter is.

`tracing` turns torch code into the graph of `ir`, which differentiates itself. `codegen` turns that
into statements, of which `native` makes C++, `cuda` a kernel, and `c99` a portable function. This
is the only package that uses torch's private names.
"""

from torchipf.compiler.ir.graph import NotCompilable
from torchipf.compiler.route import Call, Route, obstacle
from torchipf.compiler.routines import compiled_routines, routine
from torchipf.compiler.scan import Scan
from torchipf.compiler.trace.regions import degree, is_traced, mapped, primitive, value_and_jacobian
from torchipf.compiler.trace.replay import replayed

__all__ = [
    "Call",
    "NotCompilable",
    "Route",
    "Scan",
    "compiled_routines",
    "degree",
    "is_traced",
    "mapped",
    "obstacle",
    "primitive",
    "replayed",
    "routine",
    "value_and_jacobian",
]
