"""The CUDA kernels' own source, on an emulated grid, against the eager filter."""

import pytest
import torch
from torch.testing import assert_close

import torchipf as ipf
from tests.compiler.random_models import Case
from tests.compiler.routes import assert_routes_agree
from tests.textbook import column, scalar
from torchipf.compiler.backends import cuda, nvidia

# A thread for each sequence, in one block or two; and a block for each, of a bank or of particles.
CASES = [
    ("ukf", "smooth", 2, 3, 70, False),
    ("ekf", "forward", 9, 7, 3, False),
    ("ukf", "forward", 19, 5, 2, True),
    ("ekf", "smooth", 14, 3, 2, True),
    ("paper", "forward", 4, 2, 2, True),
    ("bootstrap", "forward", 2, 1, 3, True),
]


def is_per_block(text):
    return "per_block::" in text


@pytest.mark.parametrize("seed", range(len(CASES)), ids=lambda i: "-".join(map(str, CASES[i])))
def test_values_and_gradients_are_the_eager_ones(gpu, seed):
    name, method, *sizes, per_block = CASES[seed]
    case = Case(seed, *sizes, torch.float64)
    assert_routes_agree(case.work(name, method), case.leaves, 1e-7)
    assert {is_per_block(text) for text in gpu.sources} == {per_block}
    assert not any("atomic" in text for text in gpu.sources)


def test_the_default_particle_filter_with_more_particles_than_threads(gpu):
    model = ipf.systems.growth().double()
    inputs = {"t": torch.arange(1.0, 6).expand(2, 5).unsqueeze(-1)}
    y = ipf.simulate(model, 5, 2, inputs=inputs)[1].requires_grad_()

    def work(fuse, generator):
        filter = ipf.ImplicitParticleFilter(ipf.UKFBank(model), 150, fuse=fuse)
        return filter(y, inputs, generator=generator)

    assert_routes_agree(work, [y], 1e-7)


def test_a_workspace_in_global_memory_and_several_sequences_for_each_worker(gpu, monkeypatch):
    monkeypatch.setattr(cuda, "_SMALL_STATE", 0)
    monkeypatch.setattr(cuda, "_SHARED_BYTES", 0)
    monkeypatch.setattr(cuda, "_WORKERS_MEMORY", 1000)
    case = Case(0, 3, 2, 9, torch.float32)
    assert_routes_agree(case.work("ukf", "forward"), case.leaves, 2e-3)
    assert all("job.workspaces" in text for text in gpu.sources)


def test_a_whole_sequence_is_one_launch_each_way_on_the_current_stream(gpu):
    gain = torch.tensor(0.9, requires_grad=True)
    bank = ipf.UKFBank(scalar(dynamics=lambda x: gain * x), fuse=True)
    y = torch.randn(3, 200, 1)

    def launches_and_gradient(bank):
        gpu.launches.value = 0
        result = bank(y)
        forward = gpu.launches.value
        result.mean.mul_(1)
        (gradient,) = torch.autograd.grad(result.log_likelihood.sum(), gain)
        return forward, gpu.launches.value - forward, gradient

    launches_and_gradient(bank)  # The first use also launches the check.
    *launches, gradient = launches_and_gradient(bank)
    assert launches == [1, 1]
    assert gpu.last_stream.value == gpu.stream
    bank.fuse = False
    assert_close(gradient, launches_and_gradient(bank)[2], rtol=1e-4, atol=0)


def test_a_warp_reads_and_writes_adjacent_numbers(gpu, monkeypatch):
    jobs, plain = [], nvidia.Function.launch
    monkeypatch.setattr(
        nvidia.Function, "launch", lambda *call: jobs.append(call[-1]) or plain(*call)
    )
    y = torch.randn(40, 6, 1, requires_grad=True)
    ipf.EKFBank(scalar(), fuse=True)(y).mean.square().sum().backward()
    strides_between_sequences = {step for job in jobs[-2:] for step in job[8::4]}
    assert strides_between_sequences == {0, 1}


@pytest.mark.parametrize("checked", [False, True], ids=["at its first use", "later"])
def test_a_failed_launch_falls_back_with_a_warning(gpu, monkeypatch, checked):
    monkeypatch.setattr("torchipf.compiler.policy.PATIENCE", 0)
    bank = ipf.UKFBank(scalar())
    if checked:
        bank(column(1))
    gpu.failing.value = 1
    with pytest.warns(RuntimeWarning, match="cuLaunchKernel failed: invalid argument"):
        assert bank(column(1)).mean.item() == pytest.approx(2 / 3)
    assert bank.explain(column(1)).startswith("torch")


def test_a_kernel_that_disagrees_with_the_eager_filter_is_not_used(gpu, monkeypatch):
    monkeypatch.setattr("torchipf.compiler.policy.PATIENCE", 0)
    honest = nvidia.cubin
    monkeypatch.setattr(nvidia, "cubin", lambda text, *_: honest(text.replace(" / ", " * ")))
    with pytest.warns(RuntimeWarning, match="disagree"):
        assert ipf.UKFBank(scalar())(column(1)).mean.item() == pytest.approx(2 / 3)
