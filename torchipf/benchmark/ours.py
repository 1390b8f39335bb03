"""torchipf, in each of the ways that it can run."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

import torchipf as ipf
from torchipf.benchmark.cells import Cell, Contender
from torchipf.linalg.integration import rk4


class _RolledLorenz96(ipf.systems.Lorenz96):
    """Lorenz'96 as a user would write it, with no Jacobian of its own."""

    jacobian: Any = None

    def forward(self, x: Tensor) -> Tensor:
        def field(x: Tensor) -> Tensor:
            return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + self.forcing

        return rk4(field, x, self.dt)


def build(cell: Cell) -> ipf.Filter:
    model = ipf.systems.lorenz96(cell.size, learnable=cell.backward)
    if cell.model == "user":
        model.dynamics = _RolledLorenz96(learnable=cell.backward)
        model.observation = lambda x: x[..., ::2] + torch.sin(x[..., ::2])
    bank = ipf.UKFBank if cell.filter.startswith("u") else ipf.EKFBank
    filter: ipf.Filter = bank(model)
    if cell.filter.endswith("ipf"):
        filter = ipf.ImplicitParticleFilter(bank(model), cell.particles)
    filter.checkpoint_steps = cell.checkpoint_steps
    filter.fuse = False if cell.execution == "torch" else None
    return filter.to(cell.device, getattr(torch, cell.dtype))


def contenders(cell: Cell, y: Tensor) -> Iterator[Contender]:
    filter, y = build(cell), y.to(cell.device)
    step = torch.compile(filter.step, fullgraph=True) if cell.execution == "compiled" else None

    def run() -> tuple[Tensor, Tensor]:
        if step is None:
            result = filter(y)
            return result.mean, result.log_likelihood
        state, means, terms = filter.initial_state(len(y)), [], []
        for row in y.transpose(0, 1).contiguous():
            state, estimate = step(state, row)
            means.append(estimate.mean)
            terms.append(estimate.log_likelihood)
        return torch.stack(means, 1), torch.stack(terms, 1)

    @torch.no_grad()
    def forward() -> Tensor:
        return run()[0]

    def with_backward() -> Any:
        return torch.autograd.grad(run()[1].sum(), list(filter.parameters()))

    wrap = _captured if cell.execution == "cuda_graph" else lambda work: work
    yield Contender(wrap(forward), wrap(with_backward) if cell.backward else None)


def _captured(work: Callable[[], Any]) -> Callable[[], Any]:
    """`work` as a CUDA graph, which its first call records."""
    graph, results = torch.cuda.CUDAGraph(), list[Any]()

    def replay() -> Any:
        if not results:
            side = torch.cuda.Stream()
            side.wait_stream(torch.cuda.current_stream())
            with torch.cuda.stream(side):
                work()
            torch.cuda.current_stream().wait_stream(side)
            with torch.cuda.graph(graph):
                results.append(work())
        graph.replay()
        return results[0]

    return replay
