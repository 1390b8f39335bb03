"""How a step is made fast: traced once, and compiled with its loop over time. Internal.

A filter is written in torch alone. `policy` gives each call a `Route`, compiled or eager, which
runs the filter's step as a `Scan`. The step marks with `mapped` what it does to each of many
members.

`trace` turns torch code into the graph of `ir`, which differentiates itself. `codegen` turns that
into statements, of which the `backends` make C++, CUDA or C99.
"""

from torchipf.compiler.ir.graph import NotCompilable
from torchipf.compiler.route import Route
from torchipf.compiler.routines import routine
from torchipf.compiler.scan import Scan
from torchipf.compiler.trace.capture import Recorded
from torchipf.compiler.trace.recording import Call
from torchipf.compiler.trace.regions import degree, mapped, primitive, value_and_jacobian
from torchipf.compiler.trace.replay import is_recorded, replayed
from torchipf.compiler.trace.symbolic import is_tracing
from torchipf.runtime.modes import is_traced

__all__ = [
    "Call",
    "NotCompilable",
    "Recorded",
    "Route",
    "Scan",
    "degree",
    "is_recorded",
    "is_traced",
    "is_tracing",
    "mapped",
    "primitive",
    "replayed",
    "routine",
    "value_and_jacobian",
]
