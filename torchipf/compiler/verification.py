"""Holding a newly built loop against the torch route, on the first rows of the call."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchipf.compiler import draws
from torchipf.compiler.scan import Scan
from torchipf.runtime import trees

_SEQUENCES, _ROWS = 2, 3
_NUDGES = 3

Run = Callable[[Scan, Sequence[Tensor]], Any]


def _distance(a: Tensor, b: Tensor) -> float:
    """How far apart most entries are. Rounding can change the ancestors of a few particles."""
    same = (a == b) | (a.isnan() & b.isnan())
    gaps = torch.where(same, 0, a - b).detach().abs().nan_to_num(torch.inf, torch.inf).flatten()
    return float(gaps.sort().values[: len(gaps) - len(gaps) // 20].double().norm())


def agree(a: Tensor, b: Tensor, slack: float = 0) -> bool:
    eps = torch.finfo(a.dtype).eps
    size = float(b.detach().nan_to_num(0, 0, 0).double().norm())
    return _distance(a, b) <= eps**0.3 * size + slack


def same_results(
    scan: Scan, shapes: Sequence[Sequence[int]], fused: Run, sources: Sequence[Tensor]
) -> bool:
    """Whether values and gradients agree, or differ by no more than rounding does."""
    generator, gradients = torch.Generator().manual_seed(0), torch.is_grad_enabled()
    scan = scan.over(scan.state, slice(-_ROWS, None) if scan.backwards else slice(_ROWS))

    def sample(nudge: float) -> Scan:
        def few(x: Tensor) -> Tensor:
            part = x[:_SEQUENCES].detach().clone()
            if part.is_floating_point():
                noise = torch.randn(part.shape, generator=generator, dtype=part.dtype).to(
                    part.device
                )
                part = part * (1 + nudge * torch.finfo(part.dtype).eps * noise)
            return part.requires_grad_(x.requires_grad and gradients)

        return replace(
            scan, state=trees.transform(few, scan.state), rows=trees.transform(few, scan.rows)
        )

    state, rows = trees.flatten(sample(0).state)[0], trees.flatten(scan.rows)[0]
    drawn = draws.block(shapes, rows[0].shape[1], state[0], generator)

    def outcome(run: Run, nudge: float = 0) -> list[Tensor]:
        case = sample(nudge)
        results = trees.flatten(run(case, drawn))[0]
        given = [
            x for x in [*trees.flatten((case.state, case.rows))[0], *sources] if x.requires_grad
        ]
        # Without the last state, whose entries need not be smooth where it is singular.
        terms = [
            x.nan_to_num(0, 0, 0) * torch.arange(x.numel(), device=x.device).cos().view(x.shape)
            for x in results[len(state) :]
        ]
        score = sum(term.sum() for term in terms)
        if not (gradients and isinstance(score, Tensor) and score.requires_grad):
            return results
        found = torch.autograd.grad(score, given, retain_graph=True, materialize_grads=True)
        return [*results, torch.cat([g.flatten().to(results[0]) for g in found])]

    def in_torch(case: Scan, drawn: Sequence[Tensor]) -> Any:
        return case.in_torch(draws.again(drawn, case.backwards))

    actual, expected = outcome(fused), outcome(in_torch)
    doubts = [i for i, pair in enumerate(zip(actual, expected, strict=False)) if not agree(*pair)]
    for _ in range(_NUDGES):
        if doubts:
            nudged = outcome(in_torch, 8)
            floor = 100 * torch.finfo(actual[0].dtype).eps
            doubts = [
                i
                for i in doubts
                if not agree(actual[i], expected[i], 10 * _distance(nudged[i], expected[i]) + floor)
            ]
    return not doubts
