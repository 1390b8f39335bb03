"""The native kernels against the torch functions that define them."""

import shutil

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchipf as ipf
from tests.textbook import scalar, seeded
from torchipf import linalg
from torchipf.linalg import kalman, mixtures
from torchipf.linalg.native import Library, native_kernels
from torchipf.systems import _lorenz96

pytestmark = pytest.mark.skipif(
    not (Library.enabled and shutil.which("c++")), reason="no C++ compiler, or TORCHIPF_NATIVE=0"
)


def arguments(name, batch, n, m, curved=True, diagonal=False):
    def rand(*shape):
        return torch.randn(*batch, *shape, dtype=torch.float64)

    def noise(size):
        shared = torch.randn(size, size, dtype=torch.float64)
        return rand(1, size).exp() if diagonal else shared @ shared.T + torch.eye(size)

    root, rows = rand(n, n).triu() / n + 2 * torch.eye(n), (1 + curved) * n + 1
    scheme = (1.7, 0.1) if curved else (0.0, 0.0)
    y = rand(m).masked_fill(rand(m) > 0.5, torch.nan)
    forcing = torch.tensor(5.0, dtype=torch.float64)
    return {
        "sigma_points": (rand(n), root, 1.7),
        "moments": (rand(rows, m), *scheme),
        "predict": (rand(rows, n), noise(n), *scheme),
        "update": (rand(rows, m), rand(n), root, noise(m), y, *scheme),
        "tangent_images": (root, rand(m), rand(n, m)),
        "mixture_moments": (rand(m, n), rand(m, n).exp(), rand(m).softmax(-1)),
        "reweigh": (rand(m), rand(m), rand(m, n), rand(m, 2)),
        "weights_and_size": (rand(m).log_softmax(-1),),
        "squared_score": (y, rand(m), rand(m).exp()),
        "split": (rand(n), root, rand(n), rand(1).sigmoid()),
        "first_plus_sine": (3 * rand(m, 2),),
        "lorenz96_step": (rand(n + 3), forcing, 0.05),
        "lorenz96_tangents": (rand(n + 3), forcing, 0.05),
    }[name]


OPERATIONS = {
    function.__name__: function
    for function in (
        linalg.sigma_points,
        linalg.moments,
        linalg.predict,
        linalg.update,
        linalg.tangent_images,
        linalg.mixture_moments,
        linalg.reweigh,
        linalg.weights_and_size,
        linalg.squared_score,
        linalg.split,
        _lorenz96.first_plus_sine,
        _lorenz96.lorenz96_step,
        _lorenz96.lorenz96_tangents,
    )
}


def leaves(args, dtype=torch.float64):
    return [a.to(dtype, copy=True).requires_grad_() if torch.is_tensor(a) else a for a in args]


def values_and_gradients(function, args, dtype=torch.float64):
    args = leaves(args, dtype)
    results = function(*args)
    results = [results] if torch.is_tensor(results) else results
    weights = [torch.arange(r.numel()).reshape(r.shape).cos().to(dtype) for r in results]
    with torch.no_grad():
        unrecorded = function(*args)  # Some kernels serve only where no gradient is wanted.
    tensors = list(filter(torch.is_tensor, args))
    gradients = torch.autograd.grad(results, tensors, weights, materialize_grads=True)
    return results, gradients, unrecorded


def test_the_kernels_build():
    assert all(module._KERNELS.kernels for module in (kalman, mixtures, _lorenz96))


@pytest.mark.parametrize("name", OPERATIONS)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-10), (torch.float32, 2e-3)])
@pytest.mark.parametrize(
    "sizes",
    [
        ((), 1, 1),
        ((3,), 2, 5, False, True),
        ((2, 9), 7, 3),
        ((17,), 40, 20, True, True),
        ((2,), 37, 19),
        ((4, 40), 9, 5),  # Enough for the widest vectors.
    ],
    ids=str,
)
def test_values_and_gradients_equal_the_torch_path(name, dtype, tolerance, sizes):
    args = arguments(name, *sizes)
    actual = values_and_gradients(OPERATIONS[name], args, dtype)
    with native_kernels(False):
        expected = values_and_gradients(OPERATIONS[name], args, dtype)
    assert_close(actual, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize("copies", [1, 11])
def test_weights_are_uneven_below_the_least_size_or_with_a_zero(native, copies):
    weights = torch.tensor([[0.25] * 4, [0.7, 0.1, 0.1, 0.1], [0.3, 0.3, 0.4, 0]]).repeat(copies, 1)
    with native_kernels(native):
        found = [linalg.is_uneven(weights.log(), size).flatten().tolist() for size in (0.0, 2.0)]
    assert found == [[0, 0, 1] * copies, [0, 1, 1] * copies]


@pytest.mark.parametrize("resampling", ["systematic", "residual"])
def test_skipping_a_resampling_that_is_not_due_changes_nothing(resampling):
    model = scalar()
    y = ipf.simulate(model, 30).observations
    filter = ipf.ImplicitParticleFilter(ipf.UKFBank(model), 20, 0.9, resampling=resampling)
    actual = filter(y, generator=seeded(0))
    with native_kernels(False):
        expected = filter(y, generator=seeded(0))
    assert actual.ess.min() < 10 < actual.ess.max()
    assert_close(actual.mean, expected.mean, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("noise", [1.0, 1e-4, 0.0])
@pytest.mark.parametrize("batch", [(2,), (9,)])
def test_the_update_is_the_same_however_informative_the_observation(batch, noise):
    values, mean, root, R, y, *scheme = arguments("update", batch, 21, 6, curved=False)
    args = values, mean, root, noise * R, y, *scheme
    actual = linalg.update(*args)
    with native_kernels(False):
        expected = linalg.update(*args)
    # A singular covariance does not determine its root.
    assert_close(*[(r[0], r[1].mT @ r[1], *r[2:]) for r in (actual, expected)])


@pytest.mark.parametrize("name", OPERATIONS)
def test_first_and_second_derivatives_match_finite_differences(name):
    args = leaves(arguments(name, (2,), 3, 2))

    def function(*args):
        # A root has nothing below its diagonal to perturb.
        root = {"tangent_images": 0, "update": 2}.get(name)
        return OPERATIONS[name](*[a.triu() if i == root else a for i, a in enumerate(args)])

    assert gradcheck(function, args, check_batched_grad=True, check_forward_ad=True)
    assert gradgradcheck(function, args, fast_mode=True)


@pytest.mark.parametrize("name", OPERATIONS)
def test_the_operators_are_registered_correctly(name):
    args = [a.nan_to_num() if torch.is_tensor(a) else a for a in arguments(name, (2,), 3, 2)]
    args = leaves(args) if hasattr(torch.ops.torchipf, f"{name}_backward") else args
    outcomes = torch.library.opcheck(getattr(torch.ops.torchipf, name).default, args)
    assert set(outcomes.values()) == {"SUCCESS"}


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize("name", ["predict", "update"])
def test_a_lost_member_is_nan_and_takes_no_gradient(name, native):
    args = arguments(name, (3,), 3, 2)
    args[0][1, 0] = torch.nan
    with native_kernels(native):
        results, gradients, _ = values_and_gradients(OPERATIONS[name], args)
    assert all(result[1].isnan().all() and result[::2].isfinite().all() for result in results)
    assert all(gradient.isfinite().all() for gradient in gradients)
    assert not gradients[0][1].any()


@pytest.mark.parametrize("native", [True, False])
def test_a_singular_matrix_that_was_rounded_to_float32_is_repaired(native):
    direction = torch.randn(50, 6, 1)
    noise = (direction @ direction.mT).double()
    assert (torch.linalg.eigvalsh(noise)[:, 0] < -1e-12).all()
    with native_kernels(native):
        root = linalg.root_of_sum(noise.new_zeros(50, 1, 6), noise)
    assert_close(root.mT @ root, noise, rtol=3e-5, atol=1e-12)


@pytest.mark.parametrize("native", [True, False])
def test_gradients_on_the_repair_path_match_finite_differences(native):
    # An eigenvalue of -2e-6, twice: past the usual jitter, within the repair's.
    matrix = torch.ones(3, 3, dtype=torch.float64) - 2e-6 * torch.eye(3, dtype=torch.float64)

    def rebuilt(noise):
        root = linalg.root_of_sum(noise.new_zeros(1, 3), noise)
        return root.mT @ root

    with native_kernels(native):
        assert gradcheck(rebuilt, matrix.requires_grad_(), eps=1e-8, rtol=1e-6, atol=1e-6)


def test_without_a_compiler_the_torch_path_takes_over(monkeypatch, tmp_path, caplog):
    model = ipf.systems.lorenz96(8).double()
    y = ipf.simulate(model, 5).observations
    expected = ipf.UKFBank(model)(y).mean
    monkeypatch.setenv("CXX", str(tmp_path / "no-such-compiler"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delitem(vars(kalman._KERNELS), "kernels")
    assert_close(ipf.UKFBank(model)(y.expand(1231, -1, -1)).mean[:1], expected)  # A new shape.
    assert "could not be compiled" in caplog.text


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_a_trace_records_the_torch_functions():
    step = ipf.systems.Lorenz96()
    traced, x = torch.jit.trace(step, torch.randn(3, 8)), torch.randn(3, 8)
    assert_close(traced(x), step(x))


def test_a_kernel_refuses_operands_of_unequal_sizes():
    with pytest.raises(ValueError, match="predict needs shapes"):
        linalg.predict(torch.zeros(9, 4), torch.eye(3), 1.0, 0.0)
