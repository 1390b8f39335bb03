"""On a linear model, the particle filter's mean gradient is the Kalman filter's."""

import pytest
import torch
from torch.distributions import MultivariateNormal

import torchipf as ipf

STEPS, RUNS = 12, 500
Y = torch.tensor([1.9, 3.1, 2.2, 3.6, 1.0, -0.4, -2.5, -1.8, -3.4, -0.9, 0.3, 2.6]).double()
# The four entries of F, then log Q and log R.
THETA = torch.tensor([0.7, 0.3, -0.2, 0.8, -1.0, 0.5]).double()


def exact_gradient():
    """From the joint Gaussian of all of y, with no filter: y = A·(x₀, w₁, ...) + v."""
    theta = THETA.clone().requires_grad_()
    F, sources = theta[:4].view(2, 2), torch.eye(2 * STEPS + 2).double().split(2)
    x, rows = sources[0], []
    for w in sources[1:]:
        x = F @ x + (theta[4] / 2).exp() * w
        rows.append(x[0])
    A = torch.stack(rows)
    covariance = A @ A.T + theta[5].exp() * torch.eye(STEPS)
    return torch.autograd.grad(MultivariateNormal(0 * Y, covariance).log_prob(Y), theta)[0]


def bias_and_result(**options):
    """The mean gradient's error, as a fraction of the exact gradient's length."""
    theta = THETA.clone().requires_grad_()
    model = ipf.StateSpaceModel(
        lambda x: x @ theta[:4].view(2, 2).T,
        lambda x: x[..., :1],
        theta[4].exp().expand(2),
        theta[5:].exp(),
        ipf.Gaussian(torch.zeros(2).double(), torch.ones(2)),
    )
    filter = ipf.ImplicitParticleFilter(ipf.UKFBank(model), **options)
    result = filter(Y.view(1, -1, 1).expand(RUNS, -1, -1))
    (found,) = torch.autograd.grad(result.log_likelihood.sum() / RUNS, theta)
    exact = exact_gradient()
    return (found - exact).norm() / exact.norm(), result


@pytest.mark.parametrize("options", [{}, {"resample_threshold": 1}])
def test_the_default_filter(options):
    assert bias_and_result(num_particles=10, **options)[0] < 0.002


@pytest.mark.slow
def test_through_resampling_that_matters():
    """With large draws the weights grow uneven, and the gradient must pass the resampling."""
    bias, result = bias_and_result(num_particles=100, alpha=0.9)
    assert (result.ess[:, :-1] < 50).any(1).all()
    assert bias < 0.03
    assert bias_and_result(num_particles=100, alpha=0.9, resample_gradient="none")[0] > 0.1
