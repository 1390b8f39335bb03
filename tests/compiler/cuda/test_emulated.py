"""The CUDA kernels' own source, on an emulated grid, against the torch route."""

import pytest
import torch
from torch.testing import assert_close

import torchipf as ipf
from tests.compiler.random_models import Case
from tests.compiler.routes import assert_routes_agree
from tests.textbook import column, scalar
from torchipf.compiler.backends.cuda import launch, source

# A thread for each sequence, in one block or two; and a block for each, of a bank or of particles.
CASES = [
    ("ukf", "smooth", 2, 3, 70, False),
    ("ekf", "forward", 9, 7, 3, False),
    ("ukf", "forward", 19, 5, 2, True),
    ("ekf", "smooth", 14, 3, 2, True),
    ("paper", "forward", 4, 2, 2, True),
    ("bootstrap", "forward", 2, 1, 3, True),
]


def is_team(text):
    return "team::" in text


@pytest.mark.parametrize("seed", range(len(CASES)), ids=lambda i: "-".join(map(str, CASES[i])))
def test_values_and_gradients_are_those_of_torch(card, seed):
    name, method, *sizes, team = CASES[seed]
    case = Case(seed, *sizes, torch.float64)
    assert_routes_agree(case.work(name, method), case.leaves, 1e-7)
    assert {is_team(text) for text in card.sources} == {team}
    assert not any("atomic" in text for text in card.sources)


def test_the_default_particle_filter_with_more_particles_than_threads(card):
    model = ipf.systems.growth().double()
    inputs = {"t": torch.arange(1.0, 6).expand(2, 5).unsqueeze(-1)}
    y = ipf.simulate(model, 5, 2, inputs=inputs)[1].requires_grad_()

    def work(fuse, generator):
        filter = ipf.ImplicitParticleFilter(ipf.UKFBank(model), 150, fuse=fuse)
        return filter(y, inputs, generator=generator)

    assert_routes_agree(work, [y], 1e-7)


def test_a_workspace_in_main_memory_and_several_sequences_for_each_worker(card, monkeypatch):
    monkeypatch.setattr(source, "_SMALL_STATE", 0)
    monkeypatch.setattr(source, "_SHARED_BYTES", 0)
    monkeypatch.setattr(launch, "_WORKERS_MEMORY", 1000)
    case = Case(0, 3, 2, 9, torch.float32)
    assert_routes_agree(case.work("ukf", "forward"), case.leaves, 2e-3)
    assert all("job.workspaces" in text for text in card.sources)


def test_a_whole_sequence_is_one_launch_each_way_on_the_current_stream(card):
    gain = torch.tensor(0.9, requires_grad=True)
    bank = ipf.UKFBank(scalar(dynamics=lambda x: gain * x), fuse=True)
    y = torch.randn(3, 200, 1)

    def launches_and_gradient(bank):
        card.launches.value = 0
        result = bank(y)
        forward = card.launches.value
        result.mean.mul_(1)
        (gradient,) = torch.autograd.grad(result.log_likelihood.sum(), gain)
        return forward, card.launches.value - forward, gradient

    launches_and_gradient(bank)  # The first use also launches the check.
    *launches, gradient = launches_and_gradient(bank)
    assert launches == [1, 1]
    assert card.last_stream.value == card.stream
    bank.fuse = False
    assert_close(gradient, launches_and_gradient(bank)[2], rtol=1e-4, atol=0)


def test_a_warp_reads_and_writes_adjacent_numbers(card, monkeypatch):
    jobs, plain = [], launch.driver.Function.launch
    monkeypatch.setattr(
        launch.driver.Function, "launch", lambda *call: jobs.append(call[-1]) or plain(*call)
    )
    y = torch.randn(40, 6, 1, requires_grad=True)
    ipf.EKFBank(scalar(), fuse=True)(y).mean.square().sum().backward()
    steps_between_sequences = {step for job in jobs[-2:] for step in job[8::4]}
    assert steps_between_sequences == {0, 1}


@pytest.mark.parametrize("checked", [False, True], ids=["at its first use", "later"])
def test_a_failed_launch_falls_back_with_a_warning(card, monkeypatch, checked):
    monkeypatch.setattr("torchipf.compiler.policy.PATIENCE", 0)
    bank = ipf.UKFBank(scalar())
    if checked:
        bank(column(1))
    card.failing.value = 1
    with pytest.warns(RuntimeWarning, match="cuLaunchKernel failed: invalid argument"):
        assert bank(column(1)).mean.item() == pytest.approx(2 / 3)
    assert bank.explain(column(1)).startswith("torch")


def test_a_kernel_that_disagrees_with_torch_is_not_used(card, monkeypatch):
    monkeypatch.setattr("torchipf.compiler.policy.PATIENCE", 0)
    honest = launch.nvrtc.cubin
    monkeypatch.setattr(launch.nvrtc, "cubin", lambda text, *_: honest(text.replace(" / ", " * ")))
    with pytest.warns(RuntimeWarning, match="disagree"):
        assert ipf.UKFBank(scalar())(column(1)).mean.item() == pytest.approx(2 / 3)
