"""A bank's step as a program, traced from the same torch code that Python runs."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchipf import compiler
from torchipf.compiler.backends import c99
from torchipf.compiler.policy import open_route
from torchipf.filters import routing
from torchipf.filters.kalman import KalmanBank
from torchipf.model.gaussian import Gaussian

# What filter.c calls the arrays that a step reads beside the inputs, and those that it writes.
_READS = "state->mean", "state->root", "y"
_WRITES = "next->mean", "next->root", "deviation", "(&estimate->log_likelihood)", "(&estimate->nis)"


def step_in_c(
    bank: KalmanBank, state: Gaussian, y: Tensor, inputs: Mapping[str, Tensor]
) -> c99.Step:
    """From one row, y (1, m) and inputs (1, k), of which only the shapes matter."""

    def step(state: Gaussian, row: Any, _: Any) -> tuple[Gaussian, Any]:
        y, inputs = row
        # A row without a reading may also lack the inputs that only the observation takes.
        unseen, needed = y.isnan().all(-1, True), bank.model.view.dynamics.takes
        inputs = {k: u if needed(k) else torch.where(unseen, 1, u) for k, u in inputs.items()}
        state, evidence = bank.advance(state, y, inputs, None)
        checks = [torch.where(unseen[:, 0], 0, x) for x in (evidence.log_likelihood, evidence.nis)]
        return state.bare(), (state.variance.sqrt(), *checks)

    rows = y.unsqueeze(1), {name: value.unsqueeze(1) for name, value in inputs.items()}
    options: dict[str, Any] = {"against": routing.never(bank), "jacobians": bank.needs_jacobians}
    route = open_route(bank, bank.model, state.mean, inputs, fuse=None, **options)
    try:
        program = route.with_values_built_in(compiler.Scan(("the filter",), step, state, rows))
    except compiler.NotCompilable as reason:
        raise ValueError(f"the model cannot be exported: {reason}") from None
    widths = [value.shape[-1] for value in inputs.values()]
    places = [f"(inputs + {sum(widths[:i])})" for i in range(len(widths))]
    return c99.generate(program, y.dtype, [*_READS, *places], _WRITES)
