"""A bank linearises at any point, and applies the line to its belief."""

import math

import pytest
import torch
from torch.testing import assert_close

import torchipf as ipf
from tests.textbook import Linear, scalar
from torchipf.spaces import SO3


def gaussian(mean, variance):
    return ipf.Gaussian(torch.tensor([[mean]]), [variance])


def test_on_a_linear_model_the_point_does_not_matter(bank):
    filter, y = bank(Linear.random(0, 3, 2).model()), torch.randn(4, 2).double()
    belief = filter.initial_state(4)
    at = ipf.Gaussian(torch.randn(4, 3).double(), [3.0, 0.1, 1.0])
    later = filter.update(filter.predict(belief), y)[0]
    for run in (
        lambda at: filter.predict(belief, at=at),
        lambda at: filter.update(belief, y, at=at)[0],
        lambda at: filter.smooth_back(belief, later, {}, None, at=at),
    ):
        assert_close((run(at).mean, run(at).covariance), (run(None).mean, run(None).covariance))
    assert_close(filter.update(belief, y, at=at)[1], filter.update(belief, y)[1])


@pytest.mark.parametrize(
    ("make", "mean", "variance"),
    # x² is 4 + 4(x − 2) at 2. Regression over N(2, 0.25) adds P, and a remainder of variance 2P².
    [(ipf.EKFBank, 0.0, 16 * 0.5 + 1), (ipf.UKFBank, 0.25, 16 * 0.5 + 1 + 2 * 0.25**2)],
)
def test_a_square_is_replaced_by_its_line_at_the_point(make, mean, variance):
    options = {"alpha": 1, "kappa": 2, "beta": 0} if make is ipf.UKFBank else {}
    filter = make(scalar(dynamics=torch.square), **options)
    predicted = filter.predict(gaussian(1.0, 0.5), at=gaussian(2.0, 0.25))
    assert (predicted.mean.item(), predicted.variance.item()) == pytest.approx(
        (mean, variance), abs=1e-5
    )


def test_an_angle_is_compared_with_the_point_the_short_way_round(bank):
    filter = bank(scalar(dynamics=lambda x: x + 0.1, state_angles=[0]))
    predicted = filter.predict(gaussian(3.0, 0.01), at=gaussian(-3.1, 0.01))
    assert predicted.mean.item() == pytest.approx(3.1, abs=1e-5)


def test_a_rotation_is_linearised_nearby_to_second_order(bank):
    turn = SO3.exp(torch.tensor([0.3, -0.5, 0.2]))
    prior = ipf.Gaussian(SO3.exp(torch.tensor([1.0, 0.4, -0.2])), [1e-4, 2e-4, 4e-4])
    model = ipf.StateSpaceModel(
        lambda q: SO3.compose(q, turn), torch.clone, [1e-6] * 3, [1.0] * 4, prior, state_space=SO3()
    )
    filter = bank(model)
    belief = filter.initial_state(1)
    at = ipf.Gaussian(SO3().plus(belief.mean, torch.tensor([[0.01, -0.01, 0.02]])), [1e-3] * 3)
    here, there = filter.predict(belief), filter.predict(belief, at=at)
    assert_close(there.mean, here.mean, atol=1e-4, rtol=0)
    assert_close(there.covariance, here.covariance, atol=1e-5, rtol=0)


def test_a_point_of_another_shape_or_type_is_recompiled():
    filter, belief = ipf.EKFBank(scalar()), gaussian(0.0, 1.0)
    with pytest.raises(TypeError, match="at is a Tensor"):
        filter.predict(belief, at=belief.mean)
    with pytest.raises(ValueError, match=r"at has shape \(1,\), but expected \(1, 1\)"):
        filter.predict(belief, at=filter.model.prior)


@pytest.mark.parametrize("kind", [ipf.EKFBank, ipf.UKFBank])
def test_a_point_without_variance_still_gives_the_slope(kind):
    bank = kind(scalar(dynamics=torch.sin, process_noise=[0.1]).double())
    belief = ipf.Gaussian(torch.tensor([[0.7]]).double(), [2.0])
    predicted = bank.predict(belief, at=ipf.Gaussian(torch.tensor([[0.5]]).double(), [0.0]))
    assert predicted.mean.item() == pytest.approx(math.sin(0.5) + 0.2 * math.cos(0.5))
    assert predicted.variance.item() == pytest.approx(2 * math.cos(0.5) ** 2 + 0.1)
