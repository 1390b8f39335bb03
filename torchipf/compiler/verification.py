"""Comparing a newly built loop with eager torch, on the first time steps of the call."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchipf.compiler import draws
from torchipf.compiler.scan import Scan
from torchipf.runtime import trees

_SEQUENCES, _STEPS = 2, 3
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
    scan: Scan, shapes: Sequence[Sequence[int]], compiled: Run, sources: Sequence[Tensor]
) -> bool:
    """Whether values and gradients agree, or differ by no more than rounding does."""
    generator = torch.Generator().manual_seed(0)
    first = _sample(scan, 0, generator)
    state = trees.flatten(first.state)[0]
    drawn = draws.block(shapes, first.length, state[0], generator)

    def outcome(run: Run, nudge: float = 0) -> list[Tensor]:
        case = _sample(scan, nudge, generator)
        results = [x.to(state[0].dtype) for x in trees.flatten(run(case, drawn))[0]]
        given = [*trees.flatten((case.state, case.series))[0], *sources]
        # Without the last state, whose entries need not be smooth where it is singular.
        terms = [
            x.nan_to_num(0, 0, 0) * torch.arange(x.numel(), device=x.device).cos().view(x.shape)
            for x in results[len(state) :]
        ]
        score = sum(term.sum() for term in terms)
        if not (isinstance(score, Tensor) and score.requires_grad):
            return results
        given = [x for x in given if x.requires_grad]
        found = torch.autograd.grad(score, given, retain_graph=True, materialize_grads=True)
        return [*results, torch.cat([g.flatten().to(results[0]) for g in found])]

    actual, expected = outcome(compiled), outcome(_eager)
    apart = [i for i, pair in enumerate(zip(actual, expected, strict=False)) if not agree(*pair)]
    for _ in range(_NUDGES):
        if apart:
            nudged, floor = outcome(_eager, 8), 100 * torch.finfo(actual[0].dtype).eps
            slack = {i: 10 * _distance(nudged[i], expected[i]) + floor for i in apart}
            apart = [i for i in apart if not agree(actual[i], expected[i], slack[i])]
    return not apart


@torch.no_grad()
def mixes_sequences(scan: Scan, shapes: Sequence[Sequence[int]]) -> bool:
    """Whether eager torch gives a sequence other results beside another one than alone."""
    pair = _sample(scan, 0, torch.Generator())

    def last(tree: Any) -> Any:
        return trees.transform(lambda x: x[-1:], tree)

    def beside_another(case: Scan, drawn: Sequence[Tensor]) -> Any:
        both = trees.transform(
            # The other sequence is scaled, since the call's own two may be equal.
            lambda x, first: torch.cat([0.9 * first[:1] if x.is_floating_point() else x, x]),
            (case.state, case.series, drawn),
            (pair.state, pair.series, drawn),
        )
        return last(_eager(replace(case, state=both[0], series=both[1]), both[2]))

    alone = replace(pair, state=last(pair.state), series=last(pair.series))
    return not same_results(alone, shapes, beside_another, [])


def _eager(scan: Scan, drawn: Sequence[Tensor]) -> Any:
    return scan.eager(draws.again(drawn, scan.backwards))


def _sample(scan: Scan, nudge: float, generator: torch.Generator) -> Scan:
    """The first sequences and time steps, moved by `nudge` units in the last place."""

    def few(x: Tensor) -> Tensor:
        part = x[:_SEQUENCES].detach().clone()
        if part.is_floating_point():
            noise = torch.randn(part.shape, generator=generator, dtype=part.dtype).to(part.device)
            part = part * (1 + nudge * torch.finfo(part.dtype).eps * noise)
        return part.requires_grad_(x.requires_grad and torch.is_grad_enabled())

    scan = scan.over(scan.state, slice(-_STEPS, None) if scan.backwards else slice(_STEPS))
    state, series = trees.transform(few, (scan.state, scan.series))
    return replace(scan, state=state, series=series)
