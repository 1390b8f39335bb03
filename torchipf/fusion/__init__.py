"""How a step is made fast: traced once, and compiled with the loop over its rows. Internal.

A filter is written in torch alone. It hands its step to a `Route` as a `Scan`, and marks with
`mapped` what it does to each of many members. Nothing here knows what a filter is.

`tracing` turns torch code into the graph of `ir`, which differentiates itself. `codegen` turns that
into statements, of which `native` makes C++, `cuda` a kernel, and `c99` a portable function. This
is the only package that uses torch's private names.
"""

from torchipf.fusion.ir.graph import Unfusable
from torchipf.fusion.route import Call, Route, obstacle
from torchipf.fusion.routines import compiled_routines, routine
from torchipf.fusion.scan import Scan
from torchipf.fusion.tracing.regions import degree, is_traced, mapped, primitive, value_and_jacobian
from torchipf.fusion.tracing.replay import replayed

__all__ = [
    "Call",
    "Route",
    "Scan",
    "Unfusable",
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
