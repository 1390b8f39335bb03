"""A compiled scan as one node of autograd's graph."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from torchipf.compiler.backends import KERNELS
from torchipf.compiler.backends.kernel import Kernel
from torchipf.compiler.ir.graph import NotCompilable
from torchipf.compiler.reference import EagerBackward
from torchipf.compiler.scan import Generators, Scan, draw_block
from torchipf.compiler.trace.capture import Capture
from torchipf.compiler.trace.step import Trace
from torchipf.runtime import trees
from torchipf.runtime.internals import has_storage

# Draws are made for this many numbers at a time, so that they are still in the cache when read.
_DRAWN_AT_ONCE = 2**20

# Which of the arguments, and which tensors of the series, want a gradient; and perhaps which
# outputs alone pass one on. None if nothing does.
Wanted = tuple[tuple[bool, ...], ...] | None


class Loop:
    """The kernels of one trace: one forwards, and one backwards for each set of gradients."""

    def __init__(
        self, trace: Trace, dtype: torch.dtype, device: torch.device, purpose: str
    ) -> None:
        self.trace, self.dtype, self.device, self.purpose = trace, dtype, device, purpose
        self.kernels: dict[Wanted, Kernel] = {}

    def wanted(self, scan: Scan, capture: Capture) -> Wanted:
        arguments = [x.requires_grad for x in self.trace.arguments(capture, self.dtype)[:-1]]
        state = [x.requires_grad for x in trees.flatten(scan.state)[0]]
        series = [x.requires_grad for x in trees.flatten(scan.series)[0]]
        if not (torch.is_grad_enabled() and any(arguments + state + series)):
            return None
        return tuple(arguments), tuple(series)

    def refuse_large_integers(self, scan: Scan, capture: Capture) -> None:
        limit = 2 / torch.finfo(self.dtype).eps
        given = trees.flatten((scan.state, scan.series))[0]
        for x in (*self.trace.arguments(capture, self.dtype), *given):
            if x.dtype in (torch.int32, torch.int64) and x.numel() and x.abs().max() > limit:
                raise NotCompilable(
                    f"it has whole numbers past {limit:,.0f}, which {self.dtype} rounds"
                )

    def build(self, wanted: Wanted) -> None:
        """Compile what is missing, side by side."""
        missing = [key for key in dict.fromkeys([None, wanted]) if key not in self.kernels]
        kernels = [self._kernel(key) for key in missing]
        with ThreadPoolExecutor(2) as pool:
            self.kernels |= zip(missing, pool.map(lambda k: k.loaded(), kernels), strict=True)

    def _kernel(self, wanted: Wanted) -> Kernel:
        program, purpose = self.trace.program, self.purpose
        if wanted is not None:
            program, purpose = program.adjoint(*wanted), f"the gradient of {purpose}"
        return KERNELS[self.device.type](program, self.dtype, self.device, purpose)

    def flat(self, arguments: Sequence[Tensor]) -> Tensor:
        """Python's numbers, and any tensor of one number, may be on the CPU."""
        return torch.cat([x.reshape(-1).to(self.device, self.dtype) for x in arguments])

    def run(self, scan: Scan, capture: Capture, generator: Generators) -> tuple[Any, Any]:
        shapes, like = self.trace.draws, trees.flatten(scan.state)[0][0]
        if not shapes:
            return self.with_draws(scan, [], capture)

        def segment(scan: Scan, generator: Generators) -> tuple[Any, Any]:
            drawn = draw_block(shapes, scan.length, like, generator)
            return self.with_draws(
                scan, [x.flip(1) for x in drawn] if scan.backwards else drawn, capture
            )

        each_step = len(like) * sum(map(math.prod, shapes))
        return scan.in_segments(max(_DRAWN_AT_ONCE // each_step, 16), segment, generator)

    def with_draws(self, scan: Scan, drawn: Sequence[Tensor], capture: Capture) -> tuple[Any, Any]:
        state, state_structure = trees.flatten(scan.state)
        series, series_structure = trees.flatten(scan.series)
        arguments, wanted = self.trace.arguments(capture, self.dtype), self.wanted(scan, capture)
        if wanted is None:
            results = _forward(self, scan.backwards, arguments, state, [*series, *drawn], None)
        else:
            eager = EagerBackward(capture.owner, self.trace.sources(capture))
            groups = arguments, state, [*series, *drawn], eager.sources
            bare = replace(scan, state=state_structure, series=series_structure)
            call = _Call(self, wanted, bare, eager, tuple(map(len, groups)), len(series))
            results = _Differentiated.apply(call, *[x for group in groups for x in group])
        # The kernel writes whole numbers and truth values as reals.
        dtypes = [*[x.dtype for x in state], *self.trace.output_dtypes]
        pairs = zip(results, dtypes, strict=True)
        each = iter([x if dtype.is_floating_point else x.to(dtype) for x, dtype in pairs])
        return trees.unflatten(state_structure, each), trees.unflatten(self.trace.outputs, each)


def _finite(*tensors: Tensor) -> bool:
    """Unlike `known_finite`, this looks on any device."""
    return all(math.isfinite(x.sum()) for x in tensors)


def _forward(
    loop: Loop,
    backwards: bool,
    arguments: Sequence[Tensor],
    state: Sequence[Tensor],
    reads: Sequence[Tensor],
    history: Tensor | None,
) -> list[Tensor]:
    flat, reads = loop.flat(arguments), [x.to(loop.dtype) for x in reads]
    state = [x.to(loop.dtype) for x in state]
    last, writes, _ = loop.kernels[None](flat, state, reads, backwards, history)
    return last + writes


@dataclass(frozen=True)
class _Call:
    """What a backward pass needs beside tensors. The `scan` holds only its trees' structures."""

    loop: Loop
    wanted: Wanted
    scan: Scan
    eager: EagerBackward
    counts: tuple[int, ...]
    series: int

    def groups(self, tensors: Sequence[Tensor]) -> list[list[Tensor]]:
        """The arguments, the state, the series and draws, and the arguments' sources."""
        each = iter(tensors)
        return [[next(each) for _ in range(count)] for count in self.counts]


class _Differentiated(torch.autograd.Function):
    """Keeps the state of each time step, from which the backward kernel repeats that step."""

    @staticmethod
    def forward(ctx: Any, call: _Call, *tensors: Tensor) -> Any:
        arguments, state, reads, _ = call.groups(tensors)
        history = call.loop.kernels[None].history(state, reads[0].shape[1])
        results = _forward(call.loop, call.scan.backwards, arguments, state, reads, history)
        ctx.call, ctx.shapes = call, [x.shape for x in results]
        ctx.save_for_backward(*tensors, history)
        ctx.set_materialize_grads(False)
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor | None) -> Any:
        call, (*tensors, history) = ctx.call, ctx.saved_tensors
        loop, (arguments, state, reads, sources) = call.loop, call.groups(tensors)
        series, drawn = reads[: call.series], reads[call.series :]

        def results() -> list[Tensor]:
            with torch.no_grad():
                return _forward(loop, call.scan.backwards, arguments, state, reads, None)

        if torch.is_grad_enabled() or not all(g is None or has_storage(g) for g in upstream):
            of_state, of_series, of_sources = call.eager.gradients(
                call.scan, state, series, drawn, upstream, results()
            )
            return None, *_nones(arguments), *of_state, *of_series, *_nones(drawn), *of_sources

        seeds = [
            history.new_zeros(shape[1 + (i >= len(state)) :]).expand(shape) if g is None else g
            for i, (g, shape) in enumerate(zip(upstream, ctx.shapes, strict=True))
        ]
        flat, reads = loop.flat(arguments), [x.to(loop.dtype) for x in reads]
        last, outputs, backwards = seeds[: len(state)], seeds[len(state) :], not call.scan.backwards
        first, written, totals = loop.kernels[call.wanted](
            flat, last, reads + outputs, backwards, history
        )
        used = tuple(g is not None for g in upstream[len(state) :])
        has_nan = not (all(used) or _finite(*first, totals))
        if has_nan and _finite(*compress(results()[len(state) :], used)):
            # The zero for an unused output may have met an infinite slope. Autograd skips those.
            loop.build(narrow := (*call.wanted, used))
            reads += compress(outputs, used)
            first, written, totals = loop.kernels[narrow](flat, last, reads, backwards, history)

        chosen = list(compress(arguments, call.wanted[0]))
        pieces = zip(
            totals.split([x.numel() for x in chosen]) if chosen else (), chosen, strict=True
        )
        of_arguments = _spread([g.view(x.shape).to(x) for g, x in pieces], call.wanted[0])
        of_series = _spread(written, call.wanted[1])
        return None, *of_arguments, None, *first, *of_series, *_nones(drawn), *_nones(sources)


def _nones(tensors: Sequence[Tensor]) -> list[None]:
    return [None] * len(tensors)


def _spread(values: Sequence[Tensor], flags: Sequence[bool]) -> list[Tensor | None]:
    each = iter(values)
    return [next(each) if flag else None for flag in flags]
