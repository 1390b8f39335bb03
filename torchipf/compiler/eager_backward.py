"""A backward pass that the compiled kernel cannot serve, by running the loop again eagerly.

That is one for second derivatives, or for many gradients at once.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchipf.compiler import draws
from torchipf.compiler.scan import Scan
from torchipf.compiler.verification import agree
from torchipf.runtime import trees
from torchipf.runtime.internals import require
from torchipf.runtime.observer import Watcher, swapped

require("_parameters", "_buffers", within=nn.Module())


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
                results = trees.flatten(scan.eager(draws.again(drawn, scan.backwards)))[0]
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
