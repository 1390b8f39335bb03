"""Running a compiled scan again in eager torch: to verify it, and for an unusual backward pass.

A newly built loop is compared with eager torch on the first time steps of the call. Second
derivatives, and many gradients at once, are beyond the compiled kernel.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchipf.compiler.scan import Scan, draw_block, replay_draws
from torchipf.runtime import trees
from torchipf.runtime.internals import require
from torchipf.runtime.observer import Watcher, swapped

_SEQUENCES, _STEPS = 2, 3
_NUDGES = 3
# The factors on another sequence. It is scaled, since the call's own two may be equal.
_NEIGHBOUR, _WILD = 0.9, -1e4

require("_parameters", "_buffers", within=nn.Module())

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
    drawn = draw_block(shapes, first.length, state[0], generator)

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

    def beside(data_scale: float, case: Scan, drawn: Sequence[Tensor]) -> Any:
        def joined(scale: float, x: Tensor, first: Tensor) -> Tensor:
            return torch.cat([scale * first[:1] if x.is_floating_point() else x, x])

        state = trees.transform(partial(joined, _NEIGHBOUR), case.state, pair.state)
        series = trees.transform(partial(joined, data_scale), case.series, pair.series)
        drawn = [joined(_NEIGHBOUR, x, x) for x in drawn]
        return last(_eager(replace(case, state=state, series=series), drawn))

    alone = replace(pair, state=last(pair.state), series=last(pair.series))
    if not same_results(alone, shapes, partial(beside, _NEIGHBOUR), []):
        return True
    # A step may mix them only past a threshold, so the other sequence also gets wild data.
    with suppress(RuntimeError, ValueError):  # The step may refuse those.
        return not same_results(alone, shapes, partial(beside, _WILD), [])
    return False


def _eager(scan: Scan, drawn: Sequence[Tensor]) -> Any:
    return scan.eager(replay_draws(drawn, scan.backwards))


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


class EagerBackward:
    """Remembers the `sources` of a call, and which tensors its owner held at the time."""

    def __init__(self, owner: nn.Module, sources: list[Tensor]) -> None:
        self.sources = sources
        stores = [store for m in owner.modules() for store in (m._parameters, m._buffers) if store]
        self._held: list[tuple[Any, dict[str, Any]]] = [(store, dict(store)) for store in stores]

    @contextmanager
    def _as_it_was(self) -> Iterator[None]:
        """`torch.func.functional_call`, for one, has put other parameters back since."""
        now = [(store, dict(store)) for store, _ in self._held]
        try:
            for store, earlier in self._held:
                store.update(earlier)
            yield
        finally:
            for store, later in now:
                store.update(later)

    def gradients(
        self,
        bare: Scan,
        state: Sequence[Tensor],
        series: Sequence[Tensor],
        drawn: Sequence[Tensor],
        upstream: Sequence[Tensor | None],
        expected: Sequence[Tensor],
    ) -> list[list[Tensor | None]]:
        """Those of the state, of the series and of the sources."""
        keep = torch.is_grad_enabled()
        with torch.enable_grad():
            # Fresh views, or a tensor that derives from another would be counted twice.
            groups = [[x.view_as(x) for x in group] for group in (state, series, self.sources)]
            scan = replace(
                bare,
                state=trees.unflatten(bare.state, groups[0]),
                series=trees.unflatten(bare.series, groups[1]),
            )
            twins = _Twins(dict(zip(map(id, self.sources), groups[2], strict=True)))
            with self._as_it_was(), twins:
                results = trees.flatten(scan.eager(replay_draws(drawn, scan.backwards)))[0]
        # Rounding can part long runs of a chaotic model, so only the first time step is compared.
        first = -1 if bare.backwards else 0
        pairs = list(zip(results, expected, strict=True))[len(state) :]
        if len(twins.met) < len(self.sources) or not all(
            agree(a[:, first].to(b), b[:, first]) for a, b in pairs
        ):
            raise RuntimeError(
                "this backward pass runs the filter again eagerly, but the model has changed "
                "since the call. Make the filter with fuse=False"
            )
        used = [
            (x, g)
            for x, g in zip(results, upstream, strict=True)
            if g is not None and x.requires_grad
        ]
        wanted = [x for group in groups for x in group if x.requires_grad]
        outputs, weights = [x for x, _ in used], [g for _, g in used]
        found = iter(
            torch.autograd.grad(outputs, wanted, weights, create_graph=keep, allow_unused=True)
        )
        return [[next(found) if x.requires_grad else None for x in group] for group in groups]


class _Twins(Watcher):
    """Hands every torch function the twin of a tensor, by its id, in place of the tensor."""

    def __init__(self, twins: Mapping[int, Tensor]) -> None:
        super().__init__()
        self.twins, self.met = twins, set[int]()

    def _twin(self, tensor: Tensor) -> Tensor:
        if id(tensor) in self.twins:
            self.met.add(id(tensor))
        return self.twins.get(id(tensor), tensor)

    def call(self, name: str, function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        return function(*swapped(args, self._twin), **swapped(kwargs, self._twin))
