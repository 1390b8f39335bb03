"""What CUDA needs, proved on `meta` and by watching operators; and CUDA, where present."""

from types import SimpleNamespace

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchipf as ipf
from tests.textbook import BANKS, RANDOM, Linear, column, pendulum, scalar, seeded, swing
from torchipf.compiler.scan import uniform
from torchipf.linalg.factors import solve_factor
from torchipf.linalg.orthogonal import folded
from torchipf.model.disturbance import Disturbance

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


class Operators(TorchDispatchMode):
    """Records the operators that run, and the dtypes that they make."""

    def __init__(self):
        super().__init__()
        self.names, self.dtypes, self.kernels, self.factored = [], set(), 0, []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        self.names.append(func.overloadpacket.__name__)
        self.kernels += not func.is_view
        if func is torch.ops.aten.linalg_qr.default:
            self.factored.append(args[0].shape)
        self.dtypes |= {leaf.dtype for leaf in tree_leaves(result) if torch.is_tensor(leaf)}
        return result


def demanding():
    """A model with angles, inputs, a noise function and a distribution."""
    return pendulum(
        dynamics=lambda x, dt: swing(x) * dt,
        process_noise=lambda x, dt: torch.diag_embed(dt * (1 + x * x)),
        observation_noise=torch.distributions.StudentT(4.0),
        state_angles=(0,),
        observation_angles=(1,),
    ).float()


def test_filters_run_on_meta_forward_and_backward(make):
    filter = make(ipf.systems.lorenz96(learnable=True)).to("meta")
    result = filter(torch.empty(2, 2, 20, device="meta"), lengths=[2, 1], return_covariance=True)
    result.log_likelihood.sum().backward()
    assert result.covariance.shape == (2, 2, 40, 40)
    assert [parameter.grad.is_meta for parameter in filter.parameters()] == [True] * 3


def test_smoothers_and_demanding_models_run_on_meta(make):
    y, dt = torch.empty(2, 2, 2, device="meta"), torch.empty(2, 2, 1, device="meta")
    assert make(demanding()).to("meta").smooth(y, {"dt": dt}).mean.shape == (2, 2, 2)


def test_a_step_reads_nothing_back(make):
    filter, y, inputs = make(demanding()), torch.rand(3, 2), {"dt": torch.ones(3, 1)}
    state, _ = filter.step(filter.initial_state(3), y, inputs)
    with Operators() as seen:
        filter.step(state, y, inputs)
    reads = {"_local_scalar_dense", "nonzero", "is_nonzero", "equal", "masked_select"}
    reads |= {"_linalg_check_errors", "lift_fresh"}  # The last is a copy from the host.
    assert "linalg_cholesky_ex" in seen.names
    assert [name for name in seen.names if name in reads] == []


def kernels_a_step(filter, width):
    counts = []
    for steps in (1, 1, 2):  # The first call also tries the model.
        with Operators() as seen:
            filter(torch.empty(8, steps, width, device="meta"))
        counts.append(seen.kernels)
    return counts[2] - counts[1]


@pytest.mark.parametrize("learnable", [False, True])
def test_a_ukf_step_of_lorenz96_is_at_most_200_kernels(learnable):
    filter = ipf.UKFBank(ipf.systems.lorenz96(40, learnable=learnable), fuse=False).to("meta")
    assert kernels_a_step(filter, 20) <= 200


@pytest.mark.parametrize("noise", [[0.1, 0.2], [[0.1, 0.1], [0.1, 0.2]]], ids=["diagonal", "dense"])
def test_knowing_that_the_noise_is_definite_changes_no_number(bank, noise, monkeypatch):
    noise = torch.tensor(noise, dtype=torch.float64, requires_grad=True)
    filter = bank(pendulum(process_noise=noise, observation_noise=noise))
    filter.fuse, y = False, torch.tensor([[[0.5, torch.nan], [0.2, 0.1]]], dtype=torch.float64)

    def run():
        result = filter(y)
        return result.mean, result.variance, torch.autograd.grad(result.log_likelihood.sum(), noise)

    quick = run()
    monkeypatch.setattr(Disturbance, "is_definite", lambda _: False)
    monkeypatch.setattr("torchipf.linalg.kalman.known_zero", lambda _: False)
    monkeypatch.setattr("torchipf.linalg.orthogonal.known_zero", lambda _: False)
    assert_close(quick, run(), rtol=1e-12, atol=1e-12)


def test_a_noise_that_is_set_to_zero_later_counts_as_exact():
    filter = ipf.UKFBank(scalar(process_noise=[0.0]), fuse=False)
    filter(column(2, 2))
    filter.model.observation_noise.value.zero_()
    assert_close(filter(column(2, 2)).mean, column(2, 2))


def test_no_batch_is_too_tall_for_cudas_batched_qr():
    filter = ipf.UKFBank(ipf.systems.lorenz96(100)).to("meta")
    with Operators() as seen:
        filter(torch.empty(16, 1, 50, device="meta"))
    assert max(rows for _, rows, _ in seen.factored) == 256
    rows = torch.randn(2, 600, 20, dtype=torch.float64)
    assert_close(folded(rows).mT @ folded(rows), rows.mT @ rows)


@pytest.mark.parametrize("part", ["dynamics", "observation", "process_noise"])
def test_a_tensor_that_stayed_on_the_cpu_is_named(bank, part):
    left_behind = torch.ones(1, 1)
    model = scalar(**{part: lambda x: left_behind * x[:1] if "noise" in part else left_behind * x})
    with pytest.raises(ValueError, match=rf"{part} combines tensors on cpu and meta.*\.to\(x"):
        bank(model).to("meta")(torch.empty(1, 2, 1, device="meta"))


def test_the_draws_of_many_sequences_reach_a_device_in_one_copy():
    # A stand-in, since nothing is drawn for `meta` itself.
    like = SimpleNamespace(is_meta=False, dtype=torch.float32, device=torch.device("meta"))
    with Operators() as seen:
        assert uniform((8, 3), like, seeded(*range(8))).is_meta
    assert seen.names.count("_to_copy") == 1


def test_apples_triangular_solver_never_has_to_broadcast(monkeypatch):
    root, right = torch.eye(2) * 2, torch.ones(3, 2, 1)
    monkeypatch.setattr(torch.Tensor, "is_mps", True)
    monkeypatch.setattr(torch.linalg, "solve_triangular", lambda a, b, upper: (a.shape, b.shape))
    assert solve_factor(root, right) == ((3, 2, 2), (3, 2, 1))


def test_a_float32_run_makes_no_float64_tensor(make):
    filter, y = make(demanding()), torch.rand(2, 3, 2, requires_grad=True)
    with Operators() as seen:
        filter(y, {"dt": torch.ones(2, 3, 1)}, [3, 2]).log_likelihood.sum().backward()
    assert torch.float32 in seen.dtypes
    assert torch.float64 not in seen.dtypes


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_cuda)])
def test_autocast_and_tf32_change_nothing(make, both_paths, device):
    F = torch.ones(1, 1, device=device)
    model = scalar(dynamics=lambda x: x @ F, prior=ipf.Gaussian([1000.25], [1.0]))
    filter, y = make(model).to(device), column(1000.25, 1000.5).to(device)
    expected = filter(y, generator=seeded(0))
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast(device, torch.bfloat16):
            result = filter(y, generator=seeded(0))
            assert (y @ F).dtype == torch.bfloat16
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert_close((result.mean, result.variance), (expected.mean, expected.variance), rtol=0, atol=0)


def test_half_precision_observations_are_filtered_in_float32(exact):
    assert_close(exact(scalar())(column(1).bfloat16()).mean, column(2 / 3))


def assert_compiled_step_is_eager(filter, y, backend):
    def run(step):
        torch.manual_seed(0)
        state = filter.initial_state(len(y))
        for row in y.unbind(1):
            state, estimate = step(state, row)
        gradients = torch.autograd.grad(estimate.log_likelihood.sum(), list(filter.parameters()))
        return estimate.mean, estimate.variance, gradients

    torch.compiler.reset()
    with torch._inductor.config.patch(fallback_random=True):
        compiled = run(torch.compile(filter.step, fullgraph=True, backend=backend))
    assert_close(compiled, run(filter.step), rtol=1e-4, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ukf", "ekf", "u-ipf"])
def test_a_step_compiles_to_one_graph(name, both_paths):
    model = pendulum(process_noise=ipf.DiagonalNoise([0.1, 0.1]), state_angles=(0,)).float()
    assert_compiled_step_is_eager((BANKS | RANDOM)[name](model), torch.rand(2, 1, 2), "aot_eager")


@pytest.mark.slow
def test_the_compiled_step_takes_the_shipped_model_through_inductor():
    filter = ipf.UKFBank(ipf.systems.lorenz96(4, learnable=True))
    assert_compiled_step_is_eager(filter, torch.rand(2, 1, 2), "inductor")


@needs_cuda
def test_cuda_equals_the_cpu(make):
    def run(device):
        filter = make(ipf.systems.lorenz96(8, learnable=True)).double().to(device)
        y = torch.arange(60.0).sin().view(3, 5, 4).to(device)
        result = filter(y, lengths=[5, 3, 4], generator=torch.Generator().manual_seed(0))
        return result.mean, torch.autograd.grad(
            result.log_likelihood.sum(), list(filter.parameters())
        )

    assert_close(run("cuda"), run("cpu"), check_device=False)


@needs_cuda
def test_checkpointing_on_cuda_repeats_the_global_draws():
    def gradients(steps):
        torch.manual_seed(0)
        bank = ipf.UKFBank(ipf.systems.lorenz96(4, learnable=True))
        filter = ipf.ImplicitParticleFilter(bank, 5, 0.5, checkpoint_steps=steps).cuda()
        total = filter(torch.ones(2, 6, 2, device="cuda")).log_likelihood.sum()
        return torch.autograd.grad(total, list(filter.parameters()))

    assert_close(gradients(2), gradients(None))


@needs_cuda
def test_a_step_can_be_captured_in_a_cuda_graph(exact):
    linear = Linear.constant_velocity([[1, 0], [0, 1]], [[1, 0], [0, 1]], 1)
    with torch.device("cuda"):
        filter, y = exact(linear.model()), torch.zeros(2, 1, dtype=torch.float64)
    state, graph, warm_up = filter.initial_state(2), torch.cuda.CUDAGraph(), torch.cuda.Stream()
    warm_up.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(warm_up):
        filter.step(state, y)
    torch.cuda.current_stream().wait_stream(warm_up)
    with torch.cuda.graph(graph):
        _, estimate = filter.step(state, y)
    y.fill_(3)
    graph.replay()
    assert_close(estimate.mean[:1].cpu(), linear.filter(y[:1].cpu())["mean"])
