"""torchipf, in each of the ways that it can run."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

import torchipf as ipf
from torchipf.benchmark import models
from torchipf.benchmark.cells import Cell, Contender, Data

LAYER_FEATURES = 5


def data_of(cell: Cell) -> Data:
    dtype, generator = getattr(torch, cell.dtype), torch.Generator().manual_seed(0)
    if cell.system == "layer":
        shape = cell.batch, cell.steps, LAYER_FEATURES
        return Data(torch.randn(shape, dtype=dtype, generator=generator), {})
    if cell.system == "imu":
        sensors = (each.to(dtype) for each in models.swinging_imu(cell.batch, cell.steps))
        return Data(*ipf.systems.imu_rows(*sensors, dt=models.IMU_STEP)[:2])
    inputs = {
        k: u.to(dtype) for k, u in models.inputs_of(cell.system, cell.batch, cell.steps).items()
    }
    truth = models.build(cell.system, cell.size, shipped=True, learnable=False).to(dtype)
    with torch.no_grad():
        y = ipf.simulate(truth, cell.steps, cell.batch, inputs=inputs, generator=generator)[1]
    return Data(y, inputs)


def around(model: ipf.StateSpaceModel, cell: Cell) -> ipf.Filter:
    bank = ipf.UKFBank if cell.filter.startswith("u") else ipf.EKFBank
    filter: ipf.Filter = bank(model)
    if cell.filter == "bootstrap":
        filter = ipf.BootstrapParticleFilter(model, cell.particles)
    elif cell.has_particles:
        filter = ipf.ImplicitParticleFilter(bank(model), cell.particles)
    filter.checkpoint_steps = cell.checkpoint_steps
    filter.fuse = False if cell.execution == "torch" else None
    return filter


def build(cell: Cell) -> ipf.Filter:
    shipped = cell.model == "shipped"
    model = models.build(cell.system, cell.size, shipped=shipped, learnable=cell.backward)
    return around(model, cell).to(cell.device, getattr(torch, cell.dtype))


def layer(cell: Cell) -> ipf.nn.FilterLayer:
    return ipf.nn.FilterLayer(LAYER_FEATURES, cell.size, filter=lambda model: around(model, cell))


def recurrent(module: torch.nn.Module, cell: Cell, features: Tensor) -> Contender:
    """A layer with the call of a GRU, and the gradient of its output's mean square."""
    module, features = module.to(cell.device, features.dtype), features.to(cell.device)

    def with_backward() -> Any:
        return torch.autograd.grad(module(features)[0].square().mean(), list(module.parameters()))

    return Contender(
        torch.no_grad()(lambda: module(features)[0]), with_backward if cell.backward else None
    )


def contenders(cell: Cell, data: Data) -> Iterator[Contender]:
    y, inputs = data.y.to(cell.device), {k: u.to(cell.device) for k, u in data.inputs.items()}
    if cell.system == "layer":
        contender = recurrent(module := layer(cell), cell, y)
        yield contender._replace(route=lambda: module.filter.explain(y, {"features": y}))
        return
    filter = build(cell)
    step = torch.compile(filter.step, fullgraph=True) if cell.execution == "compiled" else None

    def run() -> tuple[Tensor, Tensor]:
        if step is None:
            result = filter(y, inputs)
            return result.mean, result.log_likelihood
        state, means, terms = filter.initial_state(len(y)), [], []
        for t, row in enumerate(y.transpose(0, 1).contiguous()):
            state, estimate = step(state, row, {key: u[:, t] for key, u in inputs.items()})
            means.append(estimate.mean)
            terms.append(estimate.log_likelihood)
        return torch.stack(means, 1), torch.stack(terms, 1)

    @torch.no_grad()
    def forward() -> Tensor:
        return run()[0]

    def with_backward() -> Any:
        return torch.autograd.grad(run()[1].sum(), list(filter.parameters()))

    wrap = _captured if cell.execution == "cuda_graph" else lambda work: work
    route = (
        torch.no_grad()(lambda: filter.explain(y, inputs)) if cell.execution == "eager" else None
    )
    yield Contender(wrap(forward), wrap(with_backward) if cell.backward else None, route)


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
