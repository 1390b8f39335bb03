"""The loop over rows, in torch. It defines what a compiled loop must compute."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchipf.compiler.draws import Generators
from torchipf.runtime import trees

# Rows whose outputs wait as small tensors before they are stacked.
_SEGMENT = 64


@dataclass(frozen=True)
class Scan:
    """`step(state, row, generator)` gives the next state and the row's outputs.

    The tensors of the `state` are (batch, ...), and those of the `rows` (batch, time, ...). Steps
    of one `name` compute the same thing. `backwards` starts at the last row.
    """

    name: tuple[Any, ...]
    step: Callable[[Any, Any, Generators], tuple[Any, Any]]
    state: Any
    rows: Any
    backwards: bool = False

    def over(self, state: Any, span: slice) -> "Scan":
        return replace(self, state=state, rows=trees.transform(lambda x: x[:, span], self.rows))

    def in_pieces(self, length: int, run: Callable[["Scan"], tuple[Any, Any]]) -> tuple[Any, Any]:
        """The last state and all the outputs, from runs over at most `length` rows each."""
        steps = trees.flatten(self.rows)[0][0].shape[1]
        if steps <= length:
            return run(self)
        spans = [slice(first, first + length) for first in range(0, steps, length)]
        state, whole = self.state, list[Tensor]()
        for span in reversed(spans) if self.backwards else spans:
            state, outputs = run(self.over(state, span))
            pieces, form = trees.flatten(outputs)
            whole = whole or [x.new_empty(len(x), steps, *x.shape[2:]) for x in pieces]
            for room, piece in zip(whole, pieces, strict=True):
                room[:, span] = piece
        return state, trees.unflatten(form, whole)

    def in_torch(self, generator: Generators) -> tuple[Any, Any]:
        """The last state, and the outputs as (batch, time, ...)."""
        return self.in_pieces(_SEGMENT, lambda piece: piece._row_by_row(generator))

    def _row_by_row(self, generator: Generators) -> tuple[Any, Any]:
        tensors, form = trees.flatten(self.rows)
        # Unlike indexing, this has one backward step for all the rows.
        rows = list(zip(*[x.unbind(1) for x in tensors], strict=True))
        order, state, found = -1 if self.backwards else 1, self.state, []
        for row in rows[::order]:
            state, outputs = self.step(state, trees.unflatten(form, row), generator)
            columns, output_form = trees.flatten(outputs)
            found.append(columns)
        stacks = [torch.stack(column, 1) for column in zip(*found[::order], strict=True)]
        return state, trees.unflatten(output_form, stacks)
