"""torchipf, in each of the ways that it can run."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchipf as ipf
from torchipf.benchmark import models
from torchipf.benchmark.cells import Cell, Contender, Data

LAYER_FEATURES = 5
# A larger batch repeats so many sequences, since drawing it could take longer than filtering it.
_DISTINCT = 256


def data_of(cell: Cell) -> Data:
    if cell.batch > _DISTINCT:
        few, which = data_of(replace(cell, batch=_DISTINCT)), torch.arange(cell.batch) % _DISTINCT
        return Data(
            few.y[which], {k: u.expand(_DISTINCT, -1, -1)[which] for k, u in few.inputs.items()}
        )
    dtype, generator = getattr(torch, cell.dtype), torch.Generator().manual_seed(0)
    if cell.problem == "layer":
        shape = cell.batch, cell.steps, LAYER_FEATURES
        return Data(torch.randn(shape, dtype=dtype, generator=generator), {})
    if cell.problem == "imu":
        sensors = (each.to(dtype) for each in models.swinging_imu(cell.batch, cell.steps))
        return Data(*ipf.systems.imu_rows(*sensors, dt=models.IMU_STEP)[:2])
    inputs = {
        k: u.to(dtype) for k, u in models.inputs_of(cell.problem, cell.batch, cell.steps).items()
    }
    truth = models.build(cell.problem, cell.size, shipped=True, learnable=False).to(dtype)
    with torch.no_grad():
        y = ipf.simulate(truth, cell.steps, cell.batch, inputs=inputs, generator=generator)[1]
    return Data(y, inputs)


def around(model: ipf.StateSpaceModel, cell: Cell) -> ipf.Filter:
    """The filter that the cell names, around the model."""
    bank = ipf.UKFBank if cell.filter.startswith("u") else ipf.EKFBank
    filter: ipf.Filter = bank(model)
    if cell.filter == "bootstrap":
        filter = ipf.BootstrapParticleFilter(model, cell.particles)
    elif cell.has_particles:
        filter = ipf.ImplicitParticleFilter(bank(model), cell.particles)
    filter.checkpoint_steps = cell.checkpoint_steps
    filter.fuse = {"fused": True, "torch": False, "cuda_graph": False}.get(cell.execution)
    return filter


def build(cell: Cell) -> ipf.Filter:
    shipped = cell.model == "shipped"
    model = models.build(cell.problem, cell.size, shipped=shipped, learnable=cell.backward)
    return around(model, cell).to(cell.device, getattr(torch, cell.dtype))


def layer(cell: Cell) -> ipf.nn.FilterLayer:
    """Always with the same weights, so that its answers can be compared."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        return ipf.nn.FilterLayer(LAYER_FEATURES, cell.size, filter=partial(around, cell=cell))


def recurrent(module: torch.nn.Module, cell: Cell, features: Tensor) -> Contender:
    """A layer with the call of a GRU, and the gradient of its output's mean square."""
    module, features = module.to(cell.device, features.dtype), features.to(cell.device)

    def run() -> tuple[Tensor, Tensor]:
        output = module(features)[0]
        return output, output.square().mean(-1)

    return _contender(cell, module, features, run)


def contenders(cell: Cell, data: Data) -> Iterator[Contender]:
    y, inputs = data.y.to(cell.device), {k: u.to(cell.device) for k, u in data.inputs.items()}
    if cell.problem == "layer":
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
        for t, y_t in enumerate(y.transpose(0, 1).contiguous()):
            state, estimate = step(state, y_t, {key: u[:, t] for key, u in inputs.items()})
            means.append(estimate.mean)
            terms.append(estimate.log_likelihood)
        return torch.stack(means, 1), torch.stack(terms, 1)

    explain = torch.no_grad()(lambda: filter.explain(y, inputs))
    route = explain if cell.execution in ("eager", "fused") else None
    yield _contender(cell, filter, y, run)._replace(route=route)


def _contender(
    cell: Cell, module: torch.nn.Module, y: Tensor, run: Callable[[], tuple[Tensor, Tensor]]
) -> Contender:
    """From a function that gives the answer, and the terms (batch, time) to be differentiated."""
    weights = y.new_ones(y.shape[:2]) if cell.backward else None

    @torch.no_grad()
    def forward() -> Tensor:
        return run()[0]

    def with_backward() -> Any:
        return torch.autograd.grad(run()[1], list(module.parameters()), weights)

    wrap = partial(captured, y.device) if cell.execution == "cuda_graph" else lambda work: work
    return Contender(wrap(forward), wrap(with_backward) if cell.backward else None, None, weights)


def captured(device: torch.device, work: Callable[[], Any]) -> Callable[[], Any]:
    """`work` as a CUDA graph on that GPU, which its first call records."""
    graph, results = torch.cuda.CUDAGraph(), list[Any]()

    def replay() -> Any:
        with torch.cuda.device(device):
            if not results:
                side = torch.cuda.Stream(device)
                side.wait_stream(torch.cuda.current_stream())
                with torch.cuda.stream(side):
                    work()
                torch.cuda.current_stream().wait_stream(side)
                with torch.cuda.graph(graph, stream=side):
                    results.append(work())
            graph.replay()
        return results[0]

    return replay
