import copy
import math

import pytest
import torch

import torchipf as ipf
from torchipf.nn import MLP, RK4, Corrected, VaryingNoise


def scalar_model(dynamics=torch.clone, observation_noise=(1.0,)):
    prior = ipf.Gaussian([0.0], [1.0])
    return ipf.StateSpaceModel(dynamics, torch.clone, [1.0], observation_noise, prior)


def test_rk4_has_fourth_order():
    x = torch.ones(1, 1).double()
    coarse, fine = (RK4(torch.neg, 1.0, steps)(x).item() - math.exp(-1) for steps in (8, 16))
    assert coarse / fine == pytest.approx(16, rel=0.1)


def test_rk4_takes_dt_and_its_fields_inputs():
    bank = ipf.EKFBank(scalar_model(RK4(lambda x, u, gain=1.0: gain * u + 0 * x)))
    y = torch.full((1, 2, 1), torch.nan)
    inputs = {"u": torch.tensor([[[2.0], [5.0]]]), "dt": torch.tensor([[[1.0], [3.0]]])}
    assert bank(y, inputs).mean.flatten().tolist() == pytest.approx([2, 17])
    assert bank(y, inputs | {"gain": inputs["u"]}).mean[0, 1].item() == pytest.approx(79)
    with pytest.raises(ValueError, match="dynamics takes 'dt'"):
        bank(y, {"u": inputs["u"]})
    with pytest.raises(ValueError, match="'v', which no part"):
        bank(y, inputs | {"v": inputs["u"]})


def test_rk4_carries_a_fields_jacobian_through_uneven_steps():
    def field(x, u):
        return u * x.flip(-1).sin()

    assert RK4(field).jacobian is None
    field.jacobian = lambda x, u: torch.diag_embed(u * x.cos()).flip(-2)
    step, x, u, dt = RK4(field, substeps=2), torch.randn(4, 3), torch.randn(4, 1), torch.rand(4, 1)
    expected = torch.autograd.functional.jacobian(lambda x: step(x, u=u, dt=dt).sum(0), x)
    torch.testing.assert_close(step.jacobian(x, u=u, dt=dt), expected.transpose(0, 1))


def test_functions_may_work_in_place():
    x = torch.ones(2, 1)
    assert torch.equal(RK4(torch.Tensor.neg_, 0.5)(x), RK4(torch.neg, 0.5)(x))
    assert Corrected(torch.Tensor.neg_, lambda x: 3 * x)(x).tolist() == [[2], [2]]
    assert x.eq(1).all()


def test_a_correction_and_the_physics_get_their_own_inputs():
    step = Corrected(lambda x, u: x + u, lambda x, wind: 10 * wind)
    one = torch.ones(1, 1, 1)
    result = ipf.UKFBank(scalar_model(step))(one * torch.nan, {"u": one, "wind": 2 * one})
    assert result.mean.item() == pytest.approx(21)


def test_a_function_can_be_replaced_and_a_copy_is_independent():
    x, step = torch.ones(1, 1), Corrected(torch.clone, MLP(1, 1, start_at_zero=True))
    twin = copy.deepcopy(step)
    torch.nn.init.ones_(step.correction.layers[-1].bias)
    assert (step(x).item(), twin(x).item()) == (2, 1)
    step.correction = torch.neg
    assert step(x).item() == 0
    assert not list(step.parameters())


@pytest.mark.parametrize(
    "part",
    [RK4(MLP(3, 1), 0.1), Corrected(torch.clone, MLP(3, 1)), VaryingNoise([1.0] * 3, MLP(3, 1))],
)
def test_a_width_that_would_broadcast_is_refused(part):
    with pytest.raises(ValueError, match="returned 1 components, but expected 3"):
        part(torch.zeros(2, 3))


def test_noise_that_varies_with_an_input():
    noise = VaryingNoise([1.0], lambda x, stated: stated.log())
    stated = torch.tensor([[[1.0], [100.0]]])
    bank = ipf.UKFBank(scalar_model(observation_noise=noise))
    assert bank(torch.ones(1, 2, 1), {"stated": stated}).mean[0, 1].item() == pytest.approx(41 / 61)


def test_varying_noise_stays_finite_and_positive():
    variances = VaryingNoise([1.0, 1.0], torch.clone)(torch.tensor([[-1e4, 1e4]]))
    assert variances.shape == (1, 1, 2)
    assert (variances.isfinite() & (variances > 0)).all()


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="dt is 0"):
        RK4(torch.neg, 0)
    with pytest.raises(TypeError, match="field is a float"):
        RK4(0.1)
