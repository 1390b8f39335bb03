"""The shared operations, against finite differences and arithmetic."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchipf as ipf
from tests.textbook import scalar, seeded
from torchipf import linalg
from torchipf.linalg.orthogonal import triangularise


def arguments(name, batch, n, m, curved=True, diagonal=False):
    def rand(*shape):
        return torch.randn(*batch, *shape, dtype=torch.float64)

    def noise(size):
        shared = torch.randn(size, size, dtype=torch.float64)
        return rand(1, size).exp() if diagonal else shared @ shared.T + torch.eye(size)

    root, rows = rand(n, n).triu() / n + 2 * torch.eye(n), (1 + curved) * n + 1
    scheme = (1.7, 0.1) if curved else (0.0, 0.0)
    y = rand(m).masked_fill(rand(m) > 0.5, torch.nan)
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
    )
}


def leaves(args, dtype=torch.float64):
    return [a.to(dtype, copy=True).requires_grad_() if torch.is_tensor(a) else a for a in args]


def values_and_gradients(function, args, dtype=torch.float64):
    args = leaves(args, dtype)
    results = function(*args)
    results = [results] if torch.is_tensor(results) else results
    weights = [torch.arange(r.numel()).reshape(r.shape).cos().to(dtype) for r in results]
    tensors = list(filter(torch.is_tensor, args))
    gradients = torch.autograd.grad(results, tensors, weights, materialize_grads=True)
    return results, gradients


@pytest.mark.parametrize("copies", [1, 11])
def test_weights_are_uneven_below_the_least_size_or_with_a_zero(copies):
    weights = torch.tensor([[0.25] * 4, [0.7, 0.1, 0.1, 0.1], [0.3, 0.3, 0.4, 0]]).repeat(copies, 1)
    found = [linalg.is_uneven(weights.log(), size).flatten().tolist() for size in (0.0, 2.0)]
    assert found == [[0, 0, 1] * copies, [0, 1, 1] * copies]


@pytest.mark.parametrize("resampling", ["systematic", "residual"])
def test_skipping_a_resampling_that_is_not_due_changes_nothing(resampling, monkeypatch):
    model = scalar()
    y = ipf.simulate(model, 30).observations
    filter = ipf.ImplicitParticleFilter(ipf.UKFBank(model), 20, 0.9, resampling=resampling)
    actual = filter(y, generator=seeded(0))
    monkeypatch.setattr("torchipf.filters.particles.known_zero", lambda _: False)
    expected = filter(y, generator=seeded(0))
    assert actual.ess.min() < 10 < actual.ess.max()
    assert_close(actual.mean, expected.mean, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("noise", [1.0, 1e-4, 0.0])
@pytest.mark.parametrize("batch", [(2,), (9,)])
def test_the_update_is_the_textbooks_however_informative_the_observation(batch, noise):
    values, mean, root, R, y, *scheme = arguments("update", batch, 21, 6, curved=False)
    y, A = y.nan_to_num(), values[..., 1:, :]
    actual = linalg.update(values, mean, root, noise * R, y, *scheme)
    gain = torch.linalg.solve(A.mT @ A + noise * R, A.mT @ root)
    assert_close(actual[0], mean + ((y - values[..., 0, :]).unsqueeze(-2) @ gain).squeeze(-2))
    assert_close(actual[1].mT @ actual[1], root.mT @ root - root.mT @ A @ gain)


@pytest.mark.parametrize("name", OPERATIONS)
def test_first_and_second_derivatives_match_finite_differences(name):
    args = leaves(arguments(name, (2,), 3, 2))

    def function(*args):
        # A Cholesky factor has nothing below its diagonal to perturb.
        root = {"tangent_images": 0, "update": 2}.get(name)
        return OPERATIONS[name](*[a.triu() if i == root else a for i, a in enumerate(args)])

    assert gradcheck(function, args, check_batched_grad=True, check_forward_ad=True)
    assert gradgradcheck(function, args, fast_mode=True)


@pytest.mark.parametrize("name", ["predict", "update"])
def test_a_diverged_member_is_nan_and_takes_no_gradient(name):
    args = arguments(name, (3,), 3, 2)
    args[0][1, 0] = torch.nan
    results, gradients = values_and_gradients(OPERATIONS[name], args)
    assert all(result[1].isnan().all() and result[::2].isfinite().all() for result in results)
    assert all(gradient.isfinite().all() for gradient in gradients)
    assert not gradients[0][1].any()


def test_a_singular_matrix_that_was_rounded_to_float32_is_repaired():
    direction = torch.randn(50, 6, 1)
    noise = (direction @ direction.mT).double()
    assert (torch.linalg.eigvalsh(noise)[:, 0] < -1e-12).all()
    root = linalg.cholesky_of_sum(noise.new_zeros(50, 1, 6), noise)
    assert_close(root.mT @ root, noise, rtol=3e-5, atol=1e-12)


def test_gradients_on_the_repair_path_match_finite_differences():
    # An eigenvalue of -2e-6, twice: past the usual jitter, within the repair's.
    matrix = torch.ones(3, 3, dtype=torch.float64) - 2e-6 * torch.eye(3, dtype=torch.float64)

    def rebuilt(noise):
        root = linalg.cholesky_of_sum(noise.new_zeros(1, 3), noise)
        return root.mT @ root

    assert gradcheck(rebuilt, matrix.requires_grad_(), eps=1e-8, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_dependent_column_gets_a_row_of_zeros_and_hides_no_other(dtype):
    a, b = torch.randn(2, 2, dtype=dtype)
    rows = torch.stack([a, a / 3, 0 * a, b], -1)
    root = triangularise(rows, rows.new_zeros(4), 8 * torch.finfo(dtype).eps * rows.norm(dim=0))
    assert root.any(-1).tolist() == [True, False, False, True]
    assert_close(root.mT @ root, rows.mT @ rows)


@pytest.mark.parametrize("common", [0, 1e4], ids=["independent", "nearly dependent"])
def test_a_large_root_in_float32_keeps_small_deviations_beside_a_wide_one(common):
    rows = torch.randn(3, 30, 20)
    rows[1, 0] += common
    root = triangularise(rows, torch.ones(20), torch.zeros(20))
    exact = torch.linalg.cholesky(rows.double().mT @ rows.double() + torch.eye(20), upper=True)
    assert_close(root.double(), exact, rtol=1e-4, atol=5e-3)
