"""The gradient of a filter that takes Jacobians is right, or else the part at fault is named."""

import warnings

import pytest
import torch
from torch.autograd.function import once_differentiable
from torch.distributions import Normal
from torch.testing import assert_close

import torchipf as ipf
from tests.filters.every import column, only, seeded
from tests.filters.samplers import each, scalar

BANKED = only("ekf", "ekf_ipf")
LINEARISING = BANKED | only("epf", "iterative")
Y = column(3, 2, 1.5)


def product(wrap):
    class Product(torch.autograd.Function):
        @staticmethod
        def forward(ctx, a, x):
            ctx.save_for_backward(a, x)
            return a * x

        @staticmethod
        @wrap
        def backward(ctx, upstream):
            a, x = ctx.saved_tensors
            return (upstream * x).sum(), upstream * a

    return Product.apply


class Exp(torch.autograd.Function):
    """Its backward is in the graph, but uses a value that is not."""

    @staticmethod
    def forward(ctx, x):
        ctx.slope = x.exp()
        return x.exp()

    @staticmethod
    def backward(ctx, upstream):
        return upstream * ctx.slope


def gain(dtype=torch.float64):
    return torch.tensor(0.5, dtype=dtype, requires_grad=True)


def model_of(**parts):
    return scalar(**{"q": [0.1], "r": [0.1], "prior": ipf.Gaussian([0.0], [10.0])} | parts)


def total(filter, y=Y):
    return filter(y, generator=seeded()).log_likelihood.sum()


def slope_by_hand():
    a, mean, P, result = gain(), 0, 10, 0
    for y in Y.flatten():
        mean, P = a * mean, a * a * P + 0.1
        result = result + Normal(mean, (P + 0.1).sqrt()).log_prob(y)
        mean, P = mean + P / (P + 0.1) * (y - mean), P * 0.1 / (P + 0.1)
    return torch.autograd.grad(result, a)[0].item()


def test_a_differentiable_backward_gives_the_whole_gradient():
    a, times = gain(), product(lambda backward: backward)
    total(ipf.EKFBank(model_of(dynamics=lambda x: times(a, x)))).backward()
    assert a.grad.item() == pytest.approx(slope_by_hand(), rel=1e-6)
    assert a.grad.item() == pytest.approx(19.4816, abs=1e-4)


@each(LINEARISING)
@pytest.mark.parametrize("wrap", [torch.no_grad(), once_differentiable], ids=["no_grad", "once"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_backward_outside_the_graph_serves_the_estimate_alone(make, wrap, dtype):
    a, times, y = gain(dtype), product(wrap), Y.to(dtype)
    result = total(make(model_of(observation=lambda x: times(a, x))), y)
    assert_close(result, total(make(model_of(observation=lambda x: a * x)), y))
    with pytest.raises(RuntimeError, match=r"Jacobian of observation leaves.*UKFBank"):
        result.backward()


@each(BANKED)
def test_every_call_refuses_the_gradient(make):
    logarithm, times = gain(), product(torch.no_grad())
    a = logarithm.exp()
    filter = make(model_of(dynamics=lambda x: times(a, x)))
    state = filter.step(filter.initial_state(1), Y[:, 0])[0].detach()
    results = filter(Y), filter.smooth(Y), filter.forecast(state, 2), filter.step(state, Y[:, 1])[1]
    for result in results:
        with pytest.raises(RuntimeError, match="Jacobian of dynamics leaves the autograd graph"):
            result.variance.sum().backward()


@each(only("ukf", "ukf_ipf", "bootstrap", "enkf", "epf", "upf", "iterative"))
def test_a_filter_that_does_not_linearise_the_part_keeps_its_gradient(make):
    a, times = gain(), product(torch.no_grad())
    models = model_of(dynamics=lambda x: times(a, x)), model_of(dynamics=lambda x: a * x)
    assert_close(*(torch.autograd.grad(total(make(model)), a) for model in models))


def test_the_iterative_filter_also_differentiates_the_slope_of_a_density():
    half, times = gain().detach(), product(torch.no_grad())
    model = model_of(observation=lambda x: times(half, x), q=gain().view(1))
    with pytest.raises(RuntimeError, match="Jacobian of observation leaves the autograd graph"):
        total(ipf.IterativeImplicitFilter(model, 8)).backward()


@each(BANKED | only("epf"))
def test_a_constant_jacobian_need_not_be_in_the_graph(make):
    q, half, times = gain(), gain().detach(), product(torch.no_grad())
    functions = (lambda x: times(half, x), lambda x: half * x)
    models = (model_of(observation=h, q=q.view(1)) for h in functions)
    assert_close(*(torch.autograd.grad(total(make(model)), q) for model in models))


@each(LINEARISING)
@pytest.mark.parametrize("name", ["observation", "observation_noise"])
def test_a_backward_that_uses_a_stale_value(make, name):
    part = {"observation": Exp.apply}
    if name == "observation_noise":
        part = {"r": lambda x: Normal(Exp.apply(x), 1.0)}
    with pytest.raises(RuntimeError, match=f"Jacobian of {name} leaves the autograd graph"):
        total(make(model_of(q=gain().view(1), **part))).backward()


def with_jacobian(a, slope):
    def observation(x):
        return a * x + x.sin()

    observation.jacobian = lambda x: slope(a, x).unsqueeze(-1)
    return model_of(observation=observation)


@each(LINEARISING)
@pytest.mark.parametrize(
    "slope",
    [
        lambda a, x: (a + x.cos()).detach(),
        lambda a, x: a + x.detach().cos(),
        lambda a, x: a.item() + x.cos(),
    ],
    ids=["all", "state", "parameter"],
)
def test_a_supplied_jacobian_outside_the_graph(make, slope):
    with pytest.raises(RuntimeError, match=r"observation\.jacobian leaves the autograd graph"):
        total(make(with_jacobian(gain(), slope))).backward()


@pytest.mark.parametrize(
    "slope", [lambda a, x: a + x.cos(), lambda a, x: torch.ones_like(x)], ids=["exact", "rough"]
)
def test_a_supplied_jacobian_in_the_graph(slope):
    assert torch.autograd.gradcheck(lambda a: total(ipf.EKFBank(with_jacobian(a, slope))), gain())


@each(LINEARISING)
def test_an_operation_without_a_second_derivative(make):
    beacon = torch.tensor([[5.0]], dtype=torch.float64, requires_grad=True)
    result = total(make(model_of(observation=lambda x: torch.cdist(x, beacon))))
    with pytest.raises(RuntimeError, match=r"observation has no second deriv.*cdist.*UKFBank"):
        result.backward()


def dragged(a, speed=torch.abs):
    """It starts at rest, where a power of the speed has a slope but no curvature."""
    return model_of(dynamics=lambda v: v - speed(a * v) ** 1.5 / 10)


@each(BANKED)
def test_a_singular_curvature_is_named(make):
    a = gain()
    model = dragged(a)
    model.prior = ipf.Gaussian([0.0], [0.0])
    filter = make(model)

    def stream():
        state, loss = filter.initial_state(1), 0
        for y in Y.unbind(1):
            state, estimate = filter.step(state, y)
            loss = loss + estimate.log_likelihood.sum()
        return loss

    for loss in (total(filter), filter.smooth(Y).mean.sum(), stream()):
        with pytest.warns(RuntimeWarning, match=r"dynamics has no finite second.*step 0.*Smooth"):
            (slope,) = torch.autograd.grad(loss, a)
        assert slope.isnan()
    assert not a._backward_hooks


@each(LINEARISING)
@pytest.mark.parametrize("checkpoint_steps", [None, 2])
def test_a_singular_curvature_in_a_later_time_step(make, checkpoint_steps):
    a = gain()
    filter = make(model_of(observation=lambda x, on: x + (on * a * x).abs() ** 1.5))
    filter.checkpoint_steps = checkpoint_steps
    on = torch.ones(2, 3, 1, dtype=torch.float64)
    on[1, 2] = 0
    result = filter(Y.expand(2, -1, -1), {"on": on}, prior=ipf.Gaussian([1.0], [0.1]))
    with pytest.warns(RuntimeWarning, match="observation has no finite.*sequence 1, step 2"):
        result.log_likelihood.sum().backward()


def test_the_advice_works_and_another_nan_is_not_blamed_on_the_model():
    a = gain()
    filter = ipf.EKFBank(dragged(a, lambda v: (v.square() + 1e-12).sqrt()))
    with warnings.catch_warnings(action="error"):
        assert torch.autograd.grad(total(filter), a)[0].isfinite()
        assert torch.autograd.grad(total(filter) * torch.nan, a)[0].isnan()
